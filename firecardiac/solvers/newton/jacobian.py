"""Lagging of the Jacobian and the preconditioner, across Newton iterations and time steps.

Both are reused for as long as convergence stays fast. The decisions depend on iteration counts and residuals,
never on timings, so runs are exactly reproducible.
"""

from enum import Enum
from math import isclose

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.solvers.costs import Costs, timed
from firecardiac.solvers.newton.operators import Operators
from firecardiac.solvers.newton.protocols import NonlinearSystem, VariationalSystem
from firecardiac.solvers.options import InstalledOptions
from firecardiac.solvers.preconditioners.fieldsplit import split_into_blocks
from firecardiac.solvers.presets import Preset

# The Jacobian is rebuilt after a Newton iteration that leaves more than this fraction of the residual.
SLOW_RATE = 0.3
# The cost of a new preconditioner in Krylov iterations. It is rebuilt after this many excess iterations.
SETUP_COST = 20
# After this many failures in a row, nothing is reused until a step succeeds.
PATIENCE = 3


class Refresh(Enum):
    """What to rebuild: nothing, the Jacobian alone, or both it and the preconditioner."""

    NOTHING = 0
    JACOBIAN = 1
    BOTH = 2


class _ExcessIterations:
    """The Krylov iterations that a preconditioner has taken in excess of its count when it was new."""

    def __init__(self) -> None:
        self.total = 0
        self._when_new: int | None = None

    def record(self, iterations: int) -> None:
        """Record one linear solve. The first with a non-zero count sets the baseline."""
        if self._when_new is not None:
            self.total += max(iterations - self._when_new, 0)
        elif iterations:
            self._when_new = iterations


class Reuse:
    """The policy that decides when to rebuild the Jacobian and the preconditioner.

    Call `begin` before a solve, `decide` before each Newton iteration, and `end` after the solve. The initial
    Jacobian is taken to be that of the unloaded body, for a time step of 1 ms. Unless `enabled`, both are
    rebuilt at every iteration.
    """

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._dt = 1.0
        self._is_static = False
        self._last_norm = 0.0
        self._excess = _ExcessIterations()
        self._failures_in_a_row = 0
        self._expired = False
        self._rebuilt_in_this_solve = False

    def begin(self, dt: float | None) -> None:
        """Start a solve with the time step `dt` in ms, or None if the Jacobian does not depend on it.

        If the time step has changed by more than 20%, the Jacobian and the preconditioner are rebuilt.
        """
        self._rebuilt_in_this_solve = False
        self._is_static = dt is None
        if dt is not None and not isclose(dt, self._dt, rel_tol=0.2):
            self._dt = dt
            self._expired = True

    def expire(self) -> None:
        """Make the next iteration rebuild both the Jacobian and the preconditioner."""
        self._expired = True

    def decide(self, iteration: int, norm: float, last_krylov: int) -> Refresh:
        """Return what to rebuild before a Newton iteration.

        Args:
            iteration: The number of the iteration, counted from 0.
            norm: The residual norm at its start.
            last_krylov: The number of Krylov iterations in the previous Newton iteration.
        """
        is_slow = iteration > 0 and norm > SLOW_RATE * self._last_norm
        # In a static problem, a step that raises the residual shows that the old Jacobian is far off.
        has_overshot = self._is_static and iteration > 0 and norm > self._last_norm
        self._last_norm = norm
        self._excess.record(last_krylov)

        keeps_failing = self._failures_in_a_row >= PATIENCE
        is_wasteful = self._excess.total > SETUP_COST
        if not self._enabled or self._expired or keeps_failing or is_wasteful or has_overshot:
            self._expired = False
            self._excess = _ExcessIterations()
            self._rebuilt_in_this_solve = True
            return Refresh.BOTH
        if is_slow:
            self._rebuilt_in_this_solve = True
            return Refresh.JACOBIAN
        return Refresh.NOTHING

    def end(self, converged: bool) -> None:
        """Record whether the solve converged, which affects what the next solve may reuse."""
        if converged:
            self._failures_in_a_row = 0
            return
        self._failures_in_a_row += 1
        # Matrices built during a failed solve do not suit the state from which the retry starts.
        if self._rebuilt_in_this_solve:
            self._expired = True


