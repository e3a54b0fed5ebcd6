"""Self-intersections of a triangulated surface, and its intersections with rays."""

import numpy as np

from firecardiac.mesh import simplices
from firecardiac.mesh.search import point_tree

# The cosine between the normals of two neighbours that are folded onto each other to within 2°.
_FOLDED = -0.9994


def crossings(starts: np.ndarray, directions: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the t at which each line, start + t direction, passes through its triangle, or NaN if it misses.

    This is the test of Möller and Trumbore.
    """
    first, second = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    arms = starts - corners[:, 0]
    across, around = np.cross(directions, second), np.cross(arms, first)
    with np.errstate(all="ignore"):
        products = np.array([arms * across, directions * around, second * around]).sum(axis=2)
        u, v, t = products / (first * across).sum(axis=1)
        return np.where((u >= 0) & (v >= 0) & (u + v <= 1), t, np.nan)


def _pinched(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return the triangles at an edge that does not have exactly two, or whose two are folded together."""
    sides = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
    numbers = simplices.number_rows(np.sort(sides, axis=1))
    is_faulty = np.bincount(numbers)[numbers] != 2
    proper = np.flatnonzero(~is_faulty)
    one, other = proper[np.argsort(numbers[proper], kind="stable")].reshape(-1, 2).T
    normals = simplices.unit(simplices.area_vectors(points[triangles]))
    # Two patches need not have the same orientation.
    signs = np.where(sides[one, 0] == sides[other, 0], -1, 1)
    is_faulty[one] = signs * (normals[one // 3] * normals[other // 3]).sum(axis=1) < _FOLDED
    return np.unique(np.flatnonzero(is_faulty) // 3)


def _pierced(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    corners = points[triangles]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    near = point_tree(centres).query_ball_point(centres, 2 * radii)
    pairs = np.column_stack(
        [np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(list(near))]
    )
    own, other = np.vstack([pairs, pairs[:, ::-1]]).T
    found = []
    for side in range(3):
        ends = triangles[own][:, [side, side - 1]]
        is_apart = ~(ends[:, :, None] == triangles[other][:, None]).any(axis=(1, 2))
        start, stop = points[ends[is_apart].T]
        t = crossings(start, stop - start, corners[other[is_apart]])
        found += [np.array([own, other])[:, is_apart][:, (t >= 0) & (t <= 1)].ravel()]
    return np.unique(np.concatenate(found))


def faulty_triangles(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return the indices of the triangles that intersect or overlap another, so that no volume is bounded."""
    return np.union1d(_pinched(points, triangles), _pierced(points, triangles))
