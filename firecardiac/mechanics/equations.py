"""The finite element discretisation of a MechanicsModel: its spaces, coefficients and residual forms."""

from functools import partial

import firedrake as fd
import numpy as np
import ufl

from firecardiac.anatomy.fibre_frames import sampled_frame
from firecardiac.anatomy.fibre_orientation import oriented
from firecardiac.core.symbolic import Expr
from firecardiac.firedrake_internals import Space
from firecardiac.mechanics import forms
from firecardiac.mechanics.active_stiffness import ActiveStiffness
from firecardiac.mechanics.boundary_conditions import Cavity, LoadValue, Pressure, Surface
from firecardiac.mechanics.loads import Load, Ramp
from firecardiac.mechanics.model import RELATIVE_ZETA, MechanicsModel, coefficient, with_coefficients
from firecardiac.mechanics.reference_state import ReferenceState
from firecardiac.mechanics.time_integration import BackwardEuler, GeneralisedAlpha
from firecardiac.mechanics.valve_caps import valve_caps_on
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import Fibres
from firecardiac.mesh.parallel.reductions import global_any
from firecardiac.mesh.simplices import unit
from firecardiac.models.declaration import named_constants
from firecardiac.models.materials.law import passive_stress


def _spaces(mesh: fd.MeshGeometry, model: MechanicsModel) -> dict[str, Space]:
    degree = model.degree
    # An orthogonal basis makes the stress block diagonal.
    basis = "integral" if degree else None
    pressure_family = "CG" if model.element == "taylor_hood" else "DG"
    return {
        "stress": fd.TensorFunctionSpace(mesh, "DG", degree, variant=basis, symmetry=True, name="stress"),
        "displacement": fd.VectorFunctionSpace(mesh, "CG", degree + 1, name="displacement"),
        "pressure": fd.FunctionSpace(mesh, pressure_family, degree, name="pressure"),
    }


