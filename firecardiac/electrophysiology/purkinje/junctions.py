"""Purkinje-muscle junctions, which couple the Purkinje network to the myocardium in both directions.

Scar shields the myocardium behind it from a junction, even within that junction's radius.
"""

import numpy as np

from firecardiac.anatomy.landmarks import span
from firecardiac.core.state import Variable, attribute
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.fine_mesh import FineMesh
from firecardiac.electrophysiology.purkinje.network import PurkinjeActivation, PurkinjeNetwork
from firecardiac.electrophysiology.stimulus import Currents, Stimulus
from firecardiac.errors import InputError
from firecardiac.mesh.search import point_tree
from firecardiac.mesh.simplices import hat_gradients

# Tissue below this fraction of a junction's conductivity is ten times slower, and acts as a barrier.
_SHIELDING = 0.01

# The potential v to which a junction's stimulus raises the myocardium.
_CEILING = 1.0
# The duration of that stimulus, in ms.
_DURATION = 2.0
# A junction has failed to capture if the myocardium has not activated within this time, in ms.
_LATENCY = 10.0
# The minimum interval between exchanges, in ms. With shorter junction delays, a firing may be found this much
# late.
SHORTEST_FORESIGHT = 0.1


class Barriers:
    """The mesh cells near some `centres` whose conductivity is far below the maximum, such as scar.

    Every rank holds all of them.
    """

    def __init__(
        self, grid: FineMesh, conductivity: Conductivity, centres: np.ndarray, radius: float
    ) -> None:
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
        """Return a mask of the points in or behind a barrier, as seen from an origin in tissue with
        this D0.
        """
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


class Junctions:
    """The Purkinje-muscle junctions of a tissue.

    Each junction stimulates its nearest node, and all nodes within its radius that scar does not hide from
    that node. The activation of the nearest node also drives retrograde conduction.

    Attributes:
        nodes: The junction nodes of the network that touch the tissue.
        muscle: For each of those, the owned nodes of the fine mesh that it stimulates.
        foresight: The minimum time for an impulse to enter the network and leave it again, in ms. Network
            and myocardium can be advanced in turn over such intervals with no splitting error.
    """

    def __init__(
        self, grid: FineMesh, purkinje: PurkinjeNetwork, conductivity: Conductivity | None = None
    ) -> None:
        tree = purkinje.tree
        self.purkinje = purkinje
        self.impulses = PurkinjeActivation(purkinje)
        self.foresight = max(purkinje.anterograde + purkinje.retrograde, SHORTEST_FORESIGHT)
        self._comm = grid.comm
        if not len(tree.junctions):
            raise InputError("the network reaches no muscle: it has no free end, and no marked junction.")
        points = tree.points[tree.junctions]
        nearest, distances, spacings = grid.nearest_nodes(points)
        touches = distances <= purkinje.radius + spacings
        if not touches.any():
            raise InputError(
                f"the network reaches no muscle: its nearest junction is {distances.min():.3g} mm away. "
                f"Check its unit and its place. {span(grid.domain.given)}"
            )
        self.nodes = tree.junctions[touches]
        self._nearest = nearest[touches]
        balls = point_tree(grid.given_points).query_ball_point(points[touches], purkinje.radius)
        if conductivity and np.ndim(conductivity.D0):
            reach = purkinje.radius + 2 * distances[touches].max()
            balls = self._in_sight(grid, Barriers(grid, conductivity, points[touches], reach), balls)
        self.muscle = [
            np.unique([*ball, node] if node >= 0 else ball).astype(int)
            for ball, node in zip(balls, self._nearest)
        ]

    def _in_sight(self, grid: FineMesh, barriers: Barriers, balls: np.ndarray) -> list[np.ndarray]:
        points = grid.given_points
        origins = np.column_stack([self._heard(coordinates) for coordinates in points.T])
        nodes = [np.array(ball, dtype=int) for ball in balls]
        return [
            own[~barriers.hide(origin, D0, points[own])]
            for own, origin, D0 in zip(nodes, origins, self._heard(barriers.at_nodes))
        ]

    def _heard(self, activations: np.ndarray) -> np.ndarray:
        """Return a nodal field's value at the node nearest to each junction, on every rank."""
        return self._comm.allreduce(np.where(self._nearest >= 0, activations[self._nearest], 0))

    def conduct(self, start: float, end: float, activations: np.ndarray) -> None:
        """Compute all `firings` up to `end`, given each node's last activation time up to `start`, or NaN."""
        self.impulses.offer(self.nodes, self._heard(activations) + self.purkinje.retrograde)
        self.impulses.advance(start - self.purkinje.anterograde, end - self.purkinje.anterograde)

    @property
    def firings(self) -> np.ndarray:
        """The time at which each junction last stimulated the myocardium, in ms, or −∞."""
        return self.impulses.last[self.nodes] + self.purkinje.anterograde

    def currents(self, start: float) -> Currents:
        """Return a stimulus and its nodes for each of the `firings` that has not ended by `start` (ms)."""
        firings = self.firings
        return [
            (Stimulus(start=firings[index], duration=_DURATION, ceiling=_CEILING), self.muscle[index])
            for index in np.flatnonzero(firings > start - _DURATION)
        ]

    def failures(self, activations: np.ndarray, now: float) -> int:
        """Count the junctions that fired without capture, given the nodes' first activation times in ms."""
        deadlines = self.impulses.first[self.nodes] + self.purkinje.anterograde + _LATENCY
        is_due = np.isfinite(deadlines) & (deadlines <= now)
        return int(np.count_nonzero(is_due & ~(self._heard(activations) <= deadlines)))

    def variables(self) -> list[Variable]:
        """Return the variables for the first, last and pending activation times of the network's nodes."""
        return [attribute("purkinje", self.impulses, name, "ms") for name in ("first", "last", "pending")]
