"""Array operations on triangles and tetrahedra.

`cells` holds vertex numbers, in shape (cells, corners). `corners` holds positions, in shape
(cells, corners, dimension), as `points[cells]` gives them.
"""

from collections.abc import Callable
from math import factorial

import numpy as np

from firecardiac.errors import InputError

# Cells at a time, so that temporary arrays stay in the cache.
_CHUNK = 8192


def in_chunks(work: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """`work(rows)`, for work that treats each row alone, done a few thousand rows at a time."""
    starts = range(0, max(len(rows), 1), _CHUNK)
    return np.concatenate([work(rows[start : start + _CHUNK]) for start in starts])


def _row_keys(rows: np.ndarray) -> np.ndarray:
    """One integer for each row, which sorts as the rows do: its entries are the digits."""
    width = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    bound = 1
    for column in rows.T:
        if bound * width >= 2**62:
            # Another digit would overflow, so the keys so far give way to their ranks.
            keys = np.unique(keys, return_inverse=True)[1]
            bound = len(rows)
        keys *= width
        keys += column
        bound *= width
    return keys


def number_rows(rows: np.ndarray) -> np.ndarray:
    """One number for each distinct row of non-negative integers, from 0 in lexical order."""
    return np.unique(_row_keys(rows), return_inverse=True)[1]


def may_repeat(cells: np.ndarray) -> bool:
    """A quick test that is False only if no two cells have the same vertices."""
    mixers = np.random.default_rng(0).integers(2**63, size=cells.max() + 1, dtype=np.uint64)
    # A sum of one random number for each vertex is a hash that ignores their order.
    hashes = in_chunks(lambda part: mixers[part].sum(axis=1), cells)
    return bool((np.diff(np.sort(hashes)) == 0).any())


def find_rows(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each row stands in `among`, whatever the order of its entries; -1 if it does not."""
    numbers = number_rows(np.sort(np.vstack([among, rows]), axis=1))
    place = np.full(numbers.max(initial=0) + 1, -1)
    place[numbers[: len(among)]] = np.arange(len(among))
    return place[numbers[len(among) :]]


def places_in(ordered: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Where each number stands among some that are in rising order; -1 if it does not."""
    places = np.searchsorted(ordered, numbers).clip(max=len(ordered) - 1)
    return np.where(ordered[places] == numbers, places, -1)


def facets_of(cells: np.ndarray) -> np.ndarray:
    """Shape (cells, corners, corners - 1); facet i lies opposite corner i."""
    size = cells.shape[1]
    return cells[:, [[j for j in range(size) if j != i] for i in range(size)]]


def edge_vectors(corners: np.ndarray) -> np.ndarray:
    """Shape (cells, corners - 1, dimension): from each cell's first corner to its others."""
    return corners[:, 1:] - corners[:, :1]


def signed_volumes(corners: np.ndarray) -> np.ndarray:
    """det(edges) / d! for each cell: an area in 2D, and negative where the corners are left-handed."""
    edges = edge_vectors(corners)
    if edges.shape[1] == 2:
        return (edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    return np.einsum("ij,ij->i", np.cross(edges[:, 0], edges[:, 1]), edges[:, 2]) / 6


def area_vectors(corners: np.ndarray) -> np.ndarray:
    """Normal times size, for segments in 2D and triangles in 3D."""
    edges = edge_vectors(corners)
    if edges.shape[1] == 1:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def hat_gradients(corners: np.ndarray) -> np.ndarray:
    """Gradients of the barycentric coordinates, shape (cells, corners, dimension)."""
    rest = np.linalg.inv(edge_vectors(corners)).transpose(0, 2, 1)
    return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)


def barycentric(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Shape (cells, corners): the weights on each cell's corners that give its point, or one common point.

    They sum to 1, and one is negative if the point is outside.
    """
    weights = np.einsum("cij,cj->ci", hat_gradients(corners), points - corners[:, 0])
    weights[:, 0] += 1
    return weights


def cell_sizes(volumes: np.ndarray, dimension: int) -> np.ndarray:
    """The spacing of a box mesh whose cells have these volumes."""
    return (factorial(dimension) * volumes) ** (1 / dimension)


def positively_oriented(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A copy of the cells, with the first two vertices swapped wherever the volume was negative."""
    cells = cells.copy()
    inverted = in_chunks(lambda part: signed_volumes(points[part]) < 0, cells)
    cells[inverted, :2] = cells[inverted, 1::-1]
    return cells


def exterior_facets(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The facets that one cell alone has, ordered so that their normals point out, and those cells."""
    size = cells.shape[1]
    cells = np.sort(cells, axis=1)
    keys = _row_keys(facets_of(cells.astype(np.int32)).reshape(-1, size - 1))
    ordered = np.sort(keys)
    if (ordered[2:] == ordered[:-2]).any():
        raise InputError("three or more cells share a face, so they overlap. Remesh it.")

    # The keys that occur once, and then one that matches nothing, for searches that run off the end.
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
    """The vectors at length 1; a zero vector stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
