"""Smoothed aggregation multigrid with its cycles run in single precision, on packed matrices.

PETSc's GAMG builds the levels and solves on the coarsest. The smoother is GAMG's default, Chebyshev iteration
with Jacobi preconditioning. Rounding to single precision changes the preconditioner, but not the solution to
which the Krylov method converges.

A packed matrix is a copy of a PETSc matrix in dense single-precision blocks, whose products are several times
faster. Each rank packs the columns that it owns. The few entries in other ranks' columns stay in a PETSc
matrix.
"""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from firecardiac.core.compiler import bound_kernel, source_beside
from firecardiac.solvers.preconditioners.hierarchy import Hierarchy, transposed

# The padding at the end of each vector, which the kernels may read and write back.
SPARE = 8
_KERNELS = source_beside(__file__)

# The smoother damps the eigenvalues between these multiples of the estimated largest eigenvalue.
_LOWEST = 0.1
_HIGHEST = 1.15
_LANCZOS_STEPS = 10

Calls = list[Callable[[], None]]


def vector(size: int) -> np.ndarray:
    """Return a single-precision zero vector for a packed matrix, with SPARE entries of padding."""
    return np.zeros(size + SPARE, dtype=np.float32)


def source_for(height: int, width: int) -> str:
    """Return the C source of the kernels for blocks of this shape."""
    lanes = 4 if 1 < height <= 4 else 8
    return f"#define HEIGHT {height}\n#define WIDTH {width}\n#define LANES {lanes}\n{_KERNELS}"


def _in_blocks(matrix: sparse.csr_array, height: int, width: int) -> tuple[np.ndarray, ...]:
    blocked = matrix.tobsr((height, width))
    values = np.zeros((len(blocked.data), width, 4 if height <= 4 else 8), dtype=np.float32)
    values[:, :, :height] = blocked.data.transpose(0, 2, 1)
    return blocked.indptr.astype(int), blocked.indices.astype(np.int32), values


def _in_slices(matrix: sparse.csr_array) -> tuple[np.ndarray, ...]:
    lengths = np.diff(matrix.indptr)
    longest = np.append(lengths, np.zeros(-len(lengths) % 8, dtype=int)).reshape(-1, 8).max(axis=1, initial=0)
    starts = 8 * np.append(0, np.cumsum(longest))
    rows = np.repeat(np.arange(len(lengths)), lengths)
    slots = starts[rows // 8] + 8 * (np.arange(len(rows)) - matrix.indptr[rows]) + rows % 8
    columns = np.zeros(starts[-1], dtype=np.int32)
    values = np.zeros(starts[-1], dtype=np.float32)
    columns[slots] = matrix.indices
    values[slots] = matrix.data
    return starts, columns, values


class Packed:
    """A single-precision copy of a matrix or its transpose, in blocks of `shape`. Calls are collective."""

    def __init__(self, matrix: PETSc.Mat, shape: tuple[int, int], transposed: bool = False) -> None:
        starts, columns, values = matrix.getValuesCSR()
        whole = sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
        self._off_diagonal: PETSc.Mat | None = None
        own = whole
        if matrix.comm.size > 1:
            first, last = matrix.getOwnershipRangeColumn()
            own = whole[:, first:last]
            is_off_diagonal = (columns < first) | (columns >= last)
            kept = np.append(0, np.cumsum(is_off_diagonal))[starts].astype(PETSc.IntType)
            csr = (kept, columns[is_off_diagonal], values[is_off_diagonal])
            self._off_diagonal = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
            self._in, self._out = self._off_diagonal.createVecs()[:: -1 if transposed else 1]
            self._multiply_off_diagonal = (
                self._off_diagonal.multTranspose if transposed else self._off_diagonal.mult
            )
        own = own.T.tocsr() if transposed else own
        self.rows, self.columns = own.shape
        height, width = shape if 1 < shape[0] <= 8 else (1, 1)
        self._source = source_for(height, width)
        self._arrays = _in_blocks(own, height, width) if height > 1 else _in_slices(own)

    def bound(self, x: np.ndarray, b: np.ndarray, sign: float, y: np.ndarray) -> Callable[[], None]:
        """Return a function that sets y = b + sign A x, for arrays made by `vector`.

        The caller must keep the arrays and this matrix alive.
        """
        count = len(self._arrays[0]) - 1
        product = bound_kernel(self._source, "product", count, *self._arrays, x, b, float(sign), y)
        if self._off_diagonal is None:
            return product

        def with_other_ranks() -> None:
            self._in.array = x[: self.columns]
            self._multiply_off_diagonal(self._in, self._out)
            product()
            own = y[: self.rows]
            (np.add if sign > 0 else np.subtract)(own, self._out.array_r, out=own, casting="same_kind")

        return with_other_ranks


class _Level:
    """One multigrid level: a matrix and its smoother. A cycle improves `x` as a solution of A x = `b`."""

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
        """Estimate the largest eigenvalue of the Jacobi-preconditioned matrix, by Arnoldi's method."""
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
        """Return the kernel calls of Chebyshev smoothing, starting from `x` or from a zero guess."""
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
    """The coarsest level, which is solved by GAMG's own coarse solver."""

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
        """Do nothing, since this level keeps no data between cycles."""


class PackedMultigrid:
    """A PETSc Python preconditioner that replaces GAMG with single-precision cycles, and reads its options.

    Args:
        maps: The prolongations into the finest levels, finest first. GAMG builds the levels below them.
        near_null_space: The near null space on GAMG's first level, or None.
        block: The size of the dense blocks in the finest matrix.
        is_embedding: Whether the first prolongation embeds the continuous P1 space, as it does for l = 1.
    """

    def __init__(
        self, maps: list[PETSc.Mat], near_null_space: PETSc.NullSpace | None, block: int, is_embedding: bool
    ) -> None:
        self._hierarchy = Hierarchy(maps, near_null_space)
        self._is_embedding = is_embedding
        self._block = block
        self._transposed: PackedMultigrid | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the levels from the current matrix, and the list of kernel calls that make up a cycle."""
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
        # As in TwoLevel, the P1 level is visited once, even in a W-cycle.
        for visit in range(1 if self._is_embedding and index == 0 else self._visits):
            calls += self._cycle(index + 1, from_zero=visit == 0)
        return [*calls, up.bound(below.x, level.x, 1, level.x), *level.smoothing(from_zero=False)]

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Apply the multigrid cycles: write an approximation of A⁻¹ residual into `correction`."""
        finest = self._levels[0]
        for level in self._levels:
            level.forget()
        finest.b[: finest.size] = residual.array_r
        for call in self._calls:
            call()
        correction.array = finest.x[: finest.size]

    def applyTranspose(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Apply the preconditioner for Aᵀ, whose levels are built on first use."""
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
