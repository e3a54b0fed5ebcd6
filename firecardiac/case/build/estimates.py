"""Estimate the memory, disk space and time that a job needs, from its case and the size of its mesh.

The coefficients are calibrated on the benchmarks. docs/how-to/large-runs.md gives their accuracy.
"""

import math
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from firecardiac.case.build.ionic_choice import chosen_model
from firecardiac.case.build.mesh import build_mesh
from firecardiac.case.build.mesh_distribution import is_read_in_parallel
from firecardiac.case.build.sizes import MESH_BYTES, expected_cells
from firecardiac.case.schema.case import Case
from firecardiac.core.memory import check_memory
from firecardiac.mesh.io.hdf5 import open_mesh_file
from firecardiac.models.ionic.model import IonicModel

# Bytes that a process needs before it has a mesh.
_IMPORT_BYTES = 320 * 2**20
# Bytes for compiling forms.
_FORM_BYTES = 80 * 2**20
# Bytes of the mesh for each tetrahedron. Here and below, a triangle takes a third as much.
_CELL_BYTES = 900
# Bytes of the mechanics for each tetrahedron, with P1 and with P2 displacement (the paper's l = 0 and l = 1).
_MECHANICS_BYTES = (5_400, 60_000)
# Bytes of the electrophysiology for each cell of the mechanics mesh.
_ELECTROPHYSIOLOGY_BYTES = 1250
# Bytes for each cell of the fine mesh.
_FINE_CELL_BYTES = 120
# Bytes for each node of the fine mesh.
_NODE_BYTES = 200
# Bytes for each state of the ionic model at a node.
_STATE_BYTES = 32
# Bytes on each of several ranks for each facet of the boundary mesh.
_BOUNDARY_BYTES = 150
# The fraction by which exchanges between ranks add to a rank's memory.
_EXCHANGE_SHARE = 0.25
# Seconds of set-up for each cell, with P1 and with P2 displacement.
_SETUP_SECONDS = (7e-5, 5e-4)
# Seconds of mechanics for each cell and step, with P1 and with P2 displacement.
_MECHANICS_SECONDS = (1.1e-5, 1e-4)
# Seconds of diffusion for each node and step.
_DIFFUSION_SECONDS = 1.5e-7
# Bytes that the bidomain model adds for each cell of the mechanics mesh, and for each node.
_BIDOMAIN_BYTES = (2_500, 4_000)
# Seconds that it adds for each node and step.
_BIDOMAIN_SECONDS = 1.3e-6
# Seconds of the eikonal model for each node and ms.
_EIKONAL_SECONDS = 4e-8
# The number of cells, or of nodes, per rank at which communication takes half of the time.
_CELLS_FOR_HALF = 500
_NODES_FOR_HALF = 2_000
# The number of components of each of the mechanics' cell fields, as frames store them.
_CELL_FIELDS = dict.fromkeys(
    ("pressure", "J", "activation", "stress_norm", "fibre_stretch", "fibre_stress"), 1
)
_CELL_FIELDS |= {"kirchhoff_stress": 9, "cauchy_stress": 9}


@dataclass(frozen=True)
class Counts:
    """The size of a mesh.

    Attributes:
        entities: The numbers of vertices, edges, faces and cells. A 2D mesh has only three of them.
        facets: The number of boundary facets.
    """

    entities: tuple[float, ...]
    facets: float

    @classmethod
    def of(cls, vertices: float, cells: float, facets: float, dimension: int) -> "Counts":
        """Derive the numbers of edges and faces by Euler's formula, assuming a body without holes."""
        sides = ((dimension + 1) * cells + facets) / 2
        if dimension == 2:
            return cls((vertices, sides, cells), facets)
        return cls((vertices, vertices + sides - cells - 1, sides, cells), facets)

    @property
    def dimension(self) -> int:
        """The spatial dimension, 2 or 3."""
        return len(self.entities) - 1

    @property
    def vertices(self) -> float:
        """The number of vertices."""
        return self.entities[0]

    @property
    def cells(self) -> float:
        """The number of cells."""
        return self.entities[-1]

    def divided(self, parts: int) -> "Counts":
        """Return the counts after every edge is cut into `parts` parts."""
        vertices = sum(count * math.comb(parts - 1, size) for size, count in enumerate(self.entities))
        scale = parts ** (self.dimension - 1)
        return Counts.of(vertices, self.cells * scale * parts, self.facets * scale, self.dimension)


@dataclass(frozen=True)
class Estimate:
    """The estimated resources of a job.

    Attributes:
        ranks: The number of MPI ranks.
        cells: The number of cells in the mechanics mesh.
        nodes: The number of nodes in the fine mesh, or 0 without electrophysiology.
        largest_rank: The peak memory of the largest rank, in bytes.
        all_ranks: The memory of all ranks together, in bytes.
        disk: The size of the output, in bytes.
        seconds: The wall time with fixed steps. Adaptive steps take less.
    """

    ranks: int
    cells: float
    nodes: float
    largest_rank: float
    all_ranks: float
    disk: float
    seconds: float


def mesh_counts(case: Case) -> Counts:
    """Return the mesh's counts before mesh.refine.

    A converted mesh gives them without being read, but any other mesh has to be built.
    """
    if is_read_in_parallel(case):
        arrays, _ = open_mesh_file(case.mesh.file or "")
        vertices, dimension = arrays["mesh/points"].shape
        return Counts.of(vertices, arrays["mesh/cells"].shape[0], arrays["mesh/facets"].shape[0], dimension)
    if case.mesh.shape:
        needed = MESH_BYTES * expected_cells(case.mesh)[0]
        check_memory(needed, "mesh: rank 0 makes it alone, and", "Raise mesh.spacing, and set mesh.refine.")
    mesh = build_mesh(case.mesh)
    return Counts.of(len(mesh.points), len(mesh.cells), len(mesh.facets), mesh.dimension)


