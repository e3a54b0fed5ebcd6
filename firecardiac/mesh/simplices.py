"""Array operations on triangles and tetrahedra.

`cells` holds vertex numbers, in shape (cells, corners). `corners` holds positions, in shape
(cells, corners, dimension), as `points[cells]` gives them.
"""

from collections.abc import Callable
from math import factorial

import numpy as np

from firecardiac.errors import InputError

# The number of rows processed at a time, so that temporary arrays stay in the cache.
_CHUNK = 8192


def in_chunks(work: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Return `work(rows)`, computed a few thousand rows at a time. `work` must treat rows independently."""
    starts = range(0, max(len(rows), 1), _CHUNK)
    return np.concatenate([work(rows[start : start + _CHUNK]) for start in starts])


def _row_keys(rows: np.ndarray) -> np.ndarray:
    """Encode each row as one integer, with its entries as digits, so that keys sort as the rows do."""
    width = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    bound = 1
    for column in rows.T:
        if bound * width >= 2**62:
            # Another digit would overflow, so replace the keys by their positions in sorted order.
            keys = np.unique(keys, return_inverse=True)[1]
            bound = len(rows)
        keys *= width
        keys += column
        bound *= width
    return keys


def number_rows(rows: np.ndarray) -> np.ndarray:
    """Number rows of non-negative integers from 0 in lexicographic order. Equal rows share a number."""
    return np.unique(_row_keys(rows), return_inverse=True)[1]


def may_repeat(cells: np.ndarray) -> bool:
    """Test quickly for duplicate cells. False guarantees that no two cells have the same vertices."""
    mixers = np.random.default_rng(0).integers(2**63, size=cells.max() + 1, dtype=np.uint64)
    # A sum of one random number for each vertex is a hash that ignores their order.
    hashes = in_chunks(lambda part: mixers[part].sum(axis=1), cells)
    return bool((np.diff(np.sort(hashes)) == 0).any())


def find_rows(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the index of each row in `among`, ignoring the order within a row, or -1 if it is absent."""
    numbers = number_rows(np.sort(np.vstack([among, rows]), axis=1))
    place = np.full(numbers.max(initial=0) + 1, -1)
    place[numbers[: len(among)]] = np.arange(len(among))
    return place[numbers[len(among) :]]


def places_in(ordered: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return the index of each number in the sorted array `ordered`, or -1 if it is absent."""
    places = np.searchsorted(ordered, numbers).clip(max=len(ordered) - 1)
    return np.where(ordered[places] == numbers, places, -1)


def facets_of(cells: np.ndarray) -> np.ndarray:
    """Return each cell's facets, of shape (cells, corners, corners - 1). Facet i is opposite corner i."""
    size = cells.shape[1]
    return cells[:, [[j for j in range(size) if j != i] for i in range(size)]]


def edge_vectors(corners: np.ndarray) -> np.ndarray:
    """Return the vectors from each cell's first corner to its others, of shape (cells, corners - 1, d)."""
    return corners[:, 1:] - corners[:, :1]


def signed_volumes(corners: np.ndarray) -> np.ndarray:
    """Return each cell's volume det(edges) / d!, or area in 2D. It is negative for an inverted cell."""
    edges = edge_vectors(corners)
    if edges.shape[1] == 2:
        return (edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    return np.einsum("ij,ij->i", np.cross(edges[:, 0], edges[:, 1]), edges[:, 2]) / 6


def area_vectors(corners: np.ndarray) -> np.ndarray:
    """Return the unit normal times the length of segments in 2D, or times the area of triangles in 3D."""
    edges = edge_vectors(corners)
    if edges.shape[1] == 1:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def hat_gradients(corners: np.ndarray) -> np.ndarray:
    """Return the gradients of the barycentric coordinates, of shape (cells, corners, dimension)."""
    rest = np.linalg.inv(edge_vectors(corners)).transpose(0, 2, 1)
    return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)


def barycentric(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of a point in each cell, of shape (cells, corners).

    `points` has one point for each cell, or is a single point. The coordinates sum to 1, and at least one is
    negative if the point is outside the cell.
    """
    weights = np.einsum("cij,cj->ci", hat_gradients(corners), points - corners[:, 0])
    weights[:, 0] += 1
    return weights


def cell_sizes(volumes: np.ndarray, dimension: int) -> np.ndarray:
    """Return the cell size h = (d! V)^(1/d), which is the spacing of a box mesh with cell volumes V."""
    return (factorial(dimension) * volumes) ** (1 / dimension)


def positively_oriented(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return a copy of the cells, with the first two vertices swapped wherever the volume was negative."""
    cells = cells.copy()
    inverted = in_chunks(lambda part: signed_volumes(points[part]) < 0, cells)
    cells[inverted, :2] = cells[inverted, 1::-1]
    return cells


def exterior_facets(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the boundary facets, ordered for an outward normal, and the cell that each belongs to."""
    size = cells.shape[1]
    cells = np.sort(cells, axis=1)
    keys = _row_keys(facets_of(cells.astype(np.int32)).reshape(-1, size - 1))
    ordered = np.sort(keys)
    if (ordered[2:] == ordered[:-2]).any():
        raise InputError("three or more cells share a face, so they overlap. Remesh it.")

    # The keys that occur once, followed by a sentinel for searches that run off the end.
    differs = np.concatenate([[True], ordered[1:] != ordered[:-1], [True]])
    single = np.append(ordered[differs[1:] & differs[:-1]], -1)
    alone = np.flatnonzero(in_chunks(lambda part: single[np.searchsorted(single[:-1], part)] == part, keys))
    owners, sides = np.divmod(alone, size)
    facets = facets_of(cells[owners])[np.arange(len(alone)), sides]

    opposite = points[cells.ravel()[alone]]
    inward = np.einsum("ij,ij->i", area_vectors(points[facets]), opposite - points[facets[:, 0]]) > 0
    facets[inward] = facets[inward, ::-1]
    return facets, owners


def unit(vectors: np.ndarray) -> np.ndarray:
    """Normalise vectors along the last axis. A zero vector stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
