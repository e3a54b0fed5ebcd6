"""Activation times that are known beforehand."""

from dataclasses import dataclass

import numpy as np

from firecardiac.electrophysiology.grid import Grid
from firecardiac.errors import InputError
from firecardiac.geometry.landmarks import span
from firecardiac.geometry.point_tree import point_tree

# A point may be this far from its node, in mm, beyond the mesh's own spacing.
_FARTHEST = 2.0


def _interpolated(grid: Grid, at_vertices: np.ndarray, is_given: np.ndarray) -> np.ndarray:
    """At the owned nodes that lie between given vertices, and NaN at the others."""
    times = grid.at_nodes(np.where(is_given, at_vertices, 0))
    return np.where(grid.at_nodes(is_given.astype(float)) > 1 - 1e-9, times, np.nan)


@dataclass(frozen=True, eq=False)
class GivenTimes:
    """`times` in ms after `start`, and again after every `period`. NaN, or a negative time, is not given.

    There is one for each vertex of the MeshData, or else for each of `points`, in mm. A node takes the time
    of the nearest among the points to which it is itself the nearest node. Times at vertices, or at points
    that lie on them, are interpolated in between.
    """

    times: np.ndarray
    points: np.ndarray | None = None
    start: float = 0.0
    period: float | None = None

    def at_nodes(self, grid: Grid) -> np.ndarray:
        """The time at each owned node, or NaN. Every rank must call it."""
        is_given = np.isfinite(self.times) & (self.times >= 0)
        if not grid.comm.allreduce(int(is_given.any())):
            raise InputError("holds no time that is a number and not negative.")
        if self.points is None:
            return _interpolated(grid, self.times, is_given)

        points = self.points[is_given]
        nodes, distances, spacings = grid.nearest_nodes(points)
        if (misses := distances > spacings + _FARTHEST).any():
            raise InputError(
                f"{np.count_nonzero(misses)} of its {len(points)} points miss the tissue, such as "
                f"{points[misses][0].round(2).tolist()} mm. Check their unit. {span(grid.domain.given)}"
            )
        nearest_last = np.argsort(-distances, kind="stable")
        chosen = nearest_last[nodes[nearest_last] >= 0]
        gaps, closest = point_tree(points).query(grid.domain.given.points)
        times = _interpolated(grid, self.times[is_given][closest], gaps < spacings[closest] / 2)
        times[nodes[chosen]] = self.times[is_given][chosen]
        return times
