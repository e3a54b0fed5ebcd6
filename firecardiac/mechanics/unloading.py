"""The stress-free shape of a mesh that was imaged under pressure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from firecardiac.errors import SolverError
from firecardiac.geometry.domain import Domain
from firecardiac.geometry.fibres import Directions, Fibres, orthonormal
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.overall import anywhere, home_corners
from firecardiac.geometry.simplices import barycentric, edge_vectors, signed_volumes
from firecardiac.mechanics.boundaries import Fixed, Pressure, Slip, Spring
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.parallel import Comm
from firecardiac.solvers.anderson import Anderson
from firecardiac.solvers.presets import PresetLike, load_preset

_MEMORY = 6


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
        while anywhere(shape, signed_volumes((shape.points + step)[shape.cells]) < 0.3 * shape.volumes):
            step /= 2
        shape = shape.with_points(shape.points + step)
    raise SolverError(
        f"unloading still missed the mesh by {worst:.2g} mm after {max_iterations} solves. "
        "The wall may be too soft for this pressure; check both, or raise mechanics.unloading.max_iterations."
    )
