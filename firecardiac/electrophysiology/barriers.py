"""Scar that stands between a Purkinje junction and the muscle within its radius."""

import numpy as np

from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.grid import Grid
from firecardiac.geometry.point_tree import point_tree
from firecardiac.geometry.simplices import hat_gradients

# Tissue with less than this part of the conductivity at a junction is ten times slower, and shields.
_SHIELDING = 0.01


class Barriers:
    """The cells near some `centres` that conduct far worse than the best. Every rank has them all."""

    def __init__(self, grid: Grid, conductivity: Conductivity, centres: np.ndarray, radius: float) -> None:
        domain = grid.domain
        D0 = np.broadcast_to(conductivity.D0, len(domain.data.cells))[domain.owned_cells]
        self.at_nodes = grid.nodal_means(D0)
        corners = domain.given.points[grid.subdivision.corners[domain.owned_cells]]
        if conductivity.cut_cells:
            cut = conductivity.cut_cells.owned(domain)
            children = grid.lattice.points[grid.lattice.cells] @ corners[cut.cells, None]
            corners = np.concatenate([corners, children.reshape(-1, *corners.shape[1:])])
            D0 = np.append(D0, D0[cut.cells, None] * cut.at_rest)
        is_poor = np.less(D0, _SHIELDING * max(grid.comm.allgather(D0.max(initial=0))))
        corners, D0 = corners[is_poor], D0[is_poor]
        sizes = np.linalg.norm(corners - corners[:, :1], axis=2).max(axis=1)
        is_near = point_tree(centres).query(corners[:, 0])[0] <= radius + sizes
        own = (corners[is_near], D0[is_near], sizes[is_near])
        self._corners, self._D0, self._sizes = map(np.concatenate, zip(*grid.comm.allgather(own)))

    def hide(self, origin: np.ndarray, D0: float, points: np.ndarray) -> np.ndarray:
        """Which points lie in or behind a barrier, as seen from an origin whose tissue has this D0."""
        reach = np.linalg.norm(points - origin, axis=1).max(initial=0)
        is_near = np.linalg.norm(self._corners[:, 0] - origin, axis=1) <= reach + self._sizes
        corners = self._corners[is_near & (self._D0 <= _SHIELDING * D0)]
        if not len(corners):
            return np.zeros(len(points), dtype=bool)
        # Along each line, the barycentric coordinates in each cell are start + t slope, for t from 0 to 1.
        gradients = hat_gradients(corners)
        start = (
            np.einsum("cij,cj->ci", gradients, origin - corners[:, 0]) + np.eye(corners.shape[1])[0] + 1e-9
        )
        slope = np.einsum("cij,pj->pci", gradients, points - origin)
        zero = -start / np.where(np.abs(slope) < 1e-12, 1e-12, slope)
        enters = np.where(slope > -1e-12, zero, 0).max(axis=2).clip(0)
        leaves = np.where(slope <= -1e-12, zero, 1).min(axis=2).clip(max=1)
        return (leaves - enters > 1e-6).any(axis=1)