def _reaction_seconds(model: IonicModel, dt: float) -> float:
    """Return the seconds that the ionic model takes for one node and step, timed on this machine."""
    v = np.full(4096, float(model.initial_potential))
    gates = np.repeat(model.initial_gates[:, None], len(v), axis=1)
    times = []
    for _ in range(5):
        started = perf_counter()
        model.react(v, gates, dt)
        times.append(perf_counter() - started)
    return min(times) / len(v)


def _disk_bytes(case: Case, mesh: Counts, fine: Counts | None, model: IonicModel | None) -> float:
    """Return the uncompressed size of the output, with the two checkpoints that coexist during a write."""

    def numbers(fields: dict[str, int]) -> int:
        return sum(
            size for name, size in fields.items() if case.output.fields is None or name in case.output.fields
        )

    d = mesh.dimension
    bare_mesh = 8 * (d * mesh.vertices + (d + 2) * mesh.cells + (d + 1) * mesh.facets)
    fixed = bare_mesh + 28 * mesh.cells
    state = bare_mesh + 8 * d * (mesh.cells + mesh.vertices)
    frame = 0.0
    moves = numbers({"displacement": 3}) if case.mechanics else 0
    if section := case.mechanics:
        frame += 4 * (numbers(_CELL_FIELDS) * mesh.cells + moves * mesh.vertices)
        degree = _degree(case)
        motions = 3 if section.scheme == "generalised_alpha" else 2
        in_a_cell = motions * d * math.comb(d + degree + 1, d) + (d * d + 2) * math.comb(d + degree, d)
        state += 8 * in_a_cell * mesh.cells
    if fine and model:
        names = ["v", "calcium", *(["calcium_uM"] if getattr(model, "micromolar", None) else [])]
        shown = numbers(dict.fromkeys(names + [state.name for state in getattr(model, "states", ())], 1))
        frame += 4 * (shown + moves if shown else 0) * fine.vertices
        fixed += 8 * (d + 4) * fine.vertices + 4 * (d + 1) * fine.cells
        state += 8 * (len(model.initial_gates) + 9) * fine.vertices
    frames = 1 + math.ceil(case.time.end / (case.output.every or case.time.end))
    return fixed + frames * frame + 2 * state


def _degree(case: Case) -> int:
    section = case.mechanics
    return int(section is not None and (section.degree or section.element != "three_field"))


def estimate(case: Case, ranks: int, given: Counts | None = None) -> Estimate:
    """Estimate the resources of a job on `ranks` cores like this machine's. Nothing is set up or compiled.

    `given` is the result of `mesh_counts`, if that is known already.
    """
    given = given or mesh_counts(case)
    mesh = given.divided(2**case.mesh.refine)
    degree = _degree(case)
    size = 1 if mesh.dimension == 3 else 1 / 3
    held = size * mesh.cells * _CELL_BYTES
    seconds = size * mesh.cells * _SETUP_SECONDS[degree] / ranks
    fine = model = None
    if electrophysiology := case.electrophysiology:
        fine = mesh.divided(electrophysiology.edge_divisions)
        model = max(
            map(chosen_model, electrophysiology.choices()), key=lambda model: len(model.initial_gates)
        )
        held += size * (mesh.cells * _ELECTROPHYSIOLOGY_BYTES + fine.cells * _FINE_CELL_BYTES)
        held += fine.vertices * (_NODE_BYTES + _STATE_BYTES * len(model.initial_gates))
        for_a_node = size * _DIFFUSION_SECONDS + _reaction_seconds(model, electrophysiology.dt)
        if electrophysiology.model == "eikonal":
            for_a_node = _EIKONAL_SECONDS * electrophysiology.dt
        if electrophysiology.model == "bidomain":
            held += size * (mesh.cells * _BIDOMAIN_BYTES[0] + fine.vertices * _BIDOMAIN_BYTES[1])
            for_a_node += size * _BIDOMAIN_SECONDS
        seconds += (
            case.time.end
            / electrophysiology.dt
            * for_a_node
            * _slowest_share(fine.vertices, ranks, _NODES_FOR_HALF)
        )
    if section := case.mechanics:
        held += size * mesh.cells * _MECHANICS_BYTES[degree]
        for_a_cell = size * _MECHANICS_SECONDS[degree]
        seconds += (
            case.time.end / section.dt * for_a_cell * _slowest_share(mesh.cells, ranks, _CELLS_FOR_HALF)
        )

    each = _IMPORT_BYTES + (_FORM_BYTES if case.mechanics else 0) + held / ranks
    if ranks > 1:
        # A halo of one layer of cells surrounds each rank's own.
        halo = (1 + 4 * (mesh.cells / ranks) ** (-1 / mesh.dimension)) ** mesh.dimension - 1
        each += (min(halo, ranks - 1) / 2 + _EXCHANGE_SHARE) * held / ranks + _BOUNDARY_BYTES * mesh.facets
    parsing = 0 if is_read_in_parallel(case) else _IMPORT_BYTES + size * MESH_BYTES * given.cells
    largest = max(each, parsing)
    nodes = fine.vertices if fine else 0
    disk = _disk_bytes(case, mesh, fine, model)
    return Estimate(ranks, mesh.cells, nodes, largest, largest + (ranks - 1) * each, disk, seconds)


def _slowest_share(count: float, ranks: int, for_half: float) -> float:
    """Return a rank's work in cells or nodes, with its communication counted as `for_half` more of them."""
    return count / ranks + (for_half if ranks > 1 else 0)
