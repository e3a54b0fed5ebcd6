"""Prescribed activation times, such as those of an electroanatomical map."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firecardiac.anatomy.landmarks import span
from firecardiac.electrophysiology.fine_mesh import FineMesh
from firecardiac.errors import InputError
from firecardiac.mesh.search import point_tree

# A point may be this far from its node, in mm, beyond the mesh's own spacing.
_FARTHEST = 2.0
# The fraction of a map's points that may lie outside the tissue. More suggests a wrong unit or frame.
_MAX_OUTSIDE = 0.1
# Times at or below this, in ms, are not real. Mapping systems use them to mark points that have no time.
_EARLIEST = -999.0


def missing_to_nan(times: np.ndarray, missing: Sequence[float] | None = None) -> np.ndarray:
    """Return the times with NaN in place of the values that mark `missing` data.

    By default those are any value of −999 or less, and −1 or −99 if no other time is negative.
    """
    times = np.where(np.isfinite(times), times, np.nan)
    if missing is None:
        times[times <= _EARLIEST] = np.nan
        negative = set(times[times < 0].tolist())
        missing = list(negative) if negative <= {-1, -99} else []
    return np.where(np.isin(times, missing), np.nan, times)


def _interpolated(grid: FineMesh, at_vertices: np.ndarray, is_given: np.ndarray) -> np.ndarray:
    """Interpolate times to the owned nodes that lie between given vertices. The other nodes get NaN."""
    times = grid.at_nodes(np.where(is_given, at_vertices, 0))
    return np.where(grid.at_nodes(is_given.astype(float)) > 1 - 1e-9, times, np.nan)


@dataclass(frozen=True, eq=False)
class PrescribedTimes:
    """Prescribed activation times, at the vertices of the mesh or at scattered points.

    Each point is assigned to its nearest node, and a node with several points takes the time of the closest.
    Times at vertices, or at points that lie on vertices, are interpolated to the nodes between them.

    Attributes:
        times: The activation times in ms after `start`, for each of `points` or else for each vertex of the
            MeshData. They may be negative. NaN means that no time is prescribed.
        points: Shape (points, d): the positions at which the times are given, in mm.
        start: The origin of the times, in ms.
        period: The interval at which the activation repeats, in ms, or None for a single beat.
        missing: Other values that mean that no time is prescribed. `without_marks` describes the default.
    """

    times: np.ndarray
    points: np.ndarray | None = None
    start: float = 0.0
    period: float | None = None
    missing: Sequence[float] | None = None

    def at_nodes(self, grid: FineMesh, dropped: dict[str, int] | None = None) -> np.ndarray:
        """Return the prescribed time at each owned node in ms, or NaN where there is none. Collective.

        Args:
            grid: The fine mesh.
            dropped: A dictionary that receives the numbers of unused points: "outside" for those outside the
                tissue, and "crowded" for those whose node has a closer point.

        Raises:
            InputError: If there is no valid time, or more than 10% of the points are outside the tissue.
        """
        known = missing_to_nan(self.times, self.missing)
        is_given = np.isfinite(known)
        if not grid.comm.allreduce(int(is_given.any())):
            raise InputError("holds no time that is a number. −1 marks a point that has none.")
        if self.points is None:
            return _interpolated(grid, known, is_given)

        points = self.points[is_given]
        nodes, distances, spacings = grid.nearest_nodes(points)
        is_outside = distances > spacings + _FARTHEST
        if is_outside.mean() > _MAX_OUTSIDE:
            raise InputError(
                f"{np.count_nonzero(is_outside)} of its {len(points)} points miss the tissue, such as "
                f"{points[is_outside][0].round(2).tolist()} mm. Check their unit. {span(grid.domain.given)}"
            )
        # Among equally near points the earliest comes last, so that the order of the rows does not matter.
        order = np.lexsort((-known[is_given], -distances))
        order = order[~is_outside[order]]
        values, points, nodes, spacings = (own[order] for own in (known[is_given], points, nodes, spacings))
        gaps, closest = point_tree(points).query(grid.domain.given.points)
        times = _interpolated(grid, values[closest], gaps < spacings[closest] / 2)
        times[nodes[nodes >= 0]] = values[nodes >= 0]
        if dropped is not None:
            dropped["outside"] = int(is_outside.sum())
            dropped["crowded"] = len(points) - grid.comm.allreduce(len(np.unique(nodes[nodes >= 0])))
        return times
