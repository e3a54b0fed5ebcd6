"""Time step control for the mechanics: step cutting and adaptive time stepping.

`StepCutting` divides a step into substeps when Newton's method fails. `StepSizeControl` lengthens the step
while the motion is smooth.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from firecardiac.core.parallel import Comm, largest
from firecardiac.core.state import Stateful, Variable, attribute
from firecardiac.mechanics.loads import Load

if TYPE_CHECKING:
    from firecardiac.mechanics.problem import Mechanics

MAX_MULTIPLE = 8
# The maximum motion in one step, as a fraction of the largest displacement so far. Backward Euler lags by
# half of this.
_MAX_MOTION = 0.04
# The maximum deviation of a step from linear extrapolation of the last, as a fraction of the same.
_MAX_DEVIATION = 0.004
# The lower bound on the largest displacement, as a fraction of the mesh's extent.
_MIN_DISPLACEMENT = 1e-3
# The maximum relative deviation of a load or the calcium signal from a straight line within one step.
_KINK = 0.02


class Substep(NamedTuple):
    """One converged solve within a time step.

    Attributes:
        start: The time at its start, in ms.
        dt: Its length, in ms.
        fraction: The fraction of the step to which the loads and the activation were ramped.
        solution: This rank's unknowns.
        cavities: A row for each cavity: its pressure (kPa), volume (mm³), inflow and outflow (mm³/ms).
    """

    start: float
    dt: float
    fraction: float
    solution: np.ndarray
    cavities: np.ndarray


class StepCutting:
    """The division of a time step into substeps, which halve after a failure and double after an easy solve.

    Attributes:
        done: The fraction of the step that is complete.
        size: The length of the next substep, as a fraction of the step.
    """

    def __init__(self, max_halvings: int) -> None:
        self.done = 0.0
        self.size = 1.0
        self._smallest = 0.5**max_halvings

    @property
    def reach(self) -> float:
        """The fraction of the step at which the next substep ends."""
        return self.done + self.size

    @property
    def can_halve(self) -> bool:
        """Whether a smaller substep is allowed."""
        return self.size > self._smallest

    def halve(self) -> None:
        """Halve the next substep, after a failed solve."""
        self.size /= 2

    def accept(self, was_easy: bool) -> None:
        """Complete a substep. The next is twice as long if this one was easy, but stops at the step's end."""
        self.done += self.size
        if was_easy:
            self.size *= 2
        self.size = min(self.size, 1 - self.done)


def is_kinked(comm: Comm, values: Sequence[np.ndarray], least_size: float = 0.0) -> bool:
    """Return whether the last of equally spaced samples deviates from the line through the first two.

    The deviation is relative to the largest magnitude among the samples, or to `least_size` if that is
    larger.
    """
    line = values[0] + (len(values) - 1) * (values[1] - values[0])
    size = max(np.abs(value).max(initial=least_size) for value in values)
    return largest(comm, np.abs(values[-1] - line).max(initial=0)) > _KINK * largest(comm, size)


class StepSizeControl(Stateful):
    """Adaptive time stepping, in which a mechanical step spans a multiple of the base step `dt`.

    The multiple doubles while the motion is slow and smooth, and falls when it is not. No step crosses a kink
    in a load, or a multiple of any of the `intervals`. Times are in ms.

    Attributes:
        multiple: The number of base steps in the next step, at most LONGEST_MULTIPLE.
        farthest: The largest displacement so far, in mm.
    """

    part = "step_length"

    def __init__(self, mechanics: "Mechanics", dt: float, intervals: Sequence[float] = ()) -> None:
        self.multiple = 1
        self.farthest = _MIN_DISPLACEMENT * mechanics.domain.data.extent
        self._mechanics = mechanics
        self._dt = dt
        self._intervals = [interval for interval in intervals if interval > 0]

    def variables(self) -> list[Variable]:
        """Return the variables of the current multiple and the largest displacement so far."""
        return [attribute(self.part, self, "multiple", "1"), attribute(self.part, self, "farthest", "mm")]

    def times(self, start: float, first: float, end: float, loads: Sequence[Load]) -> list[float]:
        """Return the end time of each base step that the next mechanical step may span, in ms.

        Args:
            start: The current time.
            first: The end of the first base step, which is always included.
            end: The time that the step must not pass.
            loads: The loads to check for kinks.
        """
        for interval in self._intervals:
            end = min(end, (math.floor(start / interval + 1e-9) + 1) * interval)
        times = [first]
        if self.multiple == 1:
            return times
        # Begin before the start, so that a kink at the start itself is detected.
        histories = [[load.at(time) for time in (2 * start - first, start, first)] for load in loads]
        comm = self._mechanics.domain.comm
        while len(times) < self.multiple and times[-1] < end - 1e-6 * self._dt:
            following = round(times[-1] / self._dt + 1) * self._dt
            if following > end + 1e-6 * self._dt:
                break
            for load, history in zip(loads, histories):
                history.append(load.at(following))
            if any(is_kinked(comm, history) for history in histories):
                break
            times.append(following)
        return times

    @property
    def velocity(self) -> np.ndarray:
        """A copy of the current velocity in mm/ms, of shape (owned nodes, d)."""
        return self._mechanics.history["velocity"].dat.data_ro.copy()

    def learn(self, length: float, velocity_before: np.ndarray) -> None:
        """Choose the next multiple, after a step of `length` ms that began at `velocity_before`."""

        def size(values: np.ndarray) -> float:
            return largest(self._mechanics.domain.comm, np.abs(values).max(initial=0))

        self.farthest = max(self.farthest, size(self._mechanics.displacement.dat.data_ro))
        speed = size(self.velocity) / self.farthest
        acceleration = size(self.velocity - velocity_before) / length / self.farthest
        # The inverse of the longest step that both limits allow.
        inverse_step = max(speed / _MAX_MOTION, math.sqrt(acceleration / _MAX_DEVIATION))
        if inverse_step * self.multiple * self._dt < 0.4:
            self.multiple = min(2 * self.multiple, MAX_MULTIPLE)
        while inverse_step * self.multiple * self._dt > 1 and self.multiple > 1:
            self.multiple //= 2
