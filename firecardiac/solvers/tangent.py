"""The Jacobian and the preconditioner of a SNES, which last for as long as `Reuse` finds that they work."""

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.solvers.blocks import split_into_blocks
from firecardiac.solvers.costs import Costs, timed
from firecardiac.solvers.operators import Operators
from firecardiac.solvers.options import InstalledOptions
from firecardiac.solvers.presets import Preset
from firecardiac.solvers.protocols import System, VariationalSystem
from firecardiac.solvers.reuse import Refresh, Reuse


class Tangent:
    """Holds `matrix`, the Jacobian, and `frozen`, from which the preconditioner is built.

    Both begin at the system's present state. `problem` is the system as Firedrake sees it, if it has one.
    """

    def __init__(self, system: System, preset: Preset, options: InstalledOptions, costs: Costs) -> None:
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
        """Give the preset's blocks to a KSP that has its operators and has read its options."""
        # Splitting the forms takes a second or so, and only Firedrake's preconditioners look at them.
        dm = ksp.getDM() if self.problem and self._has_python_preconditioner else None
        self._uses_schur = split_into_blocks(ksp, self._system, self._preset, self._system.fields, dm)

    def update(
        self, snes: PETSc.SNES, state: PETSc.Vec, jacobian: PETSc.Mat, frozen: PETSc.Mat, last_krylov: int
    ) -> Refresh:
        """Rebuild what is due before a Newton iteration, and say what that was.

        The matrices are those that the SNES passes: under snes_mf_operator, `jacobian` is PETSc's own.
        `last_krylov` is the number of Krylov iterations that the latest Newton iteration took.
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
        """Rebuild both at a state, outside Newton's iteration."""
        with timed(self._costs, "jacobian"):
            self.operators.assemble_jacobian(state)
            self.operators.assemble_preconditioning(state)
        self._costs.counts["jacobians"] += 1
        ksp.getPC().setReusePreconditioner(False)
        self._set_up(ksp, self.matrix, self.frozen)

    def _set_up(self, ksp: PETSc.KSP, jacobian: PETSc.Mat, frozen: PETSc.Mat) -> None:
        """Build the preconditioner. PETSc would do so by itself, but not where it can be timed."""
        with timed(self._costs, "setup"):
            if self._uses_schur:
                self._system.pressure_schur()  # refills the matrix that the split holds
            ksp.setOperators(jacobian, frozen)
            ksp.setUp()
            ksp.setUpOnBlocks()
        self._costs.counts["preconditioners"] += 1
        self._needs_setup = False
