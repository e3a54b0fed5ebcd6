"""Unloading: recovery of the stress-free reference configuration from a mesh imaged under pressure.

`unload` uses Sellier's fixed-point iteration (the backward displacement method). `unloaded_directly` solves
the inverse elasticity problem once, on the imaged mesh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl

from firecardiac.core.parallel import Comm
from firecardiac.core.symbolic import Expr
from firecardiac.errors import SolverError
from firecardiac.mechanics import forms
from firecardiac.mechanics.boundary_conditions import Fixed, Pressure, Slip, Spring
from firecardiac.mechanics.equations import Equations
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import Directions, Fibres, orthonormal
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.reductions import global_any, home_corners
from firecardiac.mesh.simplices import barycentric, edge_vectors, signed_volumes
from firecardiac.models.materials.law import passive_stress
from firecardiac.solvers.anderson import Anderson
from firecardiac.solvers.presets import PresetLike, load_preset

# The number of iterates that Anderson acceleration keeps.
_MEMORY = 6

RESTRAINED = "No stress-free shape was found, so thin parts of the wall were kept from turning"
# The minimum ratio of a cell's unloaded volume to its imaged volume.
_MIN_VOLUME_RATIO = 0.1
# A load that needs more halvings than this is taken to have no stress-free shape.
_MAX_HALVINGS = 3
# The rotation θ₀ at which the restraint is as stiff as the tissue, in radians.
_REFERENCE_ROTATION = 0.2


@dataclass(frozen=True, eq=False)
class CarriedFibres:
    """The `fibres` of the `imaged` mesh, mapped with the tissue into another configuration, `shape`."""

    fibres: Fibres
    imaged: MeshData
    shape: MeshData

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """Return the unit fibre and sheet vectors at `points` of `shape`, each in the given cell."""
        there = self.imaged.points[self.imaged.cells[cells]]
        here = self.shape.points[self.shape.cells[cells]]
        imaged_points = np.einsum("pa,pai->pi", barycentric(here, points), there)
        vectors = self.fibres.directions(cells, imaged_points)
        deformation = np.linalg.solve(edge_vectors(there), edge_vectors(here))
        return orthonormal(*np.einsum("kpi,pij->kpj", vectors, deformation))


def passive_model(model: MechanicsModel, pressures: Sequence[Pressure]) -> MechanicsModel:
    """Return the passive, static version of a model, for unloading.

    Args:
        model: The full model. Its material and its Fixed, Slip and Spring conditions are kept. Its other
            loads, activation, viscosity and inertia are dropped.
        pressures: The pressures under which the mesh was imaged.
    """
    supports = [boundary for boundary in model.boundaries if isinstance(boundary, Fixed | Slip | Spring)]
    return replace(
        model,
        boundaries=[*supports, *pressures],
        activation=None,
        viscosity=None,
        body_force=None,
        density=0.0,
        generalised_alpha=None,
    )


def loaded_points(
    shape: MeshData,
    model: MechanicsModel,
    fibres: Fibres,
    comm: Comm,
    solver: PresetLike = "auto",
    report: Callable[[float], None] | None = None,
    newton_tolerance: float = 1e-6,
) -> np.ndarray:
    """Return the equilibrium positions in mm of the vertices of a stress-free mesh under a model's loads."""
    domain = Domain(shape, comm, overlap=load_preset(solver).vertex_overlap())
    mechanics = Mechanics(domain, model, fibres=fibres, solver=solver, tolerance=newton_tolerance)
    mechanics.advance(1.0, report)
    return shape.points + mechanics.domain.by_vertex(mechanics.displacement)


