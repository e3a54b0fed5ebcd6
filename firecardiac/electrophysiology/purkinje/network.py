"""Propagation in the Purkinje network. The network is small, so every rank computes all of it."""

import heapq
from dataclasses import dataclass

import numpy as np

from firecardiac.electrophysiology.purkinje.tree import PurkinjeTree
from firecardiac.models.ionic.pulses import Pulses


@dataclass(frozen=True)
class PurkinjeNetwork:
    """A Purkinje network that conducts in both directions, and its coupling to the myocardium.

    Attributes:
        tree: The geometry of the network.
        speed: The conduction velocity, in mm/ms.
        anterograde: The delay from a junction to the myocardium, in ms.
        retrograde: The delay from the myocardium to a junction, in ms.
        refractory: The refractory period of the network's nodes, in ms.
        radius: The radius of the myocardium that a junction stimulates, in mm.
        pacing: The pulses at whose onsets the roots are paced, or None for no pacing.
    """

    tree: PurkinjeTree
    speed: float = 2.0
    anterograde: float = 8.0
    retrograde: float = 3.0
    refractory: float = 250.0
    radius: float = 2.0
    pacing: Pulses | None = Pulses()


class PurkinjeActivation:
    """The activation times of a Purkinje network, by Dijkstra's algorithm with nodes that recover.

    Attributes:
        first: The first activation time of each node in ms, or −∞.
        last: The latest activation time of each node in ms, or −∞.
        pending: The tentative next activation time of each node in ms, or ∞.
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
        """Schedule the activation of distinct nodes at times in ms, except if refractory or the
        time is NaN.
        """
        is_taken = (times >= self.last[nodes] + self._purkinje.refractory) & (times < self.pending[nodes])
        self.pending[nodes[is_taken]] = times[is_taken]

    def advance(self, start: float, end: float) -> None:
        """Pace the roots between two times in ms, and activate every node that is due by `end`."""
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
