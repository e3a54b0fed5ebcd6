"""The residual of a system with its border, for the SNES and for the states that are tried around it."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.solvers.costs import Costs, timed
from firecardiac.solvers.protocols import Border, System


@dataclass(frozen=True)
class Trial:
    """A state, with its residual and that residual's norm over all ranks."""

    state: np.ndarray
    residual: np.ndarray
    norm: float


class Residuals:
    """A state here is this rank's `system.size` unknowns, followed by those of the border.

    The SNES usually asks next for the residual of the state that was `last` tried, and is then given that.
    """

    def __init__(self, system: System, border: Border | None, costs: Costs) -> None:
        self._system = system
        self._border = border
        self._costs = costs
        self.last: Trial | None = None

    def with_border(self, unknowns: np.ndarray) -> np.ndarray:
        """The state that has the border's present values."""
        return np.append(unknowns, self._border.values if self._border else [])

    def set_border(self, state: np.ndarray) -> None:
        """Give the border its values in a state."""
        if self._border:
            self._border.values = state[self._system.size :]

    def tried(self, state: np.ndarray) -> Trial:
        """Every rank must call it. The border is left at the state's values."""
        self.set_border(state)
        residual = np.empty(self._system.size)
        with timed(self._costs, "residual"):
            self._system.residual(state[: self._system.size], residual)
        with np.errstate(over="ignore", invalid="ignore"):
            norm = float(np.sqrt(self._system.comm.allreduce(residual @ residual)))
        self.last = Trial(state, residual, norm)
        return self.last

    def for_snes(self, snes: PETSc.SNES, unknowns: PETSc.Vec, result: PETSc.Vec) -> None:
        """The SNES's callback."""
        trial = self.last
        state = self.with_border(unknowns.array_r)
        if trial is None or self._system.comm.allreduce(int(not np.array_equal(trial.state, state))):
            trial = self.tried(state)
        self.last = None
        result.array = trial.residual
        # The array was written behind PETSc's back, so any norm that it has cached is out of date.
        result.stateIncrease()