def unload(
    imaged: MeshData,
    model: MechanicsModel,
    fibres: Fibres,
    comm: Comm,
    tolerance: float = 0.002,
    max_iterations: int = 30,
    solver: PresetLike = "auto",
    report: Callable[[float], None] | None = None,
) -> MeshData:
    """Return the stress-free mesh that deforms into the imaged mesh under a model's loads.

    The method is Sellier's fixed-point iteration with Anderson acceleration. For vertex positions X,

        X ← X + x_imaged − (X + u(X)).

    Args:
        imaged: The mesh as it was imaged under load, in mm.
        model: The static problem, from `passive_model`.
        fibres: The fibre field on the imaged mesh.
        comm: The MPI communicator on which to solve.
        tolerance: The maximum error in any loaded vertex's position, as a fraction of the wall thickness.
        max_iterations: The maximum number of forward solves.
        solver: The solver preset for the forward solves.
        report: Called during each solve, with the fraction of the load that has been applied.

    Raises:
        SolverError: A forward solve failed, or the iteration did not converge.
    """
    shape = imaged
    # Count each shared vertex on one rank only.
    is_counted = np.zeros(len(imaged.cells), dtype=bool)
    is_counted[imaged.counted] = True
    counted = np.repeat(is_counted[home_corners(imaged) // (imaged.dimension + 1)], imaged.dimension)
    acceleration = Anderson(_MEMORY, imaged.comm, counted)
    for solves in range(1, max_iterations + 1):
        carried = CarriedFibres(fibres, imaged, shape)
        loaded = loaded_points(shape, model, carried, comm, solver, report, min(1e-6, tolerance / 100))
        residual = imaged.points - loaded
        worst = max(imaged.from_all(np.linalg.norm(residual, axis=1).max()))
        if worst <= tolerance * imaged.thickness:
            note = f"unloaded in {solves} solves; loading it again gives the mesh within {worst:.2g} mm"
            return replace(shape, notes=(*imaged.notes, note))
        step = acceleration.step(shape.points, residual)
        while global_any(shape, signed_volumes((shape.points + step)[shape.cells]) < 0.3 * shape.volumes):
            step /= 2
        shape = shape.with_points(shape.points + step)
    raise SolverError(
        f"unloading did not converge: the error is still {worst:.2g} mm after {max_iterations} solves. "
        "The wall may be too soft for this pressure; check both, or raise mechanics.unloading.max_iterations."
    )


def _unit(vector: Expr) -> Expr:
    return vector / ufl.sqrt(ufl.dot(vector, vector))


class _InverseEquations(Equations):
    """Inverse elasticity: div σ = 0 on the loaded mesh, with F⁻¹ = I − ∇u.

    u is the displacement of each point from its stress-free position.
    """

    pressure_softening = 0.0

    def extra_stress(self, u: Expr) -> Expr:
        backwards = forms.deformation_gradient(-u)
        fibre = _unit(backwards * self.frame[0])
        sheet = backwards * self.frame[1]
        sheet = _unit(sheet - ufl.dot(sheet, fibre) * fibre)
        frame = (fibre, sheet) if len(fibre) == 2 else (fibre, sheet, ufl.cross(fibre, sheet))
        return passive_stress(self.material, ufl.inv(backwards), frame) * ufl.det(backwards)

    def stress(self, u: Expr, p: Expr) -> Expr:
        return self.extra_stress(u) - p * ufl.Identity(len(u))

    def interior(self, unknown: dict[str, Expr], test: dict[str, Expr]) -> ufl.Form:
        u = unknown["displacement"]
        p = unknown["pressure"]
        backwards = forms.deformation_gradient(-u)
        if self.bulk_modulus is None:
            volume = -forms.volume_term(backwards, test["pressure"])
        else:
            excess = p - self.rest_pressure
            volume = forms.compressible_volume_term(
                ufl.inv(backwards), excess, test["pressure"], self.bulk_modulus
            )
        return (ufl.inner(self.stress(u, p), ufl.grad(test["displacement"])) + volume) * self.dx

    def loaded_surface(self, u: Expr) -> tuple[Expr, Expr]:
        """Return the identity map, since the mesh is already the loaded configuration."""
        return ufl.zero(len(u)), ufl.Identity(len(u))


class _InverseMechanics(Mechanics):
    equations_class = _InverseEquations

    def any_inverted(self) -> bool:
        """Return False, since `unloaded_directly` checks the stress-free cells after the solve."""
        return False


class _RestrainedEquations(_InverseEquations):
    """Inverse elasticity with a couple μ (θ / θ₀)⁴ W against rotation, where W = skew ∇u and θ² = W : W / 2.

    A thin flap beside a valve is supported by tissue that the mesh lacks. Without that support no stress-free
    shape deforms into the imaged one, and the flap curls up without limit. The couple replaces the support,
    and is negligible in thick walls.
    """

    def extra_stress(self, u: Expr) -> Expr:
        spin = ufl.skew(ufl.grad(u))
        squared_rotation = ufl.inner(spin, spin) / 2
        return (
            super().extra_stress(u)
            + self.rest.stiffness * (squared_rotation / _REFERENCE_ROTATION**2) ** 2 * spin
        )


class _RestrainedMechanics(_InverseMechanics):
    equations_class = _RestrainedEquations


def unloaded_directly(
    domain: Domain,
    model: MechanicsModel,
    fibres: Fibres,
    solver: PresetLike = "auto",
    report: Callable[[float], None] | None = None,
    tolerance: float = 1e-4,
) -> MeshData:
    """Return the stress-free mesh of an imaged domain, by inverse elasticity with P1 displacement.

    P2 displacement would bend thin walls and flatten slivers, since a real heart's shape is partly supported
    by the surrounding tissue. Springs act on the areas and normals of the loaded surface. If the solve fails,
    it is repeated with a restraint on rotation, and the mesh's last note then contains RESTRAINED.

    `model`, `fibres`, `solver` and `report` are as for `unload`. `tolerance` is that of Newton's method.
    """
    linear = replace(model, degree=0, element="three_field", zeta="auto")
    imaged = domain.data

    def solved(kind: type[Mechanics], max_halvings: int = 8) -> MeshData:
        mechanics = kind(
            domain, linear, fibres=fibres, solver=solver, tolerance=tolerance, max_halvings=max_halvings
        )
        mechanics.advance(1.0, report)
        points = imaged.points - domain.by_vertex(mechanics.displacement)
        if global_any(imaged, signed_volumes(points[imaged.cells]) < _MIN_VOLUME_RATIO * imaged.volumes):
            raise SolverError("unloading flattens a cell. Stiffen the wall, or lower the pressure.")
        return imaged.with_points(points)

    note = "unloaded by inverse elasticity"
    try:
        shape = solved(_InverseMechanics, _MAX_HALVINGS)
    except SolverError:
        shape = solved(_RestrainedMechanics)
        note += f". {RESTRAINED}"
    return replace(shape, notes=(*imaged.notes, note))
