"""Multiplicative Schwarz smoothing of a distributed matrix.

Each rank sweeps over every patch that holds one of its nodes, with the latest values of its neighbours, and
keeps the result at its own nodes. That is restricted additive Schwarz between the ranks.
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from firecardiac.solvers.schwarz import Schwarz, local_rows


def _index_set(indices: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), PETSc.COMM_SELF)


def _unknowns_of(nodes: np.ndarray, block: int) -> np.ndarray:
    return (block * nodes[:, None] + np.arange(block)).ravel()


def vertex_stars(embedding: PETSc.Mat, block: int) -> sparse.csr_array:
    """A row for each vertex whose star has a node of this rank, which marks the star's nodes.

    `embedding` maps the continuous linear functions into the field. A star is the support of one of them: for
    quadratic elements, a vertex and the midpoints of its edges. Nodes have their global numbers.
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
    """Patches of one node each, which give the block Gauss-Seidel method."""
    first, last = (row // block for row in matrix.getOwnershipRange())
    return sparse.eye_array(last - first, matrix.getSize()[1] // block, k=first, format="csr")


class Smoother:
    """Improves `x` as a solution of A x = `b`. Those and the residual `r` are PETSc vectors that it owns.

    Each row of `patches` marks a patch's nodes, of `block` unknowns each. Every rank must make every call.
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
        """The nodes of the patches and their neighbours, in rising order."""
        reached = _index_set(_unknowns_of(np.unique(patches.indices), self.block))
        matrix.increaseOverlap(reached, 1)
        return np.unique(reached.indices // self.block)

    def update(self, matrix: PETSc.Mat) -> None:
        """Take new values of the matrix, whose pattern has not changed."""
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
        """Bring the copies of other ranks' `x` up to date. Call it after any change to `x`."""
        if self._is_distributed:
            self._to_ghosts.scatter(self.x, self._local_x)

    def forwards(self) -> None:
        """One sweep over the patches."""
        self._schwarz.forwards()

    def backwards(self) -> None:
        """One sweep in the opposite order."""
        self._schwarz.backwards()

    def find_residual(self) -> None:
        """r = b − A x"""
        self._schwarz.find_residual()
