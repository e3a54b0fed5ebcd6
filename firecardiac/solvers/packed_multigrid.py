"""PETSc's smoothed aggregation, with its cycles run on packed matrices.

GAMG builds the levels and solves on the coarsest. The smoother is GAMG's default, Chebyshev's iteration on
Jacobi's. Rounding to single precision changes a preconditioner, but not the solution that it leads to.
"""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.compiler import bound_kernel
from firecardiac.solvers.hierarchy import Hierarchy, transposed
from firecardiac.solvers.packed import Packed, source_for, vector

# The smoother damps eigenvalues between these parts of the estimate of the largest.
_LOWEST = 0.1
_HIGHEST = 1.15
_LANCZOS_STEPS = 10

Calls = list[Callable[[], None]]


class _Level:
    """One matrix with its smoother. A cycle improves `x` towards the solution for `b`."""

    def __init__(self, matrix: PETSc.Mat, block: int, degree: int) -> None:
        self.block = block
        self._degree = degree
        self._comm = matrix.comm.tompi4py()
        self._matrix = Packed(matrix, (block, block))
        self.size = self._matrix.rows
        self.x, self.b, self.residual, self._step, self.zeros = (vector(self.size) for _ in range(5))
        diagonal = matrix.getDiagonal().array_r
        self._inverse_diagonal = (1 / np.where(diagonal != 0, diagonal, 1)).astype(np.float32)
        self.find_residual = self._matrix.bound(self.x, self.b, -1, self.residual)
        self._largest = self._largest_eigenvalue()

    def _largest_eigenvalue(self) -> float:
        """Of the matrix over its diagonal, by Arnoldi's method."""
        multiply = self._matrix.bound(self.x, self.zeros, 1, self.residual)
        scales = np.sqrt(np.abs(self._inverse_diagonal))
        basis = np.zeros((_LANCZOS_STEPS, self.size), dtype=np.float32)
        projected = np.zeros((_LANCZOS_STEPS, _LANCZOS_STEPS))
        following = np.random.default_rng(self._comm.rank).standard_normal(self.size, dtype=np.float32)
        for step in range(_LANCZOS_STEPS):
            norm = math.sqrt(self._comm.allreduce(float(following @ following)))
            if not norm > 1e-6:
                break
            basis[step] = following / norm
            self.x[: self.size] = scales * basis[step]
            multiply()
            image = scales * self.residual[: self.size]
            overlaps = self._comm.allreduce(basis[: step + 1] @ image)
            projected[: step + 1, step] = projected[step, : step + 1] = overlaps
            following = image - overlaps @ basis[: step + 1]
        self.x[:] = 0
        return float(np.abs(np.linalg.eigvalsh(np.nan_to_num(projected))).max()) or 1.0

    def smoothing(self, from_zero: bool) -> Calls:
        """The calls that smooth `x`, or that find it with no regard for what it holds."""
        centre = (_HIGHEST + _LOWEST) / 2 * self._largest
        radius = (_HIGHEST - _LOWEST) / 2 * self._largest

        def step(old: float, fresh: float, residual: np.ndarray, kept: float = 1.0) -> Callable[[], None]:
            arrays = (self._inverse_diagonal, residual, self._step, self.x)
            return bound_kernel(source_for(1, 1), "smooth", self.size, old, fresh, kept, *arrays)

        calls = [step(0.0, 1 / centre, self.b, kept=0.0)]
        if not from_zero:
            calls = [self.find_residual, step(0.0, 1 / centre, self.residual)]
        last = radius / centre
        for _ in range(self._degree - 1):
            present = 1 / (2 * centre / radius - last)
            calls += [self.find_residual, step(present * last, 2 * present / radius, self.residual)]
            last = present
        return calls

    def forget(self) -> None:
        """Clear what an earlier cycle left, since a NaN would survive being multiplied by 0."""
        for values in (self.x, self.residual, self._step):
            values.fill(0)


