"""Global sums, percentiles and numberings over a mesh that may be partitioned.

For a local mesh, the reductions are collective.
"""

import numpy as np

from firecardiac.core.distributed_arrays import RankExchange
from firecardiac.mesh import simplices
from firecardiac.mesh.meshdata import Label, MeshData

# The number of rows that each rank samples to balance the parallel sort.
_SAMPLES = 64


def global_any(mesh: MeshData, truths: np.ndarray | bool) -> bool:
    """Return whether any value is true on any rank."""
    return any(mesh.from_all(bool(np.any(truths))))


def global_sum(mesh: MeshData, values: np.ndarray) -> np.ndarray:
    """Return the sum over the whole mesh of values that have a row for each cell of `mesh`."""
    return np.sum(mesh.from_all(values[mesh.counted].sum(axis=0)), axis=0)


def around_vertices(mesh: MeshData, at_corners: np.ndarray) -> np.ndarray:
    """Return, at each vertex, the sum over its adjacent cells of values of shape (cells, corners or 1)."""
    cells = mesh.cells[mesh.counted]
    values = np.broadcast_to(at_corners[mesh.counted], cells.shape)
    return mesh.at_shared_vertices(np.bincount(cells.ravel(), values.ravel(), len(mesh.points)))


def on_boundary(mesh: MeshData, label: Label) -> np.ndarray:
    """Return a Boolean mask of the vertices on a boundary, even where the facets belong to another rank."""
    skin = mesh.skin
    return np.isin(mesh.vertex_numbers, mesh.skin_vertices[skin.facets[skin.on(label)]])


def home_corners(mesh: MeshData) -> np.ndarray:
    """Return each vertex's index in `cells.ravel()`, within the last cell that contains it.

    Exactly one rank owns that cell, so this assigns each vertex to one rank.
    """
    home = np.empty(len(mesh.points), dtype=int)
    home[mesh.cells.ravel()] = np.arange(mesh.cells.size)
    return home


def global_unique(mesh: MeshData, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct rows or values on all ranks, and the index of each local row among them.

    Every rank receives all the distinct rows, so there should be few.
    """
    own, places = np.unique(rows, axis=0, return_inverse=True)
    every, own_places = np.unique(np.concatenate([own, *mesh.from_all(own)]), axis=0, return_inverse=True)
    return every, own_places.ravel()[places.ravel()]


def global_percentile(mesh: MeshData, values: np.ndarray, percent: float) -> float:
    """Return NumPy's percentile of all ranks' values together. Pass only the `counted` cells' values."""
    if mesh.comm is None:
        return float(np.percentile(values, percent))
    ordered = np.sort(values, axis=None)
    place = percent / 100 * (sum(mesh.from_all(len(ordered))) - 1)
    below, above = (
        _order_statistic(mesh, ordered, int(index)) for index in (np.floor(place), np.ceil(place))
    )
    return below + (above - below) * (place % 1)


def _order_statistic(mesh: MeshData, ordered: np.ndarray, index: int) -> float:
    """Return the value that would have this index if all ranks' values were sorted together."""
    while True:
        # The weighted median of the ranks' medians is a pivot that eliminates a quarter of the values.
        medians = sorted(
            mesh.from_all((ordered[len(ordered) // 2] if len(ordered) else np.inf, len(ordered)))
        )
        counts = np.cumsum([count for _, count in medians])
        pivot = medians[np.searchsorted(counts, counts[-1] / 2)][0]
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
    """Return the global number of each row of vertices, as `number_rows` would give it, and the global count.

    The rows must be distinct and in lexicographic order, and every row must be present on some rank.
    """
    comm = mesh.comm
    if comm is None:
        return np.arange(len(rows)), len(rows)
    rows = mesh.vertex_numbers[rows]
    samples = np.sort(comm.allgather(rows[np.linspace(0, len(rows) - 1, _SAMPLES).astype(int), 0]), axis=None)
    exchange = RankExchange(comm, np.searchsorted(samples[_SAMPLES::_SAMPLES], rows[:, 0]))
    numbers = simplices.number_rows(exchange.out(rows))
    count = int(numbers.max(initial=-1)) + 1
    return exchange.back(numbers + (comm.exscan(count) or 0)), comm.allreduce(count)
