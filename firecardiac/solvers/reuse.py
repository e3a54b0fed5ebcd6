"""When to rebuild the Jacobian and the preconditioner. It goes by iteration counts, so runs repeat exactly."""

from enum import Enum
from math import isclose

import os

SLOW_RATE = float(os.environ.get("SLOW", 0.3))
SETUP_COST = float(os.environ.get("COST", 20))


class Refresh(Enum):
    NOTHING = 0
    JACOBIAN = 1
    BOTH = 2


class Reuse:
    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._dt, self._norm = 0.0, 0.0
        self._expired, self._used_old = True, False
        self._always = False
        self._fresh_krylov: int | None = None
        self._wasted = 0

    def begin(self, dt: float) -> None:
        self._expired |= not isclose(dt, self._dt, rel_tol=0.2)
        self._dt, self._used_old, self._always = dt, False, not self._enabled

    def decide(self, iteration: int, norm: float, last_krylov: int) -> Refresh:
        slow, self._norm = iteration > 0 and norm > SLOW_RATE * self._norm, norm
        if self._fresh_krylov is None:
            self._fresh_krylov = last_krylov
        self._wasted += max(last_krylov - self._fresh_krylov, 0)
        if self._always or self._expired or self._wasted > SETUP_COST:
            self._expired, self._wasted, self._fresh_krylov = False, 0, None
            return Refresh.BOTH
        self._used_old = True
        return Refresh.JACOBIAN if slow else Refresh.NOTHING

    def try_afresh(self) -> bool:
        """After a failure: whether something old was in use, so that plain Newton deserves a try."""
        worth_it, self._used_old, self._always, self._expired = self._used_old, False, True, True
        return worth_it
