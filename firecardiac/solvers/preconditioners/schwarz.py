"""Multiplicative Schwarz smoothing on overlapping patches of a distributed PETSc matrix.

Each rank sweeps over every patch that contains one of its nodes, using the latest values from its neighbours,
and keeps the result at its own nodes. Between ranks the method is therefore restricted additive Schwarz.
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from firecardiac.core.compiler import bound_kernel, source_beside

_KERNELS = source_beside(__file__)
# The kernels read up to this many floats beyond the last block.
_PADDING = 4


def local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return this rank's rows of a matrix, with their global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


def _int32(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=np.int32)


class Schwarz:
    """Multiplicative Schwarz relaxation of A x = b on one rank. For each patch i in turn,

        x ← x + Rᵢᵀ Aᵢ⁻¹ Rᵢ (b − A x).

    A node is `block` consecutive unknowns, with `block` at most 4. Row i of `patches` marks the nodes of
    patch i. The kernels hold the addresses of the arrays `b`, `x` and `r`, so change them only in place.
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
        """Copy the values of a sequential AIJ matrix, and invert the submatrix of each patch."""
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


def _index_set(indices: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), PETSc.COMM_SELF)


def _unknowns_of(nodes: np.ndarray, block: int) -> np.ndarray:
    return (block * nodes[:, None] + np.arange(block)).ravel()


def vertex_stars(embedding: PETSc.Mat, block: int) -> sparse.csr_array:
    """Return the vertex-star patches that contain a node of this rank, as rows that mark global nodes.

    `embedding` is the prolongation from the continuous P1 space into the field. A star is the support of one
    P1 basis function: for P2 elements, a vertex and the midpoints of its edges.
    """
    vertices = np.unique(local_rows(embedding).indices // block)
    transposed = embedding.transpose(PETSc.Mat())
    unknowns = embedding.getSize()[0]
    everything = PETSc.IS().createStride(unknowns, comm=PETSc.COMM_SELF)
    (supports,) = transposed.createSubMatrices([_index_set(block * vertices)], [everything])
    rows = local_rows(supports)
    return sparse.csr_array(
        (rows.data, rows.indices // block, rows.indptr), (len(vertices), unknowns // block)
    )


def single_nodes(matrix: PETSc.Mat, block: int) -> sparse.csr_array:
    """Return patches of one node each, which give the block Gauss-Seidel method."""
    first, last = (row // block for row in matrix.getOwnershipRange())
    return sparse.eye_array(last - first, matrix.getSize()[1] // block, k=first, format="csr")


class Smoother:
    """The parallel Schwarz smoother of A x = b on one multigrid level. Every call is collective.

    Each row of `patches` marks the nodes of a patch, and a node has `block` unknowns.

    Attributes:
        b: The right-hand side, as a PETSc vector that the smoother owns.
        x: The approximate solution, likewise.
        r: The residual, likewise.
    """

    def __init__(self, matrix: PETSc.Mat, patches: sparse.csr_array, block: int) -> None:
        self.block = block
        self._is_distributed = matrix.comm.size > 1
        self._submatrix: list[PETSc.Mat] | None = None
        first, last = matrix.getOwnershipRange()
        nodes = np.arange(last // block)
        if self._is_distributed:
            nodes = self._nodes_read(matrix, patches)
            columns = np.searchsorted(nodes, patches.indices)
            patches = sparse.csr_array(
                (patches.data, columns, patches.indptr), (patches.shape[0], len(nodes))
            )
        self._schwarz = Schwarz(patches, block)

        unknowns = _unknowns_of(nodes, block)
        self._unknowns = _index_set(unknowns)
        start = int(np.searchsorted(unknowns, first))
        arrays = (self._schwarz.b, self._schwarz.x, self._schwarz.r)
        self.b, self.x, self.r = (
            PETSc.Vec().createWithArray(
                array[start : start + last - first], matrix.getSizes()[0], comm=matrix.comm
            )
            for array in arrays
        )
        if self._is_distributed:
            self._local_b, self._local_x = (
                PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF) for array in arrays[:2]
            )
            ghosts = np.flatnonzero((unknowns < first) | (unknowns >= last))
            self._to_ghosts = PETSc.Scatter().create(
                self.x, _index_set(unknowns[ghosts]), self._local_x, _index_set(ghosts)
            )

    def _nodes_read(self, matrix: PETSc.Mat, patches: sparse.csr_array) -> np.ndarray:
        """Return the nodes of the patches and their neighbours, in ascending order."""
        reached = _index_set(_unknowns_of(np.unique(patches.indices), self.block))
        matrix.increaseOverlap(reached, 1)
        return np.unique(reached.indices // self.block)

    def update(self, matrix: PETSc.Mat) -> None:
        """Update the smoother with new values of the matrix, whose sparsity pattern must be unchanged."""
        if self._is_distributed:
            self._submatrix = matrix.createSubMatrices([self._unknowns], submats=self._submatrix)
            (matrix,) = self._submatrix
        self._schwarz.update(matrix)

    def begin(self) -> None:
        """Start from x = 0, once `b` has been set."""
        self._schwarz.x.fill(0)
        if self._is_distributed:
            self._to_ghosts.scatter(self.b, self._local_b)

    def share(self) -> None:
        """Update the ghost values of `x`. Call it after any change to `x`."""
        if self._is_distributed:
            self._to_ghosts.scatter(self.x, self._local_x)

    def forwards(self) -> None:
        """Sweep once over the patches."""
        self._schwarz.forwards()

    def backwards(self) -> None:
        """Sweep once over the patches in reverse order."""
        self._schwarz.backwards()

    def find_residual(self) -> None:
        """Compute the residual r = b − A x."""
        self._schwarz.find_residual()
