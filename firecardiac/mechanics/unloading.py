"""Inverse elasticity: the stress-free shape in one solve on the loaded mesh.

The stress-free shape of a mesh that was imaged under pressure.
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

_MEMORY = 6

RESTRAINED = "No stress-free shape was found, so thin parts of the wall were kept from turning"
# The part of its volume that a cell has to keep.
_LEAST_KEPT = 0.1
# A load that needs more halvings than this is taken to have no stress-free shape.
_MOST_HALVINGS = 3
# In radians: the turn at which the restraint is as stiff as the tissue.
_FREE_TURN = 0.2


@dataclass(frozen=True, eq=False)
class CarriedFibres:
    """Fibres of the imaged mesh, carried with the tissue into another shape of it."""

    fibres: Fibres
    imaged: MeshData
    shape: MeshData

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """The unit fibre and sheet vectors at points of `shape`, each in the given cell."""
        there = self.imaged.points[self.imaged.cells[cells]]
        here = self.shape.points[self.shape.cells[cells]]
        imaged_points = np.einsum("pa,pai->pi", barycentric(here, points), there)
        vectors = self.fibres.directions(cells, imaged_points)
        deformation = np.linalg.solve(edge_vectors(there), edge_vectors(here))
        return orthonormal(*np.einsum("kpi,pij->kpj", vectors, deformation))


def passive_model(model: MechanicsModel, pressures: Sequence[Pressure]) -> MechanicsModel:
    """At rest on its supports, under these pressures alone."""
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
) -> np.ndarray:
    """Where the vertices of a stress-free shape come to rest under the model's loads, in mm."""
    domain = Domain(shape, comm, overlap=load_preset(solver).vertex_overlap())
    mechanics = Mechanics(domain, model, fibres=fibres, solver=solver)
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
    """The shape that a `passive_model` loads into the imaged one, within `tolerance` of the wall's thickness.

    It is Sellier's fixed-point iteration, with Anderson's acceleration.
    """
    shape = imaged
    # Each vertex counts on one rank.
    is_counted = np.zeros(len(imaged.cells), dtype=bool)
    is_counted[imaged.counted] = True
    counted = np.repeat(is_counted[home_corners(imaged) // (imaged.dimension + 1)], imaged.dimension)
    acceleration = Anderson(_MEMORY, imaged.comm, counted)
    for solves in range(1, max_iterations + 1):
        carried = CarriedFibres(fibres, imaged, shape)
        miss = imaged.points - loaded_points(shape, model, carried, comm, solver, report)
        worst = max(imaged.from_all(np.linalg.norm(miss, axis=1).max()))
        if worst <= tolerance * imaged.thickness:
            note = f"unloaded in {solves} solves; loading it again gives the mesh within {worst:.2g} mm"
            return replace(shape, notes=(*imaged.notes, note))
        step = acceleration.step(shape.points, miss)
        while global_any(shape, signed_volumes((shape.points + step)[shape.cells]) < 0.3 * shape.volumes):
            step /= 2
        shape = shape.with_points(shape.points + step)
    raise SolverError(
        f"unloading still missed the mesh by {worst:.2g} mm after {max_iterations} solves. "
        "The wall may be too soft for this pressure; check both, or raise mechanics.unloading.max_iterations."
    )


def _unit(vector: Expr) -> Expr:
    return vector / ufl.sqrt(ufl.dot(vector, vector))


class _InverseEquations(Equations):
    """div σ = 0 on the loaded mesh, where u leads to each point from its stress-free place: F⁻¹ = I − ∇u."""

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
        """The mesh is that surface already."""
        return ufl.zero(len(u)), ufl.Identity(len(u))


class _InverseMechanics(Mechanics):
    equations_class = _InverseEquations

    def any_inverted(self) -> bool:
        """The stress-free cells are looked at in the end."""
        return False


class _RestrainedEquations(_InverseEquations):
    """With a couple μ (θ / θ₀)⁴ W against the turn of the tissue, where W = skew ∇u and θ² = W : W / 2.

    A thin flap beside a valve is held by neighbours that the mesh lacks. Without them no shape loads into the
    imaged one, and the flap curls up for ever. The couple stands for them, and is negligible in thick walls.
    """

    def extra_stress(self, u: Expr) -> Expr:
        spin = ufl.skew(ufl.grad(u))
        squared_turn = ufl.inner(spin, spin) / 2
        return super().extra_stress(u) + self.rest.stiffness * (squared_turn / _FREE_TURN**2) ** 2 * spin


class _RestrainedMechanics(_InverseMechanics):
    equations_class = _RestrainedEquations


def unloaded_directly(
    domain: Domain,
    model: MechanicsModel,
    fibres: Fibres,
    solver: PresetLike = "auto",
    report: Callable[[float], None] | None = None,
) -> MeshData:
    """The shape that a `passive_model` loads into the domain's, by linear elements.

    Quadratic ones would bend thin walls and flatten slivers, since a real heart's shape is partly held by its
    neighbours. Springs act on the loaded surface's areas and normals.
    """
    linear = replace(model, degree=0, element="three_field", zeta="auto")
    imaged = domain.data

    def solved(kind: type[Mechanics], max_halvings: int = 8) -> MeshData:
        mechanics = kind(
            domain, linear, fibres=fibres, solver=solver, tolerance=1e-4, max_halvings=max_halvings
        )
        mechanics.advance(1.0, report)
        points = imaged.points - domain.by_vertex(mechanics.displacement)
        if global_any(imaged, signed_volumes(points[imaged.cells]) < _LEAST_KEPT * imaged.volumes):
            raise SolverError("unloading flattens a cell. Stiffen the wall, or lower the pressure.")
        return imaged.with_points(points)

    note = "unloaded by inverse elasticity"
    try:
        shape = solved(_InverseMechanics, _MOST_HALVINGS)
    except SolverError:
        shape = solved(_RestrainedMechanics)
        note += f". {RESTRAINED}"
    return replace(shape, notes=(*imaged.notes, note))
