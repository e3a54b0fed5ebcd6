"""Find the cells that many points lie in.

A search tree of points that is safe to build once compiled kernels have been loaded.
"""

import numpy as np
from scipy.spatial import cKDTree

from firecardiac.mesh.simplices import hat_gradients, in_chunks

# How many of the nearest centres are tried, at first and for points that are in none of those cells.
_TRIED = (6, 80)


def point_tree(points: np.ndarray) -> cKDTree:
    """SciPy's k-d tree of points of shape (n, d), with every 0 among them raised by a negligible amount.

    Loading a library that was built with -ffast-math can make the whole process take subnormal numbers for
    zero. Where most points have 0 as their lowest coordinate, a cut at the median is moved up to the next
    number, which is then 0 again, and the tree grows until memory runs out.
    """
    return cKDTree(points + 1e-200)


def containing_cells(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the cell that it is deepest in, and its weights on that cell's corners.

    `corners` has shape (cells, d + 1, d). A point that is outside them all has a negative weight.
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
