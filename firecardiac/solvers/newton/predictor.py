"""A first guess for a step, extrapolated from the steps before it."""

from math import prod

import numpy as np

from firecardiac.core.parallel import Comm

HIGHEST_ORDER = 5

# Times in ms and the states at them, oldest first.
Past = list[tuple[float, np.ndarray]]


def _extrapolated(past: Past, time: float) -> np.ndarray:
    """Lagrange's polynomial through the states: Σ_i x_i Π_{j≠i} (t − t_j) / (t_i − t_j)."""
    times = [known for known, _ in past]

    def weight(own: float) -> float:
        return prod((time - other) / (own - other) for other in times if other != own)

    first_time, first_state = past[0]
    total = weight(first_time) * first_state
    for known, state in past[1:]:
        total = total + weight(known) * state
    return total


class Predictor:
    """Extrapolates at the polynomial order that would best have predicted the latest step.

    The orders are judged on a `part` of the state, over all the ranks of `comm`.
    """

    def __init__(self, comm: Comm, part: slice) -> None:
        self._comm = comm
        self._part = part
        self._past: Past = []

    def remember(self, time: float, state: np.ndarray) -> None:
        """Keep the state at a time in ms. Any from then on are forgotten, since a step may be taken again."""
        earlier = [(known, old_state) for known, old_state in self._past if known < time]
        # Judging an order takes one state more than it, besides the latest.
        self._past = earlier[-(HIGHEST_ORDER + 1) :]
        self._past.append((time, state))

    def guess(self, time: float) -> np.ndarray | None:
        """The state expected at a time in ms, or None until two are known. Every rank must call it."""
        if len(self._past) < 2:
            return None
        order = self._best_order()
        return _extrapolated(self._past[-(order + 1) :], time)

    def _best_order(self) -> int:
        judged = [(time, state[self._part]) for time, state in self._past]
        earlier = judged[:-1]
        latest_time, latest_state = judged[-1]
        misses = []
        for order in range(1, len(earlier)):
            predicted = _extrapolated(earlier[-(order + 1) :], latest_time)
            misses.append(np.sum((predicted - latest_state) ** 2))
        if not misses:
            return 1
        return 1 + int(self._comm.allreduce(np.array(misses)).argmin())
