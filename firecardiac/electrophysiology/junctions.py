"""Where a Purkinje tree meets the muscle."""

import numpy as np

from firecardiac.conduction.network import Impulses, Purkinje
from firecardiac.electrophysiology.barriers import Barriers
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.grid import Grid
from firecardiac.electrophysiology.stimulus import Currents, Stimulus
from firecardiac.errors import InputError
from firecardiac.geometry.landmarks import span
from firecardiac.geometry.point_tree import point_tree
from firecardiac.state import Variable, attribute

# A junction holds its muscle at this potential or above, for this many ms.
_CEILING = 1.0
_DURATION = 2.0
# The muscle should have fired within this many ms of its junction.
_LATENCY = 10.0
# In ms. With shorter delays than this, a firing may be known that much too late.
SHORTEST_FORESIGHT = 0.1


class Junctions:
    """Each fires the nodes within its radius, and at least the nearest. It listens to that nearest one.

    It does not fire those that scar hides from that node.

    An impulse cannot go into the tree and come out again in less than `foresight` ms. So the two can take
    turns over such intervals, with no error.

    Attributes:
        nodes: the tree's junctions that touch the tissue.
        muscle: for each of them, this rank's nodes that it fires.
    """

    def __init__(self, grid: Grid, purkinje: Purkinje, conductivity: Conductivity | None = None) -> None:
        tree = purkinje.tree
        self.purkinje = purkinje
        self.impulses = Impulses(purkinje)
        self.foresight = max(purkinje.anterograde + purkinje.retrograde, SHORTEST_FORESIGHT)
        self._comm = grid.comm
        if not len(tree.junctions):
            raise InputError("the tree reaches no muscle: it has no free end, and no marked junction.")
        points = tree.points[tree.junctions]
        nearest, distances, spacings = grid.nearest_nodes(points)
        touches = distances <= purkinje.radius + spacings
        if not touches.any():
            raise InputError(
                f"the tree reaches no muscle: its nearest junction is {distances.min():.3g} mm away. "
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

    def _in_sight(self, grid: Grid, barriers: Barriers, balls: np.ndarray) -> list[np.ndarray]:
        points = grid.given_points
        origins = np.column_stack([self._heard(coordinates) for coordinates in points.T])
        nodes = [np.array(ball, dtype=int) for ball in balls]
        return [
            own[~barriers.hide(origin, D0, points[own])]
            for own, origin, D0 in zip(nodes, origins, self._heard(barriers.at_nodes))
        ]

    def _heard(self, activations: np.ndarray) -> np.ndarray:
        """A value for each junction on every rank, from one for each owned node."""
        return self._comm.allreduce(np.where(self._nearest >= 0, activations[self._nearest], 0))

    def conduct(self, start: float, end: float, activations: np.ndarray) -> None:
        """Find all `firings` up to `end`, given the muscle's last activations up to `start`, or NaN."""
        self.impulses.offer(self.nodes, self._heard(activations) + self.purkinje.retrograde)
        self.impulses.advance(start - self.purkinje.anterograde, end - self.purkinje.anterograde)

    @property
    def firings(self) -> np.ndarray:
        """When each junction last fired its muscle, in ms; or −∞."""
        return self.impulses.last[self.nodes] + self.purkinje.anterograde

    def currents(self, start: float) -> Currents:
        """A stimulus for each of the `firings` that is not over by a time."""
        firings = self.firings
        return [
            (Stimulus(start=firings[index], duration=_DURATION, ceiling=_CEILING), self.muscle[index])
            for index in np.flatnonzero(firings > start - _DURATION)
        ]

    def failures(self, activations: np.ndarray, now: float) -> int:
        """How many junctions have fired in vain, to judge by the muscle's first activations."""
        deadlines = self.impulses.first[self.nodes] + self.purkinje.anterograde + _LATENCY
        is_due = np.isfinite(deadlines) & (deadlines <= now)
        return int(np.count_nonzero(is_due & ~(self._heard(activations) <= deadlines)))

    def variables(self) -> list[Variable]:
        """When the tree's nodes have fired, and will."""
        return [attribute("purkinje", self.impulses, name, "ms") for name in ("first", "last", "pending")]
