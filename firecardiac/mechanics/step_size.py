"""How long the next step of the mechanics may be.

A step taken in parts, which shrink where Newton's method fails and grow again where it is easy.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from firecardiac.core.parallel import Comm, largest
from firecardiac.core.state import Stateful, Variable, attribute
from firecardiac.mechanics.loads import Load

if TYPE_CHECKING:
    from firecardiac.mechanics.problem import Mechanics

LONGEST_MULTIPLE = 8
# The parts of the greatest displacement so far by which a step may move, and may leave the course that the
# last one set. Backward Euler lags by half of the first.
_STRIDE = 0.04
_BEND = 0.004
# Displacements count as at least this part of the mesh's extent.
_LEAST_MOTION = 1e-3
# The part of its size by which a load or the drive may leave a straight line within one step.
_KINK = 0.02


class StepCutting:
    """`done` is the fraction of the step that has been taken, and `size` is that of the next part."""

    def __init__(self, max_halvings: int) -> None:
        self.done = 0.0
        self.size = 1.0
        self._smallest = 0.5**max_halvings

    @property
    def reach(self) -> float:
        """The fraction of the step at which the next part ends."""
        return self.done + self.size

    @property
    def can_halve(self) -> bool:
        """Whether a smaller part is allowed."""
        return self.size > self._smallest

    def halve(self) -> None:
        """After a failure."""
        self.size /= 2

    def accept(self, was_easy: bool) -> None:
        """After a success. The next part is twice as long if this one was easy, but ends with the step."""
        self.done += self.size
        if was_easy:
            self.size *= 2
        self.size = min(self.size, 1 - self.done)


def is_kinked(comm: Comm, values: Sequence[np.ndarray], least_size: float = 0.0) -> bool:
    """Whether the last of some values, at equal intervals, has left the line through the first two."""
    line = values[0] + (len(values) - 1) * (values[1] - values[0])
    size = max(np.abs(value).max(initial=least_size) for value in values)
    return largest(comm, np.abs(values[-1] - line).max(initial=0)) > _KINK * largest(comm, size)


class StepSizeControl(Stateful):
    """A step spans a `multiple` of dt, which doubles while the motion is smooth and falls when it bends.

    No step passes a multiple of any of the `intervals`, in ms, or a kink in a load.
    """

    part = "step_length"

    def __init__(self, mechanics: "Mechanics", dt: float, intervals: Sequence[float] = ()) -> None:
        self.multiple = 1
        self.farthest = _LEAST_MOTION * mechanics.domain.data.extent
        self._mechanics = mechanics
        self._dt = dt
        self._intervals = [interval for interval in intervals if interval > 0]

    def variables(self) -> list[Variable]:
        """The multiple, and the greatest displacement so far."""
        return [attribute(self.part, self, "multiple", "1"), attribute(self.part, self, "farthest", "mm")]

    def times(self, start: float, first: float, end: float, loads: Sequence[Load]) -> list[float]:
        """The ends of the intervals of dt that the next step may span. It spans at least the `first`."""
        for interval in self._intervals:
            end = min(end, (math.floor(start / interval + 1e-9) + 1) * interval)
        times = [first]
        if self.multiple == 1:
            return times
        # From before the start, so that a kink just there is seen.
        courses = [[load.at(time) for time in (2 * start - first, start, first)] for load in loads]
        comm = self._mechanics.domain.comm
        while len(times) < self.multiple and times[-1] < end - 1e-6 * self._dt:
            following = round(times[-1] / self._dt + 1) * self._dt
            if following > end + 1e-6 * self._dt:
                break
            for load, course in zip(loads, courses):
                course.append(load.at(following))
            if any(is_kinked(comm, course) for course in courses):
                break
            times.append(following)
        return times

    @property
    def velocity(self) -> np.ndarray:
        """A copy of the present one, in mm/ms."""
        return self._mechanics.history["velocity"].dat.data_ro.copy()

    def learn(self, length: float, velocity_before: np.ndarray) -> None:
        """Choose the next multiple, after a step of this length in ms."""

        def size(values: np.ndarray) -> float:
            return largest(self._mechanics.domain.comm, np.abs(values).max(initial=0))

        self.farthest = max(self.farthest, size(self._mechanics.displacement.dat.data_ro))
        speed = size(self.velocity) / self.farthest
        acceleration = size(self.velocity - velocity_before) / length / self.farthest
        # The inverse of the longest step that both allow.
        urgency = max(speed / _STRIDE, math.sqrt(acceleration / _BEND))
        if urgency * self.multiple * self._dt < 0.4:
            self.multiple = min(2 * self.multiple, LONGEST_MULTIPLE)
        while urgency * self.multiple * self._dt > 1 and self.multiple > 1:
            self.multiple //= 2
