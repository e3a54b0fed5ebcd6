"""Two-level p-multigrid for P2 displacement (l = 1), with algebraic multigrid on the continuous P1 space.

Aggregation alone performs poorly on P2 displacement. For the pressure, it cannot detect that the continuous
functions are the kernel of the jump term.
"""

from firedrake.petsc import PETSc

from firecardiac.solvers.preconditioners.hierarchy import transposed


class TwoLevel:
    """A PETSc Python preconditioner that adds one level above a multigrid method, and reads its options.

    Args:
        prolongation: The prolongation P from the continuous P1 space into the field.
        near_null_space: The near null space of the coarse matrix Pᵀ A P, or None.
        below: The cycle for the coarse matrix, or None for GAMG. Geometric levels are chained in this way.
    """

    def __init__(
        self,
        prolongation: PETSc.Mat,
        near_null_space: PETSc.NullSpace | None,
        below: "TwoLevel | None" = None,
    ) -> None:
        self._below = below
        self._prolongation = prolongation
        self._near_null_space = near_null_space
        self._coarse: PETSc.Mat = None
        self._cycle: PETSc.PC = None
        self._transposed: PETSc.PC = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Form the Galerkin coarse matrix Pᵀ A P from the current A, and set up both levels."""
        _, matrix = pc.getOperators()
        self._transposed = None
        is_new = self._cycle is None
        self._coarse = matrix.ptap(self._prolongation)
        if self._near_null_space is not None:
            self._coarse.setNearNullSpace(self._near_null_space)
        if is_new:
            self._cycle = self._new_cycle(pc)
        self._cycle.setOperators(matrix)
        smoother = self._cycle.getMGSmoother(1)
        smoother.setOperators(matrix)
        coarse_solver = self._cycle.getMGCoarseSolve()
        coarse_solver.setOperators(self._coarse)
        if is_new:
            # Under this prefix the coarse level finds pc_type gamg, and the options that go with it.
            coarse_solver.setOptionsPrefix(pc.getOptionsPrefix())
            coarse_solver.setFromOptions()
            smoother.setFromOptions()
            if self._below:
                coarse_solver.getPC().setType("python")
                coarse_solver.getPC().setPythonContext(self._below)
        self._cycle.setUp()

    def _new_cycle(self, pc: PETSc.PC) -> PETSc.PC:
        cycle = PETSc.PC().create(pc.comm)
        cycle.setOptionsPrefix(pc.getOptionsPrefix())
        cycle.setType("mg")
        cycle.setMGLevels(2)
        cycle.setMGInterpolation(1, self._prolongation)
        return cycle

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Apply one cycle: write an approximation of A⁻¹ residual into `correction`."""
        self._cycle.apply(residual, correction)

    def applyTranspose(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Apply the preconditioner for Aᵀ.

        It has its own levels, since PETSc can transpose SOR only for symmetric matrices.
        """
        if self._transposed is None:
            self._transposed = PETSc.PC().createPython(self._twin(), pc.comm)
            self._transposed.setOptionsPrefix(pc.getOptionsPrefix())
            self._transposed.setOperators(transposed(pc.getOperators()[1]))
        self._transposed.apply(residual, correction)

    def _twin(self) -> "TwoLevel":
        return TwoLevel(self._prolongation, self._near_null_space, self._below and self._below._twin())

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe both levels for ksp_view, once they are set up."""
        if self._cycle is not None:
            self._cycle.view(viewer)
