"""Newton steps for a system with a border, whose unknowns are eliminated from each step."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.errors import SolverError
from firecardiac.solvers.costs import Costs
from firecardiac.solvers.newton.protocols import Border
from firecardiac.solvers.petsc_log import event

# The relative residual of the solves that give the state's response to the border. An error in a response
# only slows Newton's method, by the same factor as an inexact step does.
RESPONSE_TOLERANCE = 0.1
# While the border is out of balance, its responses are found again once in this many solves.
ROUNDS_PER_LINEARISATION = 3


class Bordering:
    """Makes a SNES move the `border` with each of its steps. `work` is a vector that it may overwrite."""

    def __init__(self, border: Border, snes: PETSc.SNES, work: PETSc.Vec, costs: Costs) -> None:
        self.border = border
        # The iterations of the latest Newton step. The KSP's own count may be that of a response.
        self.last_krylov = 0
        self._snes = snes
        self._work = work
        self._costs = costs
        self._responses_are_stale = True
        # Those last found, each of which is the first guess at its successor.
        self._responses: list[np.ndarray] = []

        snes.setLineSearchPreCheck(self._correct_step)
        # A step may begin in balance and still have to move, so its first residual is no yardstick.
        snes.setForceIteration(True)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)

    def expire(self) -> None:
        """Have the border linearised again before the next step, as a new Jacobian calls for."""
        self._responses_are_stale = True

    def forget(self) -> None:
        """Drop the responses, which are no guide after a failure."""
        self._responses = []
        self.expire()

    def balance(self, state: PETSc.Vec, solve_again: Callable[[], None]) -> None:
        """Repeat a solve, which moves `state`, until the border's equations hold. The SNES ignores them."""
        rounds = 0
        while not self.border.is_balanced(state.array_r):
            rounds += 1
            *_, most_rounds = self._snes.getTolerances()
            if rounds > most_rounds:
                raise SolverError("the cavity volumes did not converge")
            if rounds % ROUNDS_PER_LINEARISATION == 0:
                self.expire()
            solve_again()

    def correction(self, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Move the border for a step that has just been solved for, and return what that adds to the step."""
        self.last_krylov = self._snes.getKSP().getIterationNumber()
        if self._responses_are_stale:
            self._linearise(state)
        return self.border.correct(state, step)

    def _linearise(self, state: np.ndarray) -> None:
        guesses = iter(self._responses)
        self._responses = []

        def solve(load: np.ndarray) -> np.ndarray:
            self._responses.append(self._apply_inverse(load, next(guesses, None)))
            return self._responses[-1]

        with event("CavityResponses"):
            self.border.linearise(state, solve)
        self._responses_are_stale = False

    def _correct_step(self, state: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Called between the linear solve and the update. True tells PETSc that the step has changed."""
        step.array += self.correction(state.array_r, step.array_r)
        return True

    def _apply_inverse(self, load: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        """Solve with the Jacobian and the preconditioner that the SNES has now."""
        ksp = self._snes.getKSP()
        residual = self._work
        solution = residual.duplicate()
        residual.array = load
        wanted = RESPONSE_TOLERANCE * residual.norm()
        if guess is None:
            guess = np.zeros_like(load)
        else:
            solution.array = guess
            ksp.getOperators()[0].mult(solution, residual)
            residual.array = load - residual.array_r
        solution.zeroEntries()
        if (size := residual.norm()) > wanted:
            rtol, atol, divtol, max_it = ksp.getTolerances()
            ksp.setTolerances(rtol=wanted / size, atol=0)
            ksp.solve(residual, solution)
            ksp.setTolerances(rtol, atol, divtol, max_it)
            self._costs.counts["krylov_iterations"] += ksp.getIterationNumber()
        response = guess + solution.array_r
        solution.destroy()
        return response
