"""The impulse in a conduction system. Every rank follows all of it, since it is small."""

import heapq
from dataclasses import dataclass

import numpy as np

from firecardiac.electrophysiology.purkinje.tree import PurkinjeTree
from firecardiac.models.ionic.pulses import Pulses


@dataclass(frozen=True)
class PurkinjeNetwork:
    """A `tree` in which an impulse runs either way at one `speed`, in mm/ms. Times are in ms.

    It takes `anterograde` to pass from a junction to the muscle within `radius` mm, and `retrograde` to pass
    back. No node fires twice within `refractory`. The roots are paced by `pacing`, unless that is None.
    """

    tree: PurkinjeTree
    speed: float = 2.0
    anterograde: float = 8.0
    retrograde: float = 3.0
    refractory: float = 250.0
    radius: float = 2.0
    pacing: Pulses | None = Pulses()


class PurkinjeActivation:
    """Dijkstra's method, with nodes that recover and fire again.

    `first` and `last` are when each node fired, or −∞. `pending` is when it will, as far as is known, or ∞.
    """

    def __init__(self, purkinje: PurkinjeNetwork) -> None:
        tree = purkinje.tree
        self._purkinje = purkinje
        self.first = np.full(len(tree.points), -np.inf)
        self.last = self.first.copy()
        self.pending = -self.first
        self._neighbours: list[list[tuple[int, float]]] = [[] for _ in tree.points]
        crossings = tree.lengths / purkinje.speed + tree.delays
        for (one, other), time in zip(tree.edges.tolist(), crossings.tolist()):
            if time < np.inf:
                self._neighbours[one].append((other, time))
                self._neighbours[other].append((one, time))

    def offer(self, nodes: np.ndarray, times: np.ndarray) -> None:
        """Fire each of some distinct nodes at its time, if it has recovered by then. NaN is no offer."""
        is_taken = (times >= self.last[nodes] + self._purkinje.refractory) & (times < self.pending[nodes])
        self.pending[nodes[is_taken]] = times[is_taken]

    def advance(self, start: float, end: float) -> None:
        """Pace the roots between two times, and fire every node that is due by the second."""
        pacing = self._purkinje.pacing
        for onset in pacing.onsets(start, end) if pacing else ():
            self._fire(onset)
            roots = self._purkinje.tree.roots
            self.offer(roots, np.full(len(roots), onset))
        self._fire(end)

    def _fire(self, end: float) -> None:
        pending = self.pending
        queue = sorted((pending[node], node) for node in np.flatnonzero(pending <= end).tolist())
        while queue:
            time, node = heapq.heappop(queue)
            if time != pending[node]:
                continue
            pending[node] = np.inf
            self.last[node] = time
            if self.first[node] == -np.inf:
                self.first[node] = time
            for other, crossing in self._neighbours[node]:
                arrival = time + crossing
                # An impulse does not go back along the cable that brought it, however slow that is.
                is_an_echo = time <= self.last[other] + crossing + 1e-9
                if (
                    not is_an_echo
                    and self.last[other] + self._purkinje.refractory <= arrival < pending[other]
                ):
                    pending[other] = arrival
                    if arrival <= end:
                        heapq.heappush(queue, (arrival, other))
