"""Newton's method for a bordered system, by block elimination.

The border is a few extra unknowns, such as cavity pressures. A response is the solution of one linear system
that gives the change in the state for a unit change in one of them.
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.errors import SolverError
from firecardiac.solvers.costs import Costs
from firecardiac.solvers.newton.protocols import Border
from firecardiac.solvers.petsc_log import event

# The relative tolerance of the linear solves for the responses. An error in a response only slows Newton's
# method, by the same factor as an inexact step does.
RESPONSE_TOLERANCE = 0.1
# While the border's equations are not satisfied, the responses are recomputed once in this many solves.
ROUNDS_PER_LINEARISATION = 3


class Bordering:
    """The extension of a SNES that updates the `border` unknowns with each Newton step.

    `work` is a vector that may be overwritten.
    """

    def __init__(self, border: Border, snes: PETSc.SNES, work: PETSc.Vec, costs: Costs) -> None:
        self.border = border
        # The Krylov iterations of the latest Newton step. The KSP's own count may be for a response.
        self.last_krylov = 0
        self._snes = snes
        self._work = work
        self._costs = costs
        self._responses_are_stale = True
        # The previous responses, which are the initial guesses for the next.
        self._responses: list[np.ndarray] = []

        snes.setLineSearchPreCheck(self._correct_step)
        # The border may have to move even if the initial residual is zero, so that residual cannot be used to
        # judge convergence or divergence.
        snes.setForceIteration(True)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)

    def expire(self) -> None:
        """Mark the responses for recomputation before the next Newton step, as after a new Jacobian."""
        self._responses_are_stale = True

    def forget(self) -> None:
        """Discard the responses, which are poor initial guesses after a failed solve."""
        self._responses = []
        self.expire()

    def balance(self, state: PETSc.Vec, solve_again: Callable[[], None]) -> None:
        """Call `solve_again`, which updates `state`, until the border's equations are satisfied.

        This is needed because the convergence test of the SNES does not include those equations.
        """
        rounds = 0
        while not self.border.is_balanced(state.array_r):
            rounds += 1
            *_, max_rounds = self._snes.getTolerances()
            if rounds > max_rounds:
                raise SolverError("the cavity volumes did not converge")
            if rounds % ROUNDS_PER_LINEARISATION == 0:
                self.expire()
            solve_again()

    def correction(self, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Update the border unknowns for a new Newton step, and return the correction to add to the step."""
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
        """Correct the step between the linear solve and the update. True tells PETSc that it has changed."""
        step.array += self.correction(state.array_r, step.array_r)
        return True

    def _apply_inverse(self, load: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        """Solve a linear system with the current Jacobian and preconditioner of the SNES."""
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
