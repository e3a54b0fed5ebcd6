"""Newton's method as policies on a SNES: where a solve starts, and when it has converged.

`drivers` makes the SNES, which is that of Firedrake's solver. `tangent` keeps the Jacobian and the
preconditioner, and `reuse` says when they are rebuilt. `bordering` adds a border's unknowns to each step, and
`globalisation` shortens a step that overshoots. `protocols` lists what a system and a border must provide.
"""

from collections import Counter
from collections.abc import Callable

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

# The part of its starting residual that a rough solve may leave.
ROUGH_TOLERANCE = 0.05
# Aim a little below the tolerance, so that a falling yardstick seldom calls for a second solve.
MARGIN = 0.8
# For one solve of the SNES, unless the preset sets snes_max_it.
MAX_ITERATIONS = 25


class Newton:
    """Solves a `system` R(x) = 0, step after step, with the PETSc options of a `preset`.

    A step has converged when ‖R(x)‖ ≤ max(tolerance × yardstick(x), floor): see `solve`. For mechanics the
    residual, the `yardstick` and the `floor` are forces, in kPa mm². A `border` holds a few further unknowns,
    whose values follow the system's own in every state.

    Attributes:
        problem, solver: Firedrake's, if the system is a VariationalSystem, and otherwise None.
        force_scale: The yardstick of the latest solution, which is the first guess at that of the next.
        counts: The newton_iterations, krylov_iterations, jacobians and preconditioners so far.
        seconds: The wall time so far in residual, jacobian and setup, and the total that includes them.
        easy: A step that took no more iterations than this could have been longer.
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
        self._yardstick = yardstick

        self.force_scale = 0.0
        self.counts: Counter[str] = Counter()
        self.seconds = dict.fromkeys(("residual", "jacobian", "setup", "total"), 0.0)

        self._state = system.vector()
        self._work = system.vector()
        self._border = border
        self._residuals = Residuals(system, border, self)
        # The norm of the residual that the solve in hand is to reach.
        self._aim = floor
        # Compile the residual now, so that `seconds` counts solving alone.
        system.residual(system.read(), self._work.array)
        self.use(preset)

    def use(self, preset: Preset) -> None:
        """Solve with this preset from now on. It has to suit the system's fields."""
        self.preset = preset
        self.easy = 10 if preset.setting("reuse") else 5
        # In this process. The counts also hold those from before a resume.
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
        """Have the next iteration build a new Jacobian and preconditioner."""
        self._tangent.reuse.expire()

    def unread_options(self) -> list[str]:
        """The preset's options that PETSc never read. None is known until a linear system has been solved."""
        return self.options.unread() if self._has_iterated else []

    def solve(
        self, previous: np.ndarray, guess: np.ndarray | None, dt: float | None, rough: bool = False
    ) -> tuple[np.ndarray, int]:
        """The solution and the iterations it took, from whichever given state has the smaller residual.

        The solution x balances the border, if there is one, and has

            ‖R(x)‖₂ ≤ max(tolerance × yardstick(x), floor).

        That depends on neither the first guess nor earlier steps, so every preset and every loading history
        ends at the same accuracy. Without a yardstick, ‖R(previous)‖ serves. A preset that sets snes_atol or
        snes_rtol is taken at its word: what the SNES accepts is not checked against the yardstick.

        Args:
            previous: The last step's solution: this rank's `system.size` unknowns, then the border's.
            guess: A prediction of the solution, of the same shape, or None.
            dt: The step in ms, or None where the Jacobian does not depend on it.
            rough: The solution is only a stepping stone, so ROUGH_TOLERANCE × ‖R(start)‖ is low enough.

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
        """J⁻¹ load, or J⁻ᵀ load, by the preset's linear solver, for the Jacobian J at a state of the system.

        The border is held fixed.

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

    def _better_start(self, previous: np.ndarray, guess: np.ndarray | None) -> tuple[Trial, float]:
        """Whichever has the smaller residual, and the norm of that of `previous`."""
        unmoved = self._residuals.tried(previous)
        if not np.isfinite(unmoved.norm):
            raise SolverError("SNES DIVERGED_FUNCTION_NANORINF")
        predicted = unmoved if guess is None else self._residuals.tried(guess)
        # A guess whose residual is NaN loses.
        return predicted if predicted.norm < unmoved.norm else unmoved, unmoved.norm

    def _converge(self, first_residual: float, good_enough: float) -> None:
        """Solve to the expected yardstick, and again for as long as the solution's own is stricter."""
        least = max(self._floor, good_enough)
        # After a rest the last yardstick is near zero, and says nothing of the next.
        expected = max(self.force_scale, ROUGH_TOLERANCE * first_residual)
        preset_decides = "snes_atol" in self.options or "snes_rtol" in self.options
        while True:
            self._aim_for(max(MARGIN * self.tolerance * expected, least))
            self._run_snes()
            if self._bordering:
                self._bordering.balance(self._state, self._run_snes)
            expected = self._yardstick(self._state.array_r) if self._yardstick else first_residual
            allowed = max(self.tolerance * expected, least)
            falls_short = min(self._aim, self.snes.getFunctionNorm()) > allowed
            if preset_decides or not falls_short:
                break
        self.force_scale = expected

    def _expect_load(self, residual: float) -> None:
        """From rest, only the border's first move shows how large the forces will be."""
        if self.force_scale == 0:
            self._aim_for(max(self._aim, MARGIN * self.tolerance * ROUGH_TOLERANCE * residual))

    def _aim_for(self, residual: float) -> None:
        """Set the absolute tolerances that the preset leaves open, so that no solve goes much below this."""
        self._aim = residual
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
                # Options that have served before are not at fault when PETSc breaks down.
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
        """The SNES's callback before each linear solve."""
        bordering = self._bordering
        last_krylov = bordering.last_krylov if bordering else snes.getKSP().getIterationNumber()
        refresh = self._tangent.update(snes, state, jacobian, frozen, last_krylov)
        if bordering and refresh is not Refresh.NOTHING:
            bordering.expire()
