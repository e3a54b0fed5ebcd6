"""Globalisation of Newton's method: a non-monotone backtracking line search, and early divergence tests.

In incompressible tissue a good Newton step often raises the residual, so a monotone line search stalls. But
the stress grows exponentially with strain, and after an overshoot Newton's method reduces the residual by
only a factor of e per iteration. So a step may raise the residual by a bounded factor, and is shortened if it
exceeds the bound.

`Residuals` evaluates the residual of a bordered system, for both the SNES and the line search.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.solvers.costs import Costs, timed
from firecardiac.solvers.newton.bordering import Bordering
from firecardiac.solvers.newton.protocols import Border, NonlinearSystem, VariationalSystem

# The maximum factor by which one iteration may raise the residual.
GROWTH = 10.0
# The maximum number of times that a Newton step is halved.
MAX_BACKTRACKS = 3
# A solve has diverged once this many consecutive iterations have not improved on its smallest residual.
PATIENCE = 5

_Reason = PETSc.SNES.ConvergedReason


@dataclass(frozen=True)
class Trial:
    """A state, with its residual and that residual's norm over all ranks."""

    state: np.ndarray
    residual: np.ndarray
    norm: float


class Residuals:
    """The evaluator of a bordered system's residual, which caches the latest result.

    A state here is this rank's `system.size` unknowns, followed by those of the border.

    Attributes:
        last: The latest evaluation. The SNES usually asks next for the same state, and is given this result.
    """

    def __init__(self, system: NonlinearSystem, border: Border | None, costs: Costs) -> None:
        self._system = system
        self._border = border
        self._costs = costs
        self.last: Trial | None = None

    def with_border(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the state formed by appending the border's current values to `unknowns`."""
        return np.append(unknowns, self._border.values if self._border else [])

    def set_border(self, state: np.ndarray) -> None:
        """Set the border unknowns to their values in `state`."""
        if self._border:
            self._border.values = state[self._system.size :]

    def tried(self, state: np.ndarray) -> Trial:
        """Evaluate the residual at a state, and leave the border at that state's values. Collective."""
        self.set_border(state)
        residual = np.empty(self._system.size)
        with timed(self._costs, "residual"):
            self._system.residual(state[: self._system.size], residual)
        with np.errstate(over="ignore", invalid="ignore"):
            norm = float(np.sqrt(self._system.comm.allreduce(residual @ residual)))
        self.last = Trial(state, residual, norm)
        return self.last

    def for_snes(self, snes: PETSc.SNES, unknowns: PETSc.Vec, result: PETSc.Vec) -> None:
        """Fill `result` with the residual. This is the function callback of the SNES."""
        trial = self.last
        state = self.with_border(unknowns.array_r)
        if trial is None or self._system.comm.allreduce(int(not np.array_equal(trial.state, state))):
            trial = self.tried(state)
        self.last = None
        result.array = trial.residual
        # The array was written directly, so any norm that PETSc has cached is out of date.
        result.stateIncrease()


class StepControl:
    """The line search pre-check of a SNES, which adjusts each Newton step before it is applied.

    It projects the step onto the Dirichlet conditions, and updates the border unknowns. If the SNES takes
    full steps, it also shortens a step that overshoots. `on_load` is called with the norm of the residual
    that a large change in the border causes.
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
        self._min_norm = np.inf
        self._iterations_since_min = 0
        snes.setLineSearchPreCheck(self._adjust)

    def _adjust(self, unknowns: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Adjust `step`, which is subtracted from `unknowns`. True tells PETSc that it has changed."""
        start = self._residuals.with_border(unknowns.array_r)
        if self._bordering:
            step.array += self._bordering.correction(unknowns.array_r, step.array_r)
        self._project(step.array)
        # If the preset chooses another line search or method, leave the step length to it.
        if self._snes.getType() == "newtonls" and self._snes.getLineSearch().getType() in ("basic", "none"):
            border_step = start[self._size :] - self._residuals.with_border(np.empty(0))
            step.scale(self._step_length(start, np.append(step.array_r, border_step)))
        return True

    def _step_length(self, start: np.ndarray, step: np.ndarray) -> float:
        """Return the fraction of the step to take, and move the border by the same fraction."""
        present = self._snes.getFunctionNorm()
        if self._snes.getIterationNumber() == 0:
            self._min_norm = np.inf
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
            if length <= 0.5**MAX_BACKTRACKS:
                return self._give_up(start, _Reason.DIVERGED_LINE_SEARCH)
            length /= 2
            trial = self._residuals.tried(start - length * step)
        return length

    def _border_load(self, start: np.ndarray, step: np.ndarray) -> float:
        """Return the residual norm if only the border moved, a load that the SNES's residual omits."""
        load = self._residuals.tried(np.append(start[: self._size], (start - step)[self._size :])).norm
        if self._snes.getIterationNumber() == 0:
            self._min_norm = np.inf
            self._on_load(load)
        return load

    def _has_stalled(self, norm: float) -> bool:
        self._iterations_since_min = 0 if norm < self._min_norm else self._iterations_since_min + 1
        self._min_norm = min(self._min_norm, norm)
        return self._iterations_since_min >= PATIENCE

    def _give_up(self, start: np.ndarray, reason: int) -> float:
        self._residuals.set_border(start)
        self._snes.setConvergedReason(reason)
        return 0.0
