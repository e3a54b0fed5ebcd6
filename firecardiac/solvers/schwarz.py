"""Multiplicative Schwarz relaxation on overlapping patches of a PETSc matrix."""

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from firecardiac.compiler import bound_kernel, source_beside

_KERNELS = source_beside(__file__)
# The kernels read up to this many floats beyond the last block.
_PADDING = 4


def local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows of a matrix, with their global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


def _int32(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=np.int32)


class Schwarz:
    """Relaxes A x = b on one rank, patch after patch: x ← x + Rᵢᵀ Aᵢ⁻¹ Rᵢ (b − A x).

    A node is `block` unknowns in a row, with a block of at most 4. Row i of `patches` marks the nodes of
    patch i. `b`, `x` and `r` are the arrays that the kernels work on, so change them in place.
    """

    def __init__(self, patches: sparse.csr_array, block: int) -> None:
        self._block = block
        self._nodes = patches.shape[1]
        self._source = f"#define BLOCK {block}\n{_KERNELS}"
        sizes = block * np.diff(patches.indptr).astype(np.int64)
        offsets = np.append(0, np.cumsum(sizes * (sizes + -sizes % 4)))
        largest = int(sizes.max(initial=0))
        self._patches = (len(sizes), _int32(patches.indptr), _int32(patches.indices), offsets, largest)
        self._inverses = np.empty(offsets[-1], dtype=np.float32)
        self._entries = -1
        self.b, self.x, self.r = (np.zeros(block * self._nodes) for _ in range(3))

    def update(self, matrix: PETSc.Mat) -> None:
        """Take the values of a sequential AIJ matrix, and invert its patches."""
        starts, columns, values = matrix.getValuesCSR()
        rows = (_int32(starts), _int32(columns), values)
        if len(values) != self._entries:
            self._allocate(*rows[:2])
        bound_kernel(self._source, "pack", self._nodes, *rows, *self._matrix)()
        places = np.full(self._nodes, -1, dtype=np.int32)
        bound_kernel(self._source, "invert", *self._patches, *self._matrix, places, self._inverses)()

    def _allocate(self, starts: np.ndarray, columns: np.ndarray) -> None:
        block = self._block
        self._entries = len(columns)
        marks = np.ones(len(columns), dtype=bool)
        pattern = sparse.csr_array((marks, columns // block, starts[::block].copy()), (self._nodes,) * 2)
        pattern.sum_duplicates()
        blocks = np.zeros(pattern.nnz * block**2 + _PADDING, dtype=np.float32)
        self._matrix = (_int32(pattern.indptr), _int32(pattern.indices).copy(), blocks)
        operands = (*self._patches, *self._matrix, self._inverses, self.b, self.x)
        self.forwards = bound_kernel(self._source, "sweep", 0, *operands)
        self.backwards = bound_kernel(self._source, "sweep", 1, *operands)
        self.find_residual = bound_kernel(
            self._source, "residual", self._nodes, *self._matrix, self.b, self.x, self.r
        )
