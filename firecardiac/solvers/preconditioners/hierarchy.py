"""The level hierarchy of the custom multigrid cycles: prescribed levels, followed by those of GAMG."""

from collections.abc import Callable

from firedrake.petsc import PETSc


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a new matrix Aᵀ, with the near null space of A."""
    result = matrix.transpose(PETSc.Mat())
    result.setNearNullSpace(matrix.getNearNullSpace())
    return result


class Hierarchy:
    """A multigrid hierarchy whose finest levels have given prolongations, and whose others come from GAMG.

    Attributes:
        maps: The prolongations P into the finest levels, finest first. Each gives a Galerkin coarse matrix Pᵀ
            A P, and GAMG begins with the last.
        near_null_space: The near null space on GAMG's first level, or None.
        sizes: The number of rows and the block size of each level that was last built.
        coarse_solver: GAMG's solver on the coarsest level.
    """

    def __init__(self, maps: list[PETSc.Mat], near_null_space: PETSc.NullSpace | None) -> None:
        self.maps = maps
        self.near_null_space = near_null_space
        self.sizes: list[tuple[int, int]] = []
        self.coarse_solver: PETSc.KSP = None
        self._galerkin: list[PETSc.Mat | None] = [None] * len(maps)
        self._gamg: PETSc.PC = None

    def built(self, matrix: PETSc.Mat, prefix: str) -> tuple[list[PETSc.Mat], list[PETSc.Mat]]:
        """Build the levels for `matrix`, with GAMG's options under `prefix`.

        Returns:
            The matrix of each level, finest first, and the prolongation into each level from the next.
        """
        matrices = []
        for index, prolongation in enumerate(self.maps):
            matrices.append(matrix)
            matrix = self._galerkin[index] = matrix.ptap(prolongation, result=self._galerkin[index])
        if self.near_null_space is not None:
            matrix.setNearNullSpace(self.near_null_space)
        if self._gamg is None:
            self._gamg = PETSc.PC().create(matrix.comm)
            self._gamg.setOptionsPrefix(prefix)
            self._gamg.setOperators(matrix)
            self._gamg.setFromOptions()
        self._gamg.setOperators(matrix)
        self._gamg.setUp()
        self.coarse_solver = self._gamg.getMGCoarseSolve()
        descending = range(self._gamg.getMGLevels() - 1, -1, -1)
        matrices += [self._gamg.getMGSmoother(level).getOperators()[1] for level in descending]
        self.sizes = [(own.getSize()[0], own.getBlockSize()) for own in matrices]
        return matrices, self.maps + [self._gamg.getMGInterpolation(level) for level in descending[:-1]]

    def view(self, viewer: PETSc.Viewer, cycles: int, visits: int, smoother_on: Callable[[int], str]) -> None:
        """Describe a cycle for ksp_view. GAMG's own view would show smoothers that do not run."""
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        viewer.printfASCII(f"{cycles} {'W' if visits == 2 else 'V'}-cycle(s)\n")
        for index, (rows, block) in enumerate(self.sizes):
            method = smoother_on(index) if index < len(self.sizes) - 1 else "the coarse solver below"
            viewer.printfASCII(f"level {index}: rows={rows}, bs={block}, {method}\n")
        self.coarse_solver.view(viewer)
