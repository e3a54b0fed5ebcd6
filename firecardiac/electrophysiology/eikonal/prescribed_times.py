"""Activation times that are known beforehand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firecardiac.anatomy.landmarks import span
from firecardiac.electrophysiology.fine_mesh import FineMesh
from firecardiac.errors import InputError
from firecardiac.mesh.search import point_tree

# A point may be this far from its node, in mm, beyond the mesh's own spacing.
_FARTHEST = 2.0
# The part of a map's points that may miss the tissue. More suggests another unit or frame.
_MOST_MISSING = 0.1
# No activation comes this many ms before its reference. Mapping systems mark a point without a time so.
_EARLIEST = -999.0


def without_marks(times: np.ndarray, missing: Sequence[float] | None = None) -> np.ndarray:
    """With NaN for the values that are `missing`.

    By default those are any of −999 or less, and −1 or −99 if no other time is negative.
    """
    times = np.where(np.isfinite(times), times, np.nan)
    if missing is None:
        times[times <= _EARLIEST] = np.nan
        negative = set(times[times < 0].tolist())
        missing = list(negative) if negative <= {-1, -99} else []
    return np.where(np.isin(times, missing), np.nan, times)


def _interpolated(grid: FineMesh, at_vertices: np.ndarray, is_given: np.ndarray) -> np.ndarray:
    """At the owned nodes that lie between given vertices, and NaN at the others."""
    times = grid.at_nodes(np.where(is_given, at_vertices, 0))
    return np.where(grid.at_nodes(is_given.astype(float)) > 1 - 1e-9, times, np.nan)


@dataclass(frozen=True, eq=False)
class PrescribedTimes:
    """`times` in ms after `start`, and again after every `period`. They may be negative.

    NaN is not given, and nor are the `missing` values, as `without_marks` has them.

    There is one for each vertex of the MeshData, or else for each of `points`, in mm. A node takes the time
    of the nearest among the points to which it is itself the nearest node. Times at vertices, or at points
    that lie on them, are interpolated in between.
    """

    times: np.ndarray
    points: np.ndarray | None = None
    start: float = 0.0
    period: float | None = None
    missing: Sequence[float] | None = None

    def at_nodes(self, grid: FineMesh, dropped: dict[str, int] | None = None) -> np.ndarray:
        """The time at each owned node, or NaN. Every rank must call it.

        `dropped` gets the numbers of points that are `outside` the tissue, and that are `crowded` out of a
        node.
        """
        known = without_marks(self.times, self.missing)
        is_given = np.isfinite(known)
        if not grid.comm.allreduce(int(is_given.any())):
            raise InputError("holds no time that is a number. −1 marks a point that has none.")
        if self.points is None:
            return _interpolated(grid, known, is_given)

        points = self.points[is_given]
        nodes, distances, spacings = grid.nearest_nodes(points)
        misses = distances > spacings + _FARTHEST
        if misses.mean() > _MOST_MISSING:
            raise InputError(
                f"{np.count_nonzero(misses)} of its {len(points)} points miss the tissue, such as "
                f"{points[misses][0].round(2).tolist()} mm. Check their unit. {span(grid.domain.given)}"
            )
        # Among equally near points the earliest comes last, so that the order of the rows does not matter.
        order = np.lexsort((-known[is_given], -distances))
        order = order[~misses[order]]
        values, points, nodes, spacings = (own[order] for own in (known[is_given], points, nodes, spacings))
        gaps, closest = point_tree(points).query(grid.domain.given.points)
        times = _interpolated(grid, values[closest], gaps < spacings[closest] / 2)
        times[nodes[nodes >= 0]] = values[nodes >= 0]
        if dropped is not None:
            dropped["outside"] = int(misses.sum())
            dropped["crowded"] = len(points) - grid.comm.allreduce(len(np.unique(nodes[nodes >= 0])))
        return times
