"""The initial guess for Newton's method, by polynomial extrapolation from earlier time steps."""

from math import prod

import numpy as np

from firecardiac.core.parallel import Comm

HIGHEST_ORDER = 5

# Times in ms and the states at them, oldest first.
Past = list[tuple[float, np.ndarray]]


def _extrapolated(past: Past, time: float) -> np.ndarray:
    """Evaluate the Lagrange polynomial through the states: Σ_i x_i Π_{j≠i} (t − t_j) / (t_i − t_j)."""
    times = [known for known, _ in past]

    def weight(own: float) -> float:
        return prod((time - other) / (own - other) for other in times if other != own)

    first_time, first_state = past[0]
    total = weight(first_time) * first_state
    for known, state in past[1:]:
        total = total + weight(known) * state
    return total


class Predictor:
    """A variable-order extrapolator, which uses the order that would best have predicted the latest step.

    The prediction errors are measured on the slice `part` of the state, over all the ranks of `comm`.
    """

    def __init__(self, comm: Comm, part: slice) -> None:
        self._comm = comm
        self._part = part
        self._past: Past = []

    def remember(self, time: float, state: np.ndarray) -> None:
        """Store the state at `time` in ms, and discard any from that time on, since steps may be repeated."""
        earlier = [(known, old_state) for known, old_state in self._past if known < time]
        # Testing order k needs k + 1 states besides the latest.
        self._past = earlier[-(HIGHEST_ORDER + 1) :]
        self._past.append((time, state))

    def guess(self, time: float) -> np.ndarray | None:
        """Return the predicted state at `time` in ms, or None until two states are stored. Collective."""
        if len(self._past) < 2:
            return None
        order = self._best_order()
        return _extrapolated(self._past[-(order + 1) :], time)

    def _best_order(self) -> int:
        judged = [(time, state[self._part]) for time, state in self._past]
        earlier = judged[:-1]
        latest_time, latest_state = judged[-1]
        errors = []
        for order in range(1, len(earlier)):
            predicted = _extrapolated(earlier[-(order + 1) :], latest_time)
            errors.append(np.sum((predicted - latest_state) ** 2))
        if not errors:
            return 1
        return 1 + int(self._comm.allreduce(np.array(errors)).argmin())
