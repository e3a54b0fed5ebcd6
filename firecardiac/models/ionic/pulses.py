"""The timing of an applied current."""

import math
from dataclasses import dataclass
from typing import Protocol


class Current(Protocol):
    """Anything that can pace a cell."""

    def charge(self, start: float, end: float) -> float:
        """The rise in v that it causes between two times, in ms."""


@dataclass(frozen=True)
class Pulses:
    """A square pulse of `amplitude` v per ms. With a period it repeats, `count` times or for ever."""

    start: float = 0.0
    duration: float = 3.0
    amplitude: float = 3.0
    period: float | None = None
    count: int | None = None

    def charge(self, start: float, end: float) -> float:
        """The integral of the current, exact wherever the steps fall."""
        return self.amplitude * (self._time_on(end) - self._time_on(start))

    def onsets(self, start: float, end: float) -> list[float]:
        """When pulses begin, between two times inclusive."""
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