class LaggedJacobian:
    """The Jacobian and the preconditioner of a SNES, rebuilt only when the `reuse` policy requires it.

    Both matrices are first assembled at the system's current state.

    Attributes:
        matrix: The Jacobian.
        frozen: The matrix from which the preconditioner is built.
        problem: The system as a Firedrake problem, or None if it is not one.
    """

    def __init__(
        self, system: NonlinearSystem, preset: Preset, options: InstalledOptions, costs: Costs
    ) -> None:
        self._has_python_preconditioner = options.has_python_preconditioner()
        self._system = system
        self._preset = preset
        self._costs = costs
        self._petsc_decides_setup = "snes_lag_preconditioner" in options
        self._needs_setup = True
        self._uses_schur = False

        self.reuse = Reuse(preset.setting("reuse"))
        self.problem = None
        if isinstance(system, VariationalSystem):
            has_own_form = preset.setting("preconditioning_form")
            self.problem = system.variational_problem(has_own_form, self._has_python_preconditioner)
        self.operators = Operators(
            system, self.problem, options, keeps_preconditioner=preset.setting("reuse")
        )
        self.matrix = self.operators.jacobian
        self.frozen = self.operators.preconditioning

    def split(self, ksp: PETSc.KSP) -> None:
        """Set up the preset's fieldsplit blocks, on a KSP that has its operators and has read its options."""
        # Splitting the forms takes a second or so, and only Firedrake's preconditioners look at them.
        dm = ksp.getDM() if self.problem and self._has_python_preconditioner else None
        self._uses_schur = split_into_blocks(ksp, self._system, self._preset, self._system.fields, dm)

    def update(
        self, snes: PETSc.SNES, state: PETSc.Vec, jacobian: PETSc.Mat, frozen: PETSc.Mat, last_krylov: int
    ) -> Refresh:
        """Rebuild whatever is due before a Newton iteration, and return what was rebuilt.

        The matrices are those that the SNES passes: under snes_mf_operator, `jacobian` is PETSc's own.
        `last_krylov` is the number of Krylov iterations in the previous Newton iteration.
        """
        refresh = self.reuse.decide(snes.getIterationNumber(), snes.getFunctionNorm(), last_krylov)
        if refresh is not Refresh.NOTHING:
            with timed(self._costs, "jacobian"):
                self.operators.assemble_jacobian(state.array_r)
            self._costs.counts["jacobians"] += 1
        if jacobian.getType() == "mffd":
            jacobian.assemble()  # moves the base point of snes_mf_operator
        if refresh is Refresh.BOTH:
            with timed(self._costs, "setup"):
                self.operators.assemble_preconditioning(state.array_r)
            self._needs_setup = True
        if self._petsc_decides_setup:
            if refresh is Refresh.BOTH and self._uses_schur:
                self._system.pressure_schur()  # ready for whenever PETSc builds
        elif self._needs_setup:
            self._set_up(snes.getKSP(), jacobian, frozen)
        return refresh

    def build_at(self, ksp: PETSc.KSP, state: np.ndarray) -> None:
        """Rebuild the Jacobian and the preconditioner at a state, outside the Newton iteration."""
        with timed(self._costs, "jacobian"):
            self.operators.assemble_jacobian(state)
            self.operators.assemble_preconditioning(state)
        self._costs.counts["jacobians"] += 1
        ksp.getPC().setReusePreconditioner(False)
        self._set_up(ksp, self.matrix, self.frozen)

    def _set_up(self, ksp: PETSc.KSP, jacobian: PETSc.Mat, frozen: PETSc.Mat) -> None:
        """Set up the preconditioner explicitly, so that the set-up can be timed."""
        with timed(self._costs, "setup"):
            if self._uses_schur:
                self._system.pressure_schur()  # refills the matrix that the split holds
            ksp.setOperators(jacobian, frozen)
            ksp.setUp()
            ksp.setUpOnBlocks()
        self._costs.counts["preconditioners"] += 1
        self._needs_setup = False
