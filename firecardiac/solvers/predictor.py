"""A first guess for a step, extrapolated from the steps before it."""

from math import prod

import numpy as np

from firecardiac.parallel import Comm

HIGHEST_ORDER = 5

Past = list[tuple[float, np.ndarray]]


def _extrapolated(past: Past, time: float) -> np.ndarray:
    weights = [prod((time - other) / (t - other) for other, _ in past if other != t) for t, _ in past]
    return sum((weight * state for weight, (_, state) in zip(weights[1:], past[1:])), weights[0] * past[0][1])


class Predictor:
    """Uses the polynomial order that would best have predicted the latest step, judged on a `part` of the
    state.
    """

    def __init__(self, comm: Comm, part: slice) -> None:
        self._comm, self._part = comm, part
        self._past: Past = []

    def remember(self, time: float, state: np.ndarray) -> None:
        """States from this time on are forgotten, since a step may be taken again."""
        self._past = [
            *[entry for entry in self._past if entry[0] < time][-HIGHEST_ORDER - 1 :],
            (time, state),
        ]

    def guess(self, time: float) -> np.ndarray | None:
        if len(self._past) < 2:
            return None
        *earlier, (latest, reached) = [(t, state[self._part]) for t, state in self._past]
        misses = [
            np.sum((_extrapolated(earlier[-n:], latest) - reached) ** 2) for n in range(2, len(earlier) + 1)
        ]
        order = 1 + int(self._comm.allreduce(np.array(misses)).argmin()) if misses else 1
        return _extrapolated(self._past[-order - 1 :], time)
