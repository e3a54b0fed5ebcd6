"""Multigrid for l = 1: smooth, then hand the continuous linear part to algebraic multigrid.

Aggregation alone does poorly on quadratic displacements, and cannot see that the jump term ignores every
continuous pressure.
"""

from typing import Any

from firedrake.petsc import PETSc


class TwoLevel:
    """A Python preconditioner that reads the options of the multigrid which it stands in for."""

    def __init__(self, prolongation: Any, near_null_space: Any) -> None:
        self._prolongation, self._near_null_space = prolongation, near_null_space
        self._coarse: Any = None
        self._cycle: Any = None

    def setUp(self, pc: Any) -> None:
        matrix, is_new = pc.getOperators()[1], self._cycle is None
        self._coarse = matrix.ptap(self._prolongation)
        if self._near_null_space is not None:
            self._coarse.setNearNullSpace(self._near_null_space)
        if is_new:
            self._cycle = PETSc.PC().create(pc.comm)
            self._cycle.setOptionsPrefix(pc.getOptionsPrefix())
            self._cycle.setType("mg")
            self._cycle.setMGLevels(2)
            self._cycle.setMGInterpolation(1, self._prolongation)
        self._cycle.setOperators(matrix)
        self._cycle.getMGSmoother(1).setOperators(matrix)
        coarse = self._cycle.getMGCoarseSolve()
        coarse.setOperators(self._coarse)
        if is_new:
            coarse.setOptionsPrefix(pc.getOptionsPrefix())
            coarse.setFromOptions()
            self._cycle.getMGSmoother(1).setFromOptions()
        self._cycle.setUp()

    def apply(self, pc: Any, residual: Any, correction: Any) -> None:
        self._cycle.apply(residual, correction)

    def view(self, pc: Any, viewer: Any) -> None:
        if self._cycle is not None:
            self._cycle.view(viewer)
