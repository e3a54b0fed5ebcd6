"""When to rebuild the Jacobian and the preconditioner.

It goes by iteration counts, so runs repeat exactly.
"""

from enum import Enum
from math import isclose

# A Newton iteration that leaves more than this part of the residual calls for a new Jacobian.
SLOW_RATE = 0.3
# What a new preconditioner costs, in Krylov iterations. It is built once an old one has wasted as many.
SETUP_COST = 20
# After this many failures in a row, nothing is reused until a step succeeds.
PATIENCE = 3


class Refresh(Enum):
    """What to rebuild: nothing, the Jacobian alone, or both it and the preconditioner."""

    NOTHING = 0
    JACOBIAN = 1
    BOTH = 2


class _Waste:
    """The Krylov iterations that one preconditioner has taken beyond what it took when it was new."""

    def __init__(self) -> None:
        self.total = 0
        self._when_new: int | None = None

    def record(self, iterations: int) -> None:
        """Count one linear solve. The first that took any iterations sets the standard."""
        if self._when_new is not None:
            self.total += max(iterations - self._when_new, 0)
        elif iterations:
            self._when_new = iterations


class Reuse:
    """Call `begin` before a solve, `decide` before each of its iterations, and `end` after it.

    It begins with the Jacobian of the unloaded body, for a step of 1 ms. Unless `enabled`, it reuses nothing.
    """

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._dt = 1.0
        self._is_static = False
        self._last_norm = 0.0
        self._waste = _Waste()
        self._failures_in_a_row = 0
        self._expired = False
        self._rebuilt_in_this_solve = False

    def begin(self, dt: float | None) -> None:
        """A step `dt`, in ms, that has changed by over 20% calls for a new Jacobian and preconditioner.

        It is None where the tangent does not depend on it.
        """
        self._rebuilt_in_this_solve = False
        self._is_static = dt is None
        if dt is not None and not isclose(dt, self._dt, rel_tol=0.2):
            self._dt = dt
            self._expired = True

    def expire(self) -> None:
        """The next iteration is to rebuild both."""
        self._expired = True

    def decide(self, iteration: int, norm: float, last_krylov: int) -> Refresh:
        """What to rebuild before an `iteration`, counted from 0, that starts at a residual of this `norm`.

        `last_krylov` is the number of Krylov iterations that the one before it took.
        """
        is_slow = iteration > 0 and norm > SLOW_RATE * self._last_norm
        # Without inertia or viscosity, a step that raises the residual has left the old tangent far behind.
        has_overshot = self._is_static and iteration > 0 and norm > self._last_norm
        self._last_norm = norm
        self._waste.record(last_krylov)

        keeps_failing = self._failures_in_a_row >= PATIENCE
        is_wasteful = self._waste.total > SETUP_COST
        if not self._enabled or self._expired or keeps_failing or is_wasteful or has_overshot:
            self._expired = False
            self._waste = _Waste()
            self._rebuilt_in_this_solve = True
            return Refresh.BOTH
        if is_slow:
            self._rebuilt_in_this_solve = True
            return Refresh.JACOBIAN
        return Refresh.NOTHING

    def end(self, converged: bool) -> None:
        """Note how the solve ended, which bears on what the next may reuse."""
        if converged:
            self._failures_in_a_row = 0
            return
        self._failures_in_a_row += 1
        # What was built on the way to a failure is no use at the state that the retry starts from.
        if self._rebuilt_in_this_solve:
            self._expired = True