class Equations:
    """The function spaces, coefficients and weak forms of a mechanical model on a mesh.

    For the three-field element, cell integrals use as many quadrature points as a stress component has
    unknowns in a cell: 1 for P1 displacement (l = 0), or d + 1 for P2 displacement (l = 1). The L² projection
    onto the stress space is then interpolation at those points, so substituting Π = G − p J I is an exact
    static condensation of the stress.

    Attributes:
        spaces: The function spaces of the stress, the displacement and the pressure, by name.
        frame: The fibre, sheet and (in 3D) normal directions at the quadrature points.
        scheme: The time integrator.
        level: The activation: the active tension Ta in kPa if `level_is_tension`, or else the active strain
            ξ.
        stiffening: The active stiffness, or None unless the activation is a tension.
        lids: The valve caps, each paired with the boundary condition whose pressure loads it.
        rest: The pressure and the shear modulus in the reference configuration.
        zeta: The weight ζ of the pressure-jump stabilisation, in 1/kPa.
    """

    # The weight of the preconditioning form's grad-div term per unit pressure, chosen empirically.
    pressure_softening = 2.0

    def __init__(self, domain: Domain, model: MechanicsModel, fibres: Fibres | None) -> None:
        self.domain = domain
        self.model = model
        self.is_three_field = model.element == "three_field"
        self.has_jumps = self.is_three_field and model.zeta != 0
        self.has_inertia = global_any(domain.data, np.not_equal(model.density, 0))
        self.quadrature_degree = model.degree + 1 if self.is_three_field else 4
        self.dx = fd.dx(domain=domain.mesh, degree=self.quadrature_degree)
        self.spaces = _spaces(domain.mesh, model)
        self.nodal_space = fd.FunctionSpace(domain.mesh, "CG", model.degree + 1)

        is_handed = domain.dimension == 3 and global_any(
            domain.data, getattr(model.activation, "is_handed", False)
        )
        self.oriented_fibres = oriented(domain, fibres) if fibres and is_handed else None
        self.frame = sampled_frame(domain, self.oriented_fibres or fibres, self.quadrature_degree)

        displacements = self.spaces["displacement"]
        alphas = model.generalised_alpha
        self.scheme = GeneralisedAlpha(displacements, *alphas) if alphas else BackwardEuler(displacements)

        self.bulk_modulus = coefficient(model.bulk_modulus, domain)
        self.material = with_coefficients(model.material, domain)
        self.activation = with_coefficients(model.activation, domain)
        self.viscosity = with_coefficients(model.viscosity, domain)
        self.density = coefficient(model.density, domain)

        continuous = model.activation is not None and model.activation.continuous
        self.level_is_tension = getattr(model.activation, "is_tension", continuous)
        in_cells = fd.FunctionSpace(domain.mesh, "DG", model.degree, variant="equispaced")
        self.level = Ramp(self.nodal_space if continuous else in_cells)
        self.stiffening = ActiveStiffness(displacements) if self.level_is_tension else None

        # Keyed by the id of each load's value, so that all forms share one coefficient for it.
        self.loads: dict[int, Load] = {}
        self._cavity_pressures: dict[int, fd.Constant] = {}
        # The stiffness or damping of each Robin condition, by its index among the boundary conditions.
        self._supports: dict[tuple[int, int], Expr] = {}
        self.lids = [
            (boundary, cap)
            for boundary in model.boundaries
            if isinstance(boundary, Pressure | Cavity) and boundary.lids
            for cap in valve_caps_on(domain, boundary.on, boundary.lid_width)
        ]
        self.rest = ReferenceState(domain, self.material, self.quadrature_degree)
        self.rest_pressure = self.rest.pressure
        self.zeta_follows_tension = self.has_jumps and self.level_is_tension and model.zeta == "auto"
        self.zeta = self._stabilisation()

    def _stabilisation(self) -> Expr:
        """Return the stabilisation weight ζ on the interior facets, in 1/kPa. For "auto",

            ζ = RELATIVE_ZETA / (μ + Ta) × (least height / h_e)².

        A jump [p] changes a cell's J by about ζ [p] h_e / height, and jumps grow with the stress and with a
        cell's flatness. So a constant ζ locks soft tissue, and collapses slivers and the cells of stiff or
        contracting tissue. μ and Ta are known before a step is solved, so ζ does not depend on the iterates.
        """
        if self.model.zeta != "auto":
            return fd.Constant(self.model.zeta)
        stiffness = self.rest.stiffness
        if self.zeta_follows_tension:
            stiffness = stiffness + ufl.max_value(self.level.coefficient, 0)
        aspect = forms.least_height(self.domain.mesh) / forms.facet_size(self.domain.mesh)
        return fd.Constant(RELATIVE_ZETA) * aspect**2 / ufl.avg(stiffness)

    def changing_coefficients(self) -> list[fd.Function | fd.Constant]:
        """Return every coefficient of the forms that may change from one time step to the next."""
        changing = [self.scheme.dt, *self.scheme.history.values(), self.level.coefficient]
        changing += [load.coefficient for load in self.loads.values()]
        changing += [cap.centre for _, cap in self.lids]
        if self.stiffening:
            changing += [self.stiffening.modulus, self.stiffening.reference.coefficient]
        return [*changing, *self._cavity_pressures.values()]

    def cavity_pressure(self, cavity: Cavity) -> fd.Constant:
        """Return the Constant that holds a cavity's pressure in the forms, in kPa."""
        return self._cavity_pressures.setdefault(id(cavity), fd.Constant(0.0))

    def _load(self, value: LoadValue) -> Expr:
        if isinstance(value, Cavity):
            return self.cavity_pressure(value)
        if isinstance(value, ufl.core.expr.Expr):
            return value
        if id(value) not in self.loads:
            self.loads[id(value)] = Load(value, self.nodal_space)
        return self.loads[id(value)].coefficient

    def parameters(self) -> dict[str, fd.Constant | fd.Function]:
        """Return the coefficient of each constant in the forms, by names such as "material.a"."""
        found = {"density": self.density, "bulk_modulus": self.bulk_modulus}
        for role in ("material", "viscosity", "activation"):
            found |= named_constants(role, getattr(self, role))
        found |= {f"boundary.{index}": support for (index, _), support in self._supports.items()}
        return {name: own for name, own in found.items() if isinstance(own, fd.Constant | fd.Function)}

    def _support(self, index: int, value: LoadValue) -> Expr:
        if (index, id(value)) not in self._supports:
            self._supports[index, id(value)] = self._field(value)
        return self._supports[index, id(value)]

    def _field(self, value: LoadValue) -> Expr:
        if not callable(value) or isinstance(value, ufl.core.expr.Expr):
            return coefficient(value, self.domain)
        field = Load(value, self.nodal_space)
        field.aim(0.0)
        field.settle()
        return field.coefficient

    def extra_stress(self, u: Expr) -> Expr:
        """Return the extra stress G in kPa: the passive, active and viscous Kirchhoff stress."""
        motion = self.scheme.motion(u)
        F = forms.deformation_gradient(motion.u)
        if self.activation is None:
            stress = passive_stress(self.material, F, self.frame)
        else:
            level = self.level.coefficient
            if self.stiffening:
                level = level + self.stiffening.tension(motion.u, self.frame[0])
            stress = self.activation.stress(self.material, F, self.frame, level)
        if self.viscosity is not None:
            stress += self.viscosity.stress(F, motion.B_rate, motion.C_rate)
        return stress

    def stress(self, u: Expr, p: Expr) -> Expr:
        """Return the Kirchhoff stress Π = G − p J I in kPa, at the time when momentum is balanced."""
        F = forms.deformation_gradient(self.scheme.motion(u).u)
        return forms.total_stress(self.extra_stress(u), p, F)

    def interior(self, unknown: dict[str, Expr], test: dict[str, Expr]) -> ufl.Form:
        """Return the cell integrals of the residual, for unknowns and test functions keyed by field name.

        If "stress" is not among the unknowns, it is eliminated by static condensation.
        """
        u = unknown["displacement"]
        p = unknown["pressure"]
        v = test["displacement"]
        q = test["pressure"]
        motion = self.scheme.motion(u)
        F = forms.deformation_gradient(motion.u)
        stress = unknown["stress"] if "stress" in unknown else self.stress(u, p)
        integrand = forms.internal_work(stress, F, v)
        if self.bulk_modulus is None:
            integrand += self._incompressibility(u, q)
        else:
            integrand += forms.compressible_volume_term(F, p - self.rest_pressure, q, self.bulk_modulus)
        if "stress" in unknown:
            integrand += forms.constitutive_term(stress, self.extra_stress(u), p, F, test["stress"])
        residual = integrand * self.dx
        exact = fd.dx(domain=self.domain.mesh, degree=2 * self.model.degree + 2)
        if self.has_inertia:
            residual += self.density * ufl.dot(motion.acceleration, v) * exact
        if self.model.body_force is not None:
            force = ufl.as_vector([self._load(value) for value in self.model.body_force])
            residual -= ufl.dot(force, v) * exact
        return residual

    def _incompressibility(self, u: Expr, q: Expr) -> Expr:
        """Return (J − 1) q at the same time level as the pressure, to which the jump term couples it.

        J is interpolated between the ends of the step, and not computed from the interpolated u, so that the
        total volume is conserved exactly at each end.
        """
        lag = self.scheme.lag
        at_end = forms.volume_term(forms.deformation_gradient(u), q)
        if not lag:
            return at_end
        at_start = forms.volume_term(forms.deformation_gradient(self.scheme.displacement), q)
        return (1 - lag) * at_end + lag * at_start

    def jump(self, p: Expr, q: Expr) -> ufl.Form | int:
        """Return the pressure-jump stabilisation Σ_e ∫ ζ h_e [p] [q], or 0 if the element needs none."""
        if not self.has_jumps:
            return 0
        return forms.pressure_jump(self.domain.mesh, self.zeta, p, q, self.model.degree)

    def loaded_surface(self, u: Expr) -> tuple[Expr, Expr]:
        """Return the displacement and deformation gradient from the mesh to the loaded configuration."""
        return u, forms.deformation_gradient(u)

    def surface(self, u: Expr, v: Expr) -> ufl.Form | None:
        """Return the boundary integrals of the residual, or None if there are none.

        They are a separate form, so that new boundary conditions do not recompile the cell integrals.
        """
        motion = self.scheme.motion(u)
        moved, F = self.loaded_surface(motion.u)
        normal = fd.FacetNormal(self.domain.mesh)
        terms = []
        for index, boundary in enumerate(self.model.boundaries):
            if not hasattr(boundary, "traction"):
                continue
            tags = self.domain.data.tags(boundary.on)
            # Each tag has normals of its own, so that edges between tags stay sharp.
            for tag in tags if getattr(boundary, "smooth_normal", False) else [None]:
                normals = partial(self.vertex_normals, tag)
                support = partial(self._support, index)
                at = Surface(motion.u, motion.velocity, F, normal, self._load, support, normals)
                ds = fd.ds(tag or tags, degree=2 * self.model.degree + 2)
                terms.append(-ufl.dot(boundary.traction(at), v) * ds)
        for boundary, cap in self.lids:
            pressure = self._load(boundary.value if isinstance(boundary, Pressure) else boundary)
            ds = self.domain.ds(boundary.on, 3 * self.model.degree + 2)
            terms.append(-pressure * cap.work(F, moved, v) * ds)
        return sum(terms[1:], terms[0]) if terms else None

    def vertex_normals(self, tag: int | None) -> fd.Function:
        """Return the P1 Function of the averaged unit normals at the vertices of the boundary `tag`."""
        mesh = self.domain.mesh
        normals = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
        test = fd.TestFunction(normals.function_space())
        sums = fd.assemble(fd.dot(fd.FacetNormal(mesh), test) * fd.ds(tag))
        normals.dat.data_wo[:] = unit(sums.dat.data_ro)
        return normals
