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
    NOTHING = 0
    JACOBIAN = 1
    BOTH = 2


class Reuse:
    """It begins with the Jacobian of the unloaded body, for a step of 1 ms."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._dt, self._norm = 1.0, 0.0
        self._expired = self._changed = False
        self._fresh_krylov: int | None = None
        self._wasted = self._failures = 0

    def begin(self, dt: float | None) -> None:
        """`dt` is None where the tangent does not depend on it."""
        self._changed = False
        if dt is not None and not isclose(dt, self._dt, rel_tol=0.2):
            self._dt, self._expired = dt, True

    def decide(self, iteration: int, norm: float, last_krylov: int) -> Refresh:
        slow, self._norm = iteration > 0 and norm > SLOW_RATE * self._norm, norm
        if self._fresh_krylov is None:
            self._fresh_krylov = last_krylov or None
        else:
            self._wasted += max(last_krylov - self._fresh_krylov, 0)
        if not self._enabled or self._expired or self._failures >= PATIENCE or self._wasted > SETUP_COST:
            self._expired, self._changed, self._wasted, self._fresh_krylov = False, True, 0, None
            return Refresh.BOTH
        self._changed |= slow
        return Refresh.JACOBIAN if slow else Refresh.NOTHING

    def end(self, converged: bool) -> None:
        # What was built on the way to a failure is no use at the state that the retry starts from.
        self._expired |= self._changed and not converged
        self._failures = 0 if converged else self._failures + 1
