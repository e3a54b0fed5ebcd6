"""What keeps Newton's method from diverging, and stops it at once when it does all the same.

In incompressible tissue a good step often raises the residual, so a line search that wants it to fall stalls.
But the stress grows exponentially with strain, and Newton's method comes down from an overshoot by only a
factor of e an iteration. So a step may raise the residual by a bounded factor, and is shortened if it does
more.

The residual of a system with its border, for the SNES and for the states that are tried around it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.solvers.costs import Costs, timed
from firecardiac.solvers.newton.bordering import Bordering
from firecardiac.solvers.newton.protocols import Border, NonlinearSystem, VariationalSystem

# The factor by which one iteration may raise the residual.
GROWTH = 10.0
# A step is halved at most this often.
MOST_BACKTRACKS = 3
# A solve has diverged once this many iterations in a row have not lowered its least residual.
PATIENCE = 5

_Reason = PETSc.SNES.ConvergedReason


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

    def __init__(self, system: NonlinearSystem, border: Border | None, costs: Costs) -> None:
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


class StepControl:
    """Stands between a SNES's linear solve and its update.

    It keeps a step within the Dirichlet conditions and moves the border with it. If the SNES takes full
    steps, it also shortens one that overshoots. `on_load` is told the residual that a large move of the
    border causes.
    """

    def __init__(
        self,
        snes: PETSc.SNES,
        system: NonlinearSystem,
        residuals: Residuals,
        bordering: Bordering | None,
        on_load: Callable[[float], None],
    ) -> None:
        self._snes = snes
        self._size = system.size
        self._project = system.project if isinstance(system, VariationalSystem) else lambda values: None
        self._residuals = residuals
        self._bordering = bordering
        self._on_load = on_load
        self._least = np.inf
        self._iterations_since_least = 0
        snes.setLineSearchPreCheck(self._adjust)

    def _adjust(self, unknowns: PETSc.Vec, step: PETSc.Vec) -> bool:
        """True tells PETSc that the step has changed. The next iterate is `unknowns` − `step`."""
        start = self._residuals.with_border(unknowns.array_r)
        if self._bordering:
            step.array += self._bordering.correction(unknowns.array_r, step.array_r)
        self._project(step.array)
        # Any other line search or method that a preset asks for is left to do its own work.
        if self._snes.getType() == "newtonls" and self._snes.getLineSearch().getType() in ("basic", "none"):
            border_step = start[self._size :] - self._residuals.with_border(np.empty(0))
            step.scale(self._step_length(start, np.append(step.array_r, border_step)))
        return True

    def _step_length(self, start: np.ndarray, step: np.ndarray) -> float:
        """The part of a step to take. The border is left at that part of its move."""
        present = self._snes.getFunctionNorm()
        if self._snes.getIterationNumber() == 0:
            self._least = np.inf
        if self._has_stalled(present):
            return self._give_up(start, _Reason.DIVERGED_DTOL)
        _, tolerance, _, _ = self._snes.getTolerances()
        limit = GROWTH * max(present, tolerance)
        trial = self._residuals.tried(start - step)
        if not trial.norm <= limit and self._bordering:
            limit = max(limit, GROWTH * self._border_load(start, step))
            self._residuals.set_border(trial.state)
            self._residuals.last = trial
        length = 1.0
        while not trial.norm <= limit:
            if length <= 0.5**MOST_BACKTRACKS:
                return self._give_up(start, _Reason.DIVERGED_LINE_SEARCH)
            length /= 2
            trial = self._residuals.tried(start - length * step)
        return length

    def _border_load(self, start: np.ndarray, step: np.ndarray) -> float:
        """The residual if the border alone were to move. The SNES's residual knows nothing of that load."""
        load = self._residuals.tried(np.append(start[: self._size], (start - step)[self._size :])).norm
        if self._snes.getIterationNumber() == 0:
            self._least = np.inf
            self._on_load(load)
        return load

    def _has_stalled(self, norm: float) -> bool:
        self._iterations_since_least = 0 if norm < self._least else self._iterations_since_least + 1
        self._least = min(self._least, norm)
        return self._iterations_since_least >= PATIENCE

    def _give_up(self, start: np.ndarray, reason: int) -> float:
        self._residuals.set_border(start)
        self._snes.setConvergedReason(reason)
        return 0.0
