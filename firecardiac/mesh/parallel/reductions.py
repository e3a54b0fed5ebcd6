"""Sums, percentiles and numberings over a whole mesh, of which this rank may have only a piece.

For a piece, every rank must make each call.
"""

import numpy as np

from firecardiac.core.distributed_arrays import RankExchange
from firecardiac.mesh import simplices
from firecardiac.mesh.meshdata import Label, MeshData

# How many of its rows each rank offers, to share the sorting evenly.
_SAMPLES = 64


def global_any(mesh: MeshData, truths: np.ndarray | bool) -> bool:
    """Whether any value is true, on any rank."""
    return any(mesh.from_all(bool(np.any(truths))))


def global_sum(mesh: MeshData, values: np.ndarray) -> np.ndarray:
    """The sum over all cells, of values with a row for each of the mesh's."""
    return np.sum(mesh.from_all(values[mesh.counted].sum(axis=0)), axis=0)


def around_vertices(mesh: MeshData, at_corners: np.ndarray) -> np.ndarray:
    """Shape (vertices,): the sum over the cells around each, of values shaped (cells, corners or 1)."""
    cells = mesh.cells[mesh.counted]
    values = np.broadcast_to(at_corners[mesh.counted], cells.shape)
    return mesh.at_shared_vertices(np.bincount(cells.ravel(), values.ravel(), len(mesh.points)))


def on_boundary(mesh: MeshData, label: Label) -> np.ndarray:
    """Shape (vertices,): True for those on a boundary, even where its facets are another rank's."""
    skin = mesh.skin
    return np.isin(mesh.vertex_numbers, mesh.skin_vertices[skin.facets[skin.on(label)]])


def home_corners(mesh: MeshData) -> np.ndarray:
    """For each vertex, its place in `cells.ravel()` in the last cell that has it. One rank owns that cell."""
    home = np.empty(len(mesh.points), dtype=int)
    home[mesh.cells.ravel()] = np.arange(mesh.cells.size)
    return home


def global_unique(mesh: MeshData, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The few different rows or values that there are on all ranks, sorted; and which each of these is."""
    own, places = np.unique(rows, axis=0, return_inverse=True)
    every, own_places = np.unique(np.concatenate([own, *mesh.from_all(own)]), axis=0, return_inverse=True)
    return every, own_places.ravel()[places.ravel()]


def global_percentile(mesh: MeshData, values: np.ndarray, percent: float) -> float:
    """NumPy's percentile of every rank's values together. Give those of the `counted` cells."""
    if mesh.comm is None:
        return float(np.percentile(values, percent))
    ordered = np.sort(values, axis=None)
    place = percent / 100 * (sum(mesh.from_all(len(ordered))) - 1)
    below, above = (_in_place(mesh, ordered, int(index)) for index in (np.floor(place), np.ceil(place)))
    return below + (above - below) * (place % 1)


def _in_place(mesh: MeshData, ordered: np.ndarray, index: int) -> float:
    """The value that would have this index if all ranks' values were sorted together."""
    while True:
        # The ranks' medians, weighed by their counts, give a pivot that rules out a quarter of what is left.
        offers = sorted(mesh.from_all((ordered[len(ordered) // 2] if len(ordered) else np.inf, len(ordered))))
        counts = np.cumsum([count for _, count in offers])
        pivot = offers[np.searchsorted(counts, counts[-1] / 2)][0]
        ends = [np.searchsorted(ordered, pivot, side="left"), np.searchsorted(ordered, pivot, side="right")]
        lower, not_higher = np.sum(mesh.from_all(ends), axis=0)
        if lower <= index < not_higher:
            return float(pivot)
        if index < lower:
            ordered = ordered[: ends[0]]
        else:
            ordered = ordered[ends[1] :]
            index -= not_higher


def global_numbering(mesh: MeshData, rows: np.ndarray) -> tuple[np.ndarray, int]:
    """The numbers that `number_rows` gives these rows of vertices in the whole mesh, and how many there are.

    The rows are distinct and in lexical order, and all ranks together have every row.
    """
    comm = mesh.comm
    if comm is None:
        return np.arange(len(rows)), len(rows)
    rows = mesh.vertex_numbers[rows]
    samples = np.sort(comm.allgather(rows[np.linspace(0, len(rows) - 1, _SAMPLES).astype(int), 0]), axis=None)
    trip = RankExchange(comm, np.searchsorted(samples[_SAMPLES::_SAMPLES], rows[:, 0]))
    numbers = simplices.number_rows(trip.out(rows))
    count = int(numbers.max(initial=-1)) + 1
    return trip.back(numbers + (comm.exscan(count) or 0)), comm.allreduce(count)