class _Coarsest:
    """GAMG's own solver of its last level."""

    def __init__(self, solver: PETSc.KSP, block: int) -> None:
        self.block = block
        self._solver = solver
        self._solution, self._right_side = solver.getOperators()[0].createVecs()
        self.size = self._solution.getLocalSize()
        self.x, self.b, self.zeros = (vector(self.size) for _ in range(3))

    def solve(self) -> None:
        self._right_side.array = self.b[: self.size]
        self._solver.solve(self._right_side, self._solution)
        self.x[: self.size] = self._solution.array_r

    def forget(self) -> None:
        """It keeps nothing."""


class PackedMultigrid:
    """A Python preconditioner that reads the options of the GAMG which it stands in for. PETSc calls it.

    `maps` lead into the finest levels, from the finest down, and GAMG begins below them with the
    `near_null_space`. For l = 1 the first `is_embedding` of the continuous linear functions. `block` is the
    size of the finest matrix's dense blocks.
    """

    def __init__(
        self, maps: list[PETSc.Mat], near_null_space: PETSc.NullSpace | None, block: int, is_embedding: bool
    ) -> None:
        self._hierarchy = Hierarchy(maps, near_null_space)
        self._is_embedding = is_embedding
        self._block = block
        self._transposed: PackedMultigrid | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the levels from the present matrix, and the list of calls that a cycle is."""
        self._build(pc, pc.getOperators()[1])

    def _build(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        options = PETSc.Options(pc.getOptionsPrefix())
        self._visits = 2 if options.getString("pc_mg_cycle_type", "v").lower() == "w" else 1
        self._degree = degree = options.getInt("mg_levels_ksp_max_it", 2)
        self._cycles = options.getInt("pc_mg_multiplicative_cycles", 1)
        self._transposed = None
        matrices, maps = self._hierarchy.built(matrix, pc.getOptionsPrefix())
        blocks = [self._block, *(coarse.getBlockSize() for coarse in matrices[1:])]
        self._levels: list[_Level | _Coarsest] = [_Level(*own, degree) for own in zip(matrices[:-1], blocks)]
        self._levels.append(_Coarsest(self._hierarchy.coarse_solver, blocks[-1]))
        self._maps = [
            (Packed(up, (fine, coarse)), Packed(up, (coarse, fine), transposed=True))
            for up, fine, coarse in zip(maps, blocks, blocks[1:])
        ]
        self._calls = self._cycle(0, from_zero=True)
        for _ in range(self._cycles - 1):
            self._calls += self._cycle(0, from_zero=False)

    def _cycle(self, index: int, from_zero: bool) -> Calls:
        level = self._levels[index]
        if isinstance(level, _Coarsest):
            return [level.solve] if from_zero else []
        below = self._levels[index + 1]
        up, down = self._maps[index]
        calls = [
            *level.smoothing(from_zero),
            level.find_residual,
            down.bound(level.residual, below.zeros, 1, below.b),
        ]
        # As in TwoLevel, the linear functions get one cycle.
        for visit in range(1 if self._is_embedding and index == 0 else self._visits):
            calls += self._cycle(index + 1, from_zero=visit == 0)
        return [*calls, up.bound(below.x, level.x, 1, level.x), *level.smoothing(from_zero=False)]

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Write the cycles' estimate of A⁻¹ residual into `correction`."""
        finest = self._levels[0]
        for level in self._levels:
            level.forget()
        finest.b[: finest.size] = residual.array_r
        for call in self._calls:
            call()
        correction.array = finest.x[: finest.size]

    def applyTranspose(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """The same for Aᵀ, whose levels are built when they are first needed."""
        if self._transposed is None:
            levels = self._hierarchy
            self._transposed = PackedMultigrid(
                levels.maps, levels.near_null_space, self._block, self._is_embedding
            )
            self._transposed._build(pc, transposed(pc.getOperators()[1]))
        self._transposed.apply(pc, residual, correction)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the levels for ksp_view, once they are set up."""
        if self._hierarchy.sizes:
            smoother = f"Chebyshev of degree {self._degree} on Jacobi, in single precision"
            self._hierarchy.view(viewer, self._cycles, self._visits, lambda level: smoother)
