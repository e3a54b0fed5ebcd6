"""ECG lead fields: the potential Z that a unit current at an electrode sets up in the heart.

By reciprocity, that electrode records

    φ = −∫ ∇Z · σ_i ∇V dx.

The torso problem is therefore solved once, before the run, and never in a time step.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from firecardiac.anatomy.landmarks import as_point, nearest_in_mesh, span
from firecardiac.core.parallel import on_root, together
from firecardiac.electrophysiology.fine_mesh import FineMesh
from firecardiac.electrophysiology.volume_conductor import VolumeConductor, element_matrices, element_pattern
from firecardiac.errors import InputError, SolverError, located
from firecardiac.mesh.meshdata import Label, MeshData
from firecardiac.mesh.search import containing_cells
from firecardiac.solvers.options import linear_failure_reason

Electrodes = Mapping[str, Sequence[float] | np.ndarray]

# An electrode up to this far outside the torso, in mm, is moved onto its surface.
SNAP_DISTANCE = 15.0
# A node of the heart may lie outside a torso's cell by this fraction of the cell.
_OVERHANG = 0.1


def check_outside(tissue: MeshData, electrodes: Electrodes) -> None:
    """Raise InputError for an electrode that is inside the tissue, or on it."""
    for name, point in electrodes.items():
        with located(f"electrode {name}"):
            place = as_point(tissue, list(point))
            if nearest_in_mesh(tissue, place)[2] <= 1e-6 * tissue.extent:
                raise InputError(
                    f"{place.round(1).tolist()} is inside the tissue. Move it out. {span(tissue)}"
                )


def unbounded_fields(grid: FineMesh, electrodes: Electrodes, conductivity: float) -> np.ndarray:
    """Return the lead fields Z = 1 / (4π σ r) of an unbounded medium, for its conductivity σ in S/m.

    They are in kΩ, and have shape (electrodes, owned nodes).
    """
    points = grid.given_points
    distances = np.array([np.linalg.norm(points - point, axis=1) for point in electrodes.values()])
    return 1 / (4 * np.pi * conductivity * distances)


def torso_fields(
    grid: FineMesh, electrodes: Electrodes, torso: VolumeConductor | None, bulk: np.ndarray | None = None
) -> np.ndarray:
    """Compute the lead fields in an insulated torso, relative to the first electrode. Collective.

        −div(σ ∇Z) = δ(x − x_electrode) − δ(x − x_first)

    Args:
        grid: The heart's fine mesh.
        electrodes: The position of each electrode by name, in mm.
        torso: The torso, which only rank 0 needs. Its mesh must cover the heart, but need not conform to it.
        bulk: Shape (owned cells, 3, 3): the myocardium's bulk conductivity σ_i + σ_e in S/m. It replaces the
            torso's conductivity in the torso cells whose centres are in the myocardium.

    Returns:
        Z in kΩ, in shape (electrodes, owned nodes).
    """
    comm = grid.comm
    tissue = grid.domain.given
    near, corners = on_root(comm, lambda: _cells_near(torso, tissue))
    cells, weights = together(comm, lambda: _holding(corners, grid.given_points))

    # For each torso cell's centre, the sum of the tensors that the ranks find there, and their number.
    found = np.zeros((len(near), 10))
    if bulk is not None:
        own = tissue.points[tissue.cells[grid.domain.owned_cells]]
        holders, depths = containing_cells(own, corners.mean(axis=1))
        inside = depths.min(axis=1) > -1e-9
        found[inside] = np.column_stack([bulk.reshape(-1, 9), np.ones(len(bulk))])[holders[inside]]
        found = comm.allreduce(found)

    def solve() -> np.ndarray:
        assert torso
        tensors = torso.tensors()
        in_muscle = found[:, -1] > 0
        tensors[near[in_muscle]] = (found[in_muscle, :-1] / found[in_muscle, -1:]).reshape(-1, 3, 3)
        return _potentials(torso.mesh, tensors, electrodes)[:, torso.mesh.cells[near]]

    return np.array([(at_corners[cells] * weights).sum(axis=1) for at_corners in on_root(comm, solve)])


def _cells_near(torso: VolumeConductor | None, tissue: MeshData) -> tuple[np.ndarray, np.ndarray]:
    """Return the torso cells that overlap the tissue's bounding box, and their corners."""
    assert torso
    corners = torso.mesh.points[torso.mesh.cells]
    points = tissue.skin.points
    overlaps = (corners.max(axis=1) >= points.min(axis=0)) & (corners.min(axis=1) <= points.max(axis=0))
    near = np.flatnonzero(overlaps.all(axis=1))
    if not len(near):
        raise InputError(f"the torso is nowhere near the heart. Check its unit. {span(torso.mesh)}")
    return near, corners[near]


