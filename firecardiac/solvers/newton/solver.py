"""Newton's method on a PETSc SNES: the choice of initial guess, and the convergence test.

`drivers` creates the SNES, through Firedrake's solver where possible. `jacobian` decides when the Jacobian
and the preconditioner are rebuilt. `bordering` adds extra unknowns to each step, and `globalisation` shortens
a step that overshoots. `protocols` defines what a system and a border must provide.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.errors import SolverError
from firecardiac.solvers.costs import timed
from firecardiac.solvers.newton.bordering import Bordering
from firecardiac.solvers.newton.drivers import FiredrakeDriver, PetscDriver
from firecardiac.solvers.newton.globalisation import Residuals, StepControl, Trial
from firecardiac.solvers.newton.jacobian import LaggedJacobian, Refresh
from firecardiac.solvers.newton.protocols import Border, NonlinearSystem, VariationalSystem
from firecardiac.solvers.options import (
    InstalledOptions,
    failure_reason,
    linear_failure_reason,
    options_of,
    root_cause,
)
from firecardiac.solvers.presets import Preset

# The relative tolerance of a rough solve, such as that of an intermediate load step.
ROUGH_TOLERANCE = 0.05
# Solve to this fraction of the tolerance, so that a fall in the force scale seldom forces a second solve.
MARGIN = 0.8
# The maximum number of iterations in one SNES solve, unless the preset sets snes_max_it.
MAX_ITERATIONS = 25


class Newton:
    """A Newton solver for a system R(x) = 0 at successive time steps, with the PETSc options of a preset.

    A solve has converged when

        ‖R(x)‖₂ ≤ max(tolerance × force scale(x), floor).

    For the mechanics, the residual, the force scale and the floor are forces in kPa mm² (mN).

    Args:
        system: The equations to solve.
        preset: The solver preset.
        tolerance: The tolerance on the residual norm, relative to the force scale.
        floor: The residual norm that is always small enough.
        border: A few extra unknowns, whose values follow the system's own in every state, or None.
        yardstick: A function that returns the force scale of a state, or None to use the initial residual.

    Attributes:
        problem, solver: Firedrake's, if the system is a VariationalSystem, and otherwise None.
        force_scale: The force scale of the latest solution, which is the initial estimate for the next.
        counts: The newton_iterations, krylov_iterations, jacobians and preconditioners so far.
        seconds: The wall time so far in residual, jacobian and setup, and the total that includes them.
        easy: The iteration count up to which a solve counts as easy, so that the next substep may be longer.
    """

    def __init__(
        self,
        system: NonlinearSystem,
        preset: Preset,
        tolerance: float,
        floor: float,
        border: Border | None = None,
        yardstick: Callable[[np.ndarray], float] | None = None,
    ) -> None:
        self.system = system
        self.tolerance = tolerance
        self._floor = floor
        self._force_scale_at = yardstick

        self.force_scale = 0.0
        self.counts: Counter[str] = Counter()
        self.seconds = dict.fromkeys(("residual", "jacobian", "setup", "total"), 0.0)

        self._state = system.vector()
        self._work = system.vector()
        self._border = border
        self._residuals = Residuals(system, border, self)
        # The residual norm that the current solve must reach.
        self._target_norm = floor
        # Compile the residual now, so that `seconds` counts solving alone.
        system.residual(system.read(), self._work.array)
        self.use(preset)

    def use(self, preset: Preset) -> None:
        """Switch to another preset, which must suit the system's fields."""
        self.preset = preset
        self.easy = 10 if preset.setting("reuse") else 5
        # Tracked apart from `counts`, which also include the iterations from before a resume.
        self._has_iterated = False
        self.options = InstalledOptions("mechanics", preset)
        with options_of(preset):
            self._tangent = LaggedJacobian(self.system, preset, self.options, self)
        self._driver = self._new_driver()
        self.problem = self._tangent.problem
        self.solver = self._driver.solver
        self.snes = snes = self._driver.snes
        snes.setTolerances(rtol=0, atol=self._floor, stol=0, max_it=MAX_ITERATIONS)
        snes.getLineSearch().setType("basic")
        self._bordering = Bordering(self._border, snes, self._work, self) if self._border else None
        StepControl(snes, self.system, self._residuals, self._bordering, self._expect_load)
        snes.getKSP().setOperators(self._tangent.matrix, self._tangent.frozen)
        # Last, so that the preset overrides the defaults above.
        with options_of(preset), self._driver.context():
            snes.setFromOptions()
            self._tangent.split(snes.getKSP())

    def _new_driver(self) -> FiredrakeDriver | PetscDriver:
        tangent = self._tangent
        callbacks = (self._residuals.for_snes, self._jacobian)
        if isinstance(self.system, VariationalSystem):
            return FiredrakeDriver(self.system, tangent.problem, self.options, callbacks, tangent.operators)
        return PetscDriver(self.system, self.options, callbacks, tangent.operators)

    def rebuild(self) -> None:
        """Make the next iteration rebuild the Jacobian and the preconditioner."""
        self._tangent.reuse.expire()

    def forget(self) -> None:
        """Make the next solve independent of all earlier ones."""
        self.force_scale = 0.0
        self.rebuild()
        if self._bordering:
            self._bordering.forget()

    def unread_options(self) -> list[str]:
        """Return the preset's options that PETSc never read. The list is empty before the first iteration."""
        return self.options.unread() if self._has_iterated else []

    def solve(
        self, previous: np.ndarray, guess: np.ndarray | None, dt: float | None, rough: bool = False
    ) -> tuple[np.ndarray, int]:
        """Solve one step, starting from whichever of `previous` and `guess` has the smaller residual.

        The solution x satisfies the border's equations, if there are any, and

            ‖R(x)‖₂ ≤ max(tolerance × force scale(x), floor).

        This test depends on neither the initial guess nor earlier steps, so every preset and every loading
        history gives the same accuracy. Without a force scale function, ‖R(previous)‖ is the scale. If the
        preset sets snes_atol or snes_rtol, the convergence test of the SNES is used instead.

        Args:
            previous: The last step's solution: this rank's `system.size` unknowns, then the border's.
            guess: A prediction of the solution, of the same shape, or None.
            dt: The time step in ms, or None if the Jacobian does not depend on it.
            rough: Whether this is an intermediate load step, for which ROUGH_TOLERANCE × ‖R(start)‖ is small
                enough.

        Returns:
            The solution, in the layout of `previous`, and the number of Newton iterations.

        Raises:
            SolverError: The residual of `previous` is not finite, or the iteration failed.
        """
        with timed(self, "total"):
            start, unmoved_norm = self._better_start(previous, guess)
            good_enough = ROUGH_TOLERANCE * start.norm if rough else 0.0
            self._state.array = start.state[: self.system.size]
            self._residuals.set_border(start.state)
            self._residuals.last = start

            iterations_before = self.counts["newton_iterations"]
            self._tangent.reuse.begin(dt)
            try:
                self._converge(unmoved_norm, good_enough)
            except SolverError:
                self._tangent.reuse.end(converged=False)
                if self._bordering:
                    self._bordering.forget()
                raise
            finally:
                self._residuals.last = None
            self._tangent.reuse.end(converged=True)
            solution = self._residuals.with_border(self._state.array_r)
            return solution, self.counts["newton_iterations"] - iterations_before

    def solve_linear(
        self, state: np.ndarray, load: np.ndarray, rtol: float, transposed: bool = False
    ) -> np.ndarray:
        """Return J⁻¹ load, or J⁻ᵀ load if `transposed`, for the Jacobian J at `state`.

        The preset's linear solver is used, with the relative tolerance `rtol`. The border is held fixed.

        Raises:
            SolverError: The linear solver did not converge.
        """
        ksp = self.snes.getKSP()
        solution = self._work.duplicate()
        self._work.array = load
        tolerances = ksp.getTolerances()
        ksp.setTolerances(rtol=rtol, atol=0)
        try:
            with options_of(self.preset), self._driver.context():
                self._tangent.build_at(ksp, state)
                (ksp.solveTranspose if transposed else ksp.solve)(self._work, solution)
        finally:
            ksp.setTolerances(*tolerances)
            self.rebuild()
        self.counts["krylov_iterations"] += ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            raise SolverError(linear_failure_reason(ksp))
        return solution.array_r.copy()

    def linearise(self, state: np.ndarray, keep_preconditioner: bool) -> None:
        """Assemble the Jacobian at `state` for `operators`, and the preconditioner unless it is kept."""
        with options_of(self.preset), self._driver.context():
            if keep_preconditioner:
                self._tangent.operators.assemble_jacobian(state)
            else:
                self._tangent.build_at(self.snes.getKSP(), state)
        self.rebuild()

    @contextmanager
    def operators(self) -> Iterator[tuple[PETSc.Mat, PETSc.PC]]:
        """Yield the latest Jacobian and the preset's preconditioner, in the context that they need."""
        with options_of(self.preset), self._driver.context():
            yield self._tangent.matrix, self.snes.getKSP().getPC()

    def _better_start(self, previous: np.ndarray, guess: np.ndarray | None) -> tuple[Trial, float]:
        """Return the candidate with the smaller residual, and the residual norm of `previous`."""
        unmoved = self._residuals.tried(previous)
        if not np.isfinite(unmoved.norm):
            raise SolverError("SNES DIVERGED_FUNCTION_NANORINF")
        predicted = unmoved if guess is None else self._residuals.tried(guess)
        # A guess with a NaN residual fails this comparison, and is rejected.
        return predicted if predicted.norm < unmoved.norm else unmoved, unmoved.norm

    def _converge(self, first_residual: float, good_enough: float) -> None:
        """Solve with the estimated force scale, and repeat while the solution's own gives a stricter test."""
        least = max(self._floor, good_enough)
        # After a period of rest the last force scale is near zero, and is a poor estimate of the next.
        expected = max(self.force_scale, ROUGH_TOLERANCE * first_residual)
        preset_decides = "snes_atol" in self.options or "snes_rtol" in self.options
        while True:
            self._set_target_norm(max(MARGIN * self.tolerance * expected, least))
            self._run_snes()
            if self._bordering:
                self._bordering.balance(self._state, self._run_snes)
            expected = self._force_scale_at(self._state.array_r) if self._force_scale_at else first_residual
            allowed = max(self.tolerance * expected, least)
            falls_short = min(self._target_norm, self.snes.getFunctionNorm()) > allowed
            if preset_decides or not falls_short:
                break
        self.force_scale = expected

    def _expect_load(self, residual: float) -> None:
        """Estimate the force scale from the border's first update, since at rest nothing else gives one."""
        if self.force_scale == 0:
            self._set_target_norm(
                max(self._target_norm, MARGIN * self.tolerance * ROUGH_TOLERANCE * residual)
            )

    def _set_target_norm(self, residual: float) -> None:
        """Set the absolute SNES and KSP tolerances for this norm, unless the preset sets them."""
        self._target_norm = residual
        if "snes_atol" not in self.options:
            self.snes.setTolerances(atol=residual)
        if "ksp_atol" in self.options:
            return
        ksp = self.snes.getKSP()
        # Only this norm is in the units of the residual.
        if ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED:
            _, snes_atol, _, _ = self.snes.getTolerances()
            ksp.setTolerances(atol=snes_atol / 2)

    def _run_snes(self) -> None:
        """Iterate from the present state to the present tolerances."""
        with options_of(self.preset):
            try:
                self._driver.solve(self._state)
            except PETSc.Error as error:
                # If the options have worked before, a PETSc error is a breakdown and not a mistake in them.
                cause = root_cause(error)
                if self._has_iterated and isinstance(cause, PETSc.Error):
                    raise SolverError("the preconditioner broke down") from None
                raise
        self.counts["newton_iterations"] += self.snes.getIterationNumber()
        self.counts["krylov_iterations"] += self.snes.getLinearSolveIterations()
        self._has_iterated |= self.snes.getIterationNumber() > 0
        if self.snes.getConvergedReason() <= 0:
            raise SolverError(failure_reason(self.snes))

    def _jacobian(self, snes: PETSc.SNES, state: PETSc.Vec, jacobian: PETSc.Mat, frozen: PETSc.Mat) -> None:
        """Update the operators before a linear solve. This is the Jacobian callback of the SNES."""
        bordering = self._bordering
        last_krylov = bordering.last_krylov if bordering else snes.getKSP().getIterationNumber()
        refresh = self._tangent.update(snes, state, jacobian, frozen, last_krylov)
        if bordering and refresh is not Refresh.NOTHING:
            bordering.expire()
