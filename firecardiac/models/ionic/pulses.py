"""The time course of a stimulus current."""

import math
from dataclasses import dataclass
from typing import Protocol


class Current(Protocol):
    """The interface of a stimulus current that can pace a single cell."""

    def charge(self, start: float, end: float) -> float:
        """Return the rise in v that the current causes between two times in ms."""


@dataclass(frozen=True)
class Pulses:
    """A rectangular stimulus pulse, or a periodic train of them.

    Attributes:
        start: The onset of the first pulse, in ms.
        duration: The duration of each pulse, in ms.
        amplitude: The current, as a rate of the dimensionless potential v, in 1/ms.
        period: The interval between onsets in ms, or None for a single pulse.
        count: The number of pulses in a train, or None for no limit.
    """

    start: float = 0.0
    duration: float = 3.0
    amplitude: float = 3.0
    period: float | None = None
    count: int | None = None

    def charge(self, start: float, end: float) -> float:
        """Return the exact integral of the current between two times in ms."""
        return self.amplitude * (self._time_on(end) - self._time_on(start))

    def onsets(self, start: float, end: float) -> list[float]:
        """Return the times at which pulses begin, from `start` to `end` inclusive, in ms."""
        if self.period is None:
            return [self.start] if start <= self.start <= end else []
        first = max(math.ceil((start - self.start) / self.period - 1e-9), 0)
        beyond = math.floor((end - self.start) / self.period + 1e-9) + 1
        return [self.start + n * self.period for n in range(first, min(beyond, self.count or beyond))]

    def _time_on(self, t: float) -> float:
        elapsed = max(t - self.start, 0.0)
        if self.period is None:
            return min(elapsed, self.duration)
        pulses, rest = divmod(elapsed, self.period)
        endless = pulses * self.duration + min(rest, self.duration)
        return min(endless, (self.count or math.inf) * self.duration)