def _holding(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cells, weights = containing_cells(corners, points)
    if weights.min() < -_OVERHANG:
        place = points[weights.min(axis=1).argmin()].round(1).tolist()
        raise InputError(
            f"the heart is not all inside the torso, as at {place} mm. A torso's mesh has to cover the "
            "heart's volume too. For a generated one, raise ecg.scale."
        )
    return cells, weights


def _unit_current(mesh: MeshData, name: str, point: Sequence[float] | np.ndarray) -> np.ndarray:
    cell, weights, distance = nearest_in_mesh(mesh, np.asarray(point, dtype=float))
    if distance > SNAP_DISTANCE:
        raise InputError(f"electrode {name}: is {distance:.3g} mm outside the torso. Move it. {span(mesh)}")
    return np.bincount(mesh.cells[cell], weights, len(mesh.points))


def _potentials(mesh: MeshData, tensors: np.ndarray, electrodes: Electrodes) -> np.ndarray:
    """Solve for the lead fields, shaped (electrodes, vertices)."""
    sources = np.array([_unit_current(mesh, name, point) for name, point in electrodes.items()])
    stiffness = _stiffness(mesh, tensors)
    # A leak at one node removes the null space. No current flows through it, since each source has a sink.
    stiffness[0, 0] *= 2
    return np.vstack([np.zeros(len(mesh.points)), _solved(stiffness, sources[1:] - sources[0])])


def body_potentials(torso: VolumeConductor, on: Label, given: np.ndarray) -> np.ndarray:
    """Solve the forward problem div(σ ∇φ) = 0, with φ given on a boundary around the heart.

    The rest of the boundary is insulated.

    Args:
        torso: The volume conductor between that boundary and the skin.
        on: The boundary's name or tag.
        given: φ in mV, of shape (instants, vertices of the torso). Only the values on that boundary are read.

    Returns:
        φ at every vertex, in the same shape.
    """
    mesh = torso.mesh
    is_free = ~np.isin(np.arange(len(mesh.points)), mesh.facets[mesh.on(on)])
    rows = _stiffness(mesh, torso.tensors())[is_free]
    potentials = np.array(given, dtype=float)
    potentials[:, is_free] = _solved(rows[:, is_free], -(rows[:, ~is_free] @ potentials[:, ~is_free].T).T)
    return potentials


def _stiffness(mesh: MeshData, tensors: np.ndarray) -> sparse.csr_matrix:
    entries = element_matrices(mesh, slice(None), tensors).ravel()
    stiffness = sparse.csr_matrix((entries, element_pattern(mesh.cells)))
    if (parts := connected_components(stiffness, directed=False)[0]) > 1:
        raise InputError(f"the torso has {parts} parts that share no vertex. Mesh its organs as one body.")
    return stiffness


def _solved(stiffness: sparse.csr_matrix, currents: np.ndarray) -> np.ndarray:
    """Solve the P1 equations for each row of `currents`, by multigrid on one rank."""
    stiffness.sort_indices()
    indices = (stiffness.indptr.astype(PETSc.IntType), stiffness.indices.astype(PETSc.IntType))
    matrix = PETSc.Mat().createAIJ(stiffness.shape, csr=(*indices, stiffness.data), comm=PETSc.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solver = PETSc.KSP().create(PETSc.COMM_SELF)
    solver.setOptionsPrefix("torso_")
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType("gamg")
    solver.setTolerances(rtol=1e-8, max_it=1000)
    solution, right_side = matrix.createVecs()
    potentials = np.zeros(currents.shape)
    for potential, current in zip(potentials, currents):
        right_side.array = current
        solver.solve(right_side, solution)
        if solver.getConvergedReason() < 0:
            raise SolverError(f"the torso's solve failed: {linear_failure_reason(solver)}. Check its mesh.")
        potential[:] = solution.array_r
    return potentials
