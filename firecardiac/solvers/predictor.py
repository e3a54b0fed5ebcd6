"""A first guess for a step, extrapolated from the steps before it."""

from math import prod

import numpy as np

ORDER = 2


class Predictor:
    def __init__(self) -> None:
        self._past: list[tuple[float, np.ndarray]] = []

    def remember(self, time: float, state: np.ndarray) -> None:
        """States from this time on are forgotten, since a step may be taken again."""
        self._past = [*[entry for entry in self._past if entry[0] < time][-ORDER:], (time, state)]

    def guess(self, time: float) -> np.ndarray | None:
        if len(self._past) < 2:
            return None
        times = [t for t, _ in self._past]
        weights = [prod((time - other) / (t - other) for other in times if other != t) for t in times]
        return np.dot(weights, [state for _, state in self._past])
