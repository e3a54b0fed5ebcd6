"""The discrete mechanical equations, as a Firedrake problem and as PETSc vectors and matrices."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from firecardiac.core.symbolic import Expr
from firecardiac.firedrake_internals import Assembler, assembler, field_index_sets, owned_cell_nodes
from firecardiac.mechanics import preconditioning
from firecardiac.mechanics.dirichlet import Constraints, dirichlet_conditions, slip_penalty
from firecardiac.mechanics.equations import Equations
from firecardiac.mechanics.preconditioning import rediscretisable
from firecardiac.mechanics.schur import PressureSchur, Resistance, preconditioning_terms


def _assemblers_of_a_sum(forms: Sequence[ufl.Form]) -> list[Assembler]:
    """Return assemblers that, run in order on one tensor, leave the sum of the forms in it."""
    return [assembler(form, adds=index > 0) for index, form in enumerate(forms)]


class _StoredJump:
    """The pressure-jump term of the residual, as a stored matrix times p minus its resting value."""

    def __init__(self, equations: Equations, weight: Expr) -> None:
        pressures = equations.spaces["pressure"]
        form = equations.jump(fd.TrialFunction(pressures), weight * fd.TestFunction(pressures))
        self._assembler = assembler(form)
        self._matrix = self._assembler.assemble()
        self._excess, self._result = self._matrix.petscmat.createVecs()
        self._rest_pressure = equations.rest_pressure
        self._rest = fd.Function(pressures).interpolate(self._rest_pressure)

    def follow_material(self) -> None:
        self._rest.interpolate(self._rest_pressure)
        self.reassemble()

    def reassemble(self) -> None:
        self._assembler.assemble(tensor=self._matrix)

    def of(self, pressure: np.ndarray) -> np.ndarray:
        self._excess.array = pressure - self._rest.dat.data_ro
        self._matrix.petscmat.mult(self._excess, self._result)
        return self._result.array_r


class MechanicsSystem:
    """The residual and Jacobian of the mechanics in the given fields, for Newton's method.

    A state is this rank's unknowns as a flat array, with one field after another. If `weights` are given,
    each field's equation is multiplied by its weight.

    Attributes:
        size: The number of unknowns that this rank owns.
        slices: The position of each field in a state.
        functions: The Function of each field that the forms use, which `write` sets from a state.
        constraints: The Dirichlet conditions.
        application_context: The `appctx` that Python preconditioners receive.
    """

    def __init__(
        self, equations: Equations, fields: Sequence[str], weights: Mapping[str, float] | None = None
    ) -> None:
        self.equations = equations
        self.fields = tuple(fields)
        self.comm = equations.domain.comm
        space = fd.MixedFunctionSpace([equations.spaces[name] for name in fields])
        self._state = fd.Function(space)
        self._residual = fd.Cofunction(space.dual())
        self.functions = dict(zip(fields, self._state.subfunctions))
        self.sizes = {name: function.dat.data_ro.size for name, function in self.functions.items()}
        ends = np.cumsum(list(self.sizes.values())).tolist()
        self.slices = {name: slice(end - self.sizes[name], end) for name, end in zip(fields, ends)}
        self.size = ends[-1]
        self.constraints = Constraints(equations, self.slices["displacement"].start, self.size)

        self._weights = {name: fd.Constant(weights[name] if weights else 1.0) for name in fields}
        unknown = dict(zip(fields, fd.split(self._state)))
        test = {name: self._weights[name] * part for name, part in zip(fields, fd.TestFunctions(space))}
        surface = equations.surface(unknown["displacement"], test["displacement"])
        self.forms = [equations.interior(unknown, test)]
        if surface:
            self.forms.append(surface)
        self._residuals = _assemblers_of_a_sum(self.forms)
        self._jump = _StoredJump(equations, self._weights["pressure"]) if equations.has_jumps else None

        self._test = test
        self._trial = dict(zip(fields, fd.TrialFunctions(space)))
        self._resistance = Resistance(equations, self.functions["displacement"])
        self.application_context: dict[str, Any] = {
            "material": equations.material,
            "viscosity": equations.viscosity,
            "fibres": equations.frame,
            "activation": equations.level.coefficient,
            "active_stiffness": equations.stiffening.modulus if equations.stiffening else fd.Constant(0.0),
            "shear_modulus": equations.rest.stiffness,
            "dt": equations.scheme.dt,
            "dx": equations.dx,
            "weights": self._weights,
            "equations": equations,
            **self.functions,
        }

    def residual_forms(self) -> list[ufl.Form]:
        """Return the terms of the residual: `forms`, and the pressure-jump term if there is one."""
        excess = fd.split(self._state)[self.fields.index("pressure")] - self.equations.rest_pressure
        jump = self.equations.jump(excess, self._test["pressure"])
        return [*self.forms, *([jump] if isinstance(jump, ufl.Form) else [])]

    def variational_problem(
        self, preconditioning_form: bool = False, rediscretised: bool = False
    ) -> fd.NonlinearVariationalProblem:
        """Return one time step as the problem F(x; v) = 0, where x is the mixed Function of `functions`.

        Args:
            preconditioning_form: Whether to include a preconditioning form: the Jacobian plus
                `preconditioning_terms`, whose pressure block approximates the Schur complement.
            rediscretised: Whether the bilinear forms must suit preconditioners that assemble them on patches
                or at a lower degree.
        """
        equations = self.equations
        place = self.fields.index("displacement")
        space = self._state.function_space()
        residual = sum(self.residual_forms())
        penalty = slip_penalty(
            equations, self.constraints, self._trial["displacement"], self._test["displacement"]
        )
        jacobian = fd.derivative(residual, self._state) + penalty
        bilinear = [jacobian]
        if preconditioning_form:
            bilinear.append(jacobian + self._preconditioning_terms)
        if rediscretised:
            bilinear = [rediscretisable(expand_derivatives(form), equations.domain) for form in bilinear]
            modes = preconditioning.rigid_modes(equations.spaces["displacement"])
            field_index_sets(space)[place].compose("nearnullspace", modes)
        conditions = dirichlet_conditions(equations, self.constraints, space.sub(place))
        return fd.NonlinearVariationalProblem(residual, self._state, conditions, *bilinear)

    def follow_activation(self) -> None:
        """Reassemble the stored jump term after the activation has changed, if ζ depends on it."""
        if self._jump and self.equations.zeta_follows_tension:
            self._jump.reassemble()

    def follow_material(self) -> None:
        """Update the stored jump term after the material's parameters have changed."""
        if self._jump:
            self._jump.follow_material()

    def vector(self) -> PETSc.Vec:
        """Return a new vector with the layout of a state."""
        return PETSc.Vec().createMPI((self.size, None), comm=self.comm)

    def read(self) -> np.ndarray:
        """Return a copy of `functions` as a state, of shape (size,)."""
        return np.concatenate([function.dat.data_ro.ravel() for function in self.functions.values()])

    def write(self, state: np.ndarray) -> None:
        """Set `functions` from this rank's part of a state."""
        for name, function in self.functions.items():
            target = function.dat.data_wo
            target[...] = state[self.slices[name]].reshape(target.shape)

    def project(self, values: np.ndarray) -> None:
        """Remove, in place, the components of a state or a step that the Dirichlet conditions constrain."""
        self.constraints.project(values)

    def residual(self, state: np.ndarray, result: np.ndarray) -> None:
        """Fill `result` with the residual at a state, with the Dirichlet conditions imposed."""
        self.write(state)
        for term in self._residuals:
            term.assemble(tensor=self._residual)
        for name, part in zip(self.fields, self._residual.dat):
            result[self.slices[name]] = part.data_ro.ravel()
        if self._jump:
            result[self.slices["pressure"]] += self._jump.of(state[self.slices["pressure"]])
        self.constraints.apply_to_residual(result, state)

    def surface_residual(self) -> np.ndarray:
        """Return the boundary terms of the residual, at the state last written."""
        self._residual.dat.zero()
        for term in self._residuals[1:]:
            term.assemble(tensor=self._residual)
        result = np.concatenate([part.data_ro.ravel() for part in self._residual.dat])
        self.project(result)
        return result

    @cached_property
    def _tangent_terms(self) -> list[Assembler]:
        equations = self.equations
        interior, *surfaces = self.forms
        p = self._trial["pressure"]
        zero = fd.Constant(0.0)
        q = self._test["pressure"]
        # Reserve entries for the preconditioning form's mass matrix, even in a cell with no jump term.
        linear_terms = equations.jump(p, q) + zero * p * q * equations.dx
        if "stress" in self.fields:
            # Reserve entries for the fill-in from eliminating the stress, or ILU(0) meets zero pivots.
            linear_terms += zero * p * fd.div(self._test["displacement"]) * equations.dx
        forms = [fd.derivative(interior, self._state) + linear_terms]
        for surface in surfaces:
            derivative = expand_derivatives(fd.derivative(surface, self._state))
            # A dead load has no tangent.
            if not derivative.empty():
                forms.append(derivative)
        return _assemblers_of_a_sum(forms)

    @cached_property
    def _tangent(self) -> fd.MatrixBase:
        return self._tangent_terms[0].allocate()

    def jacobian(self, state: np.ndarray) -> PETSc.Mat:
        """Assemble the Jacobian at a state. Every call fills the same matrix."""
        self.write(state)
        for term in self._tangent_terms:
            term.assemble(tensor=self._tangent)
        return self.constraints.apply_to_matrix(self._tangent.petscmat)

    @cached_property
    def _preconditioning_terms(self) -> ufl.Form:
        state = dict(zip(self.fields, fd.split(self._state)))
        return preconditioning_terms(
            self.equations, self._resistance.function, state, self._trial, self._test
        )

    @cached_property
    def _preconditioning_assembly(self) -> tuple[Assembler, fd.MatrixBase, Constraints]:
        constraints = Constraints(self.equations, self.slices["displacement"].start, self.size)
        return (
            assembler(self._preconditioning_terms, adds=True),
            self._tangent_terms[0].allocate(),
            constraints,
        )

    def update_preconditioning_form(self) -> None:
        """Update the coefficients of the preconditioning form to the state last written."""
        self._resistance.update()

    def preconditioning_matrix(self) -> PETSc.Mat:
        """Assemble the preconditioning form. Call it directly after `jacobian`; it refills one matrix."""
        self.update_preconditioning_form()
        terms, matrix, constraints = self._preconditioning_assembly
        self._tangent.petscmat.copy(matrix.petscmat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        terms.assemble(tensor=matrix)
        return constraints.apply_to_matrix(matrix.petscmat)

    def index_set(self, fields: Sequence[str], within: Sequence[str] | None = None) -> PETSc.IS:
        """Return the indices of `fields` in a vector that holds the fields `within` (by default, all)."""
        within = within or self.fields
        sizes = [self.sizes[name] for name in within]
        chosen = np.repeat([name in fields for name in within], sizes)
        indices = np.flatnonzero(chosen) + (self.comm.exscan(sum(sizes)) or 0)
        index_set = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), self.comm)
        if tuple(fields) == ("displacement",):
            index_set.setBlockSize(self.equations.domain.dimension)
            index_set.compose(
                "nearnullspace", preconditioning.rigid_modes(self.equations.spaces["displacement"])
            )
        return index_set

    def block_size(self, field: str) -> int:
        """Return the size of the dense blocks in a field's matrix: the unknowns of a node, or of a cell."""
        space = self.equations.spaces[field]
        is_in_cells = field == "pressure" and self.equations.model.element != "taylor_hood"
        return owned_cell_nodes(space).shape[1] if is_in_cells else space.block_size

    def linear_part(self, field: str) -> tuple[PETSc.Mat, PETSc.NullSpace | None] | None:
        """Return the prolongation from P1 into a field and the P1 near null space, or None if l = 0."""
        return preconditioning.linear_part(self.equations, field)

    def coarser_meshes(self, field: str) -> tuple[list[PETSc.Mat], PETSc.NullSpace | None]:
        """Return a field's P1 prolongations between mesh levels, and the coarsest near null space."""
        return preconditioning.coarser_meshes(self.equations, field)

    @cached_property
    def _schur(self) -> PressureSchur:
        return PressureSchur(self.equations, self.functions["displacement"], self._weights["pressure"])

    def pressure_schur(self) -> PETSc.Mat:
        """Return a sparse approximation of the pressure Schur complement, at the state last written."""
        return self._schur.matrix()
