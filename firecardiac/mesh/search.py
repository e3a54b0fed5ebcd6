"""Nearest-neighbour searches and point location in a simplicial mesh."""

import numpy as np
from scipy.spatial import cKDTree

from firecardiac.mesh.simplices import hat_gradients, in_chunks

# The number of nearest centroids that are tried at first, and then for the points not yet located.
_TRIED = (6, 80)


def point_tree(points: np.ndarray) -> cKDTree:
    """Return SciPy's k-d tree of points of shape (n, d), with zero coordinates shifted by a negligible
    amount.

    The shift makes the tree safe to build after compiled kernels have been loaded. A library built with
    -ffast-math can make the whole process flush subnormal numbers to zero. If most points have 0 as their
    lowest coordinate, SciPy moves the median split up to the next floating-point number, which is then 0
    again, and the tree grows until memory runs out.
    """
    return cKDTree(points + 1e-200)


def containing_cells(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell that contains each point, and the point's barycentric coordinates in that cell.

    `corners` has shape (cells, d + 1, d). The chosen cell is the one with the largest minimum barycentric
    coordinate. That coordinate is negative for a point outside the mesh.
    """
    centres = corners.mean(axis=1)
    search = point_tree(centres)
    gradients = hat_gradients(corners)
    widest = np.linalg.norm(corners - centres[:, None], axis=2).max()

    def weights_in(cells: np.ndarray, at: np.ndarray) -> np.ndarray:
        return 1 / corners.shape[1] + np.einsum("...ai,...i->...a", gradients[cells], at - centres[cells])

    def best_of(count: int, among: np.ndarray) -> np.ndarray:
        def best(at: np.ndarray) -> np.ndarray:
            candidates = search.query(at, k=range(1, min(count, len(centres)) + 1))[1]
            depths = weights_in(candidates, at[:, None]).min(axis=2)
            return candidates[np.arange(len(at)), depths.argmax(axis=1)]

        return in_chunks(best, among)

    cells = best_of(_TRIED[0], points)
    is_near = np.linalg.norm(points - centres[cells], axis=1) < 2 * widest
    again = is_near & (weights_in(cells, points).min(axis=1) < -1e-9)
    cells[again] = best_of(_TRIED[1], points[again])
    return cells, weights_in(cells, points)


def farthest_points(candidates: np.ndarray, count: int) -> np.ndarray:
    """Return evenly spread points: the most central candidate, and then always the farthest one."""
    chosen = [candidates[np.linalg.norm(candidates - candidates.mean(axis=0), axis=1).argmin()]]
    while len(chosen) < count:
        chosen.append(candidates[point_tree(np.array(chosen)).query(candidates)[0].argmax()])
    return np.array(chosen)
