"""Fixed and sliding boundaries, imposed exactly by a projection at each node.

With P the projection onto the free directions, the residual becomes P r and the tangent P J P + s (I − P).
"""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from firecardiac.geometry.simplices import unit
from firecardiac.mechanics.boundaries import Fixed, Slip
from firecardiac.mechanics.equations import Equations

# Sliding surfaces that meet at less than about 25 degrees count as one.
_DISTINCT = 0.1


def _unit_normals(equations: Equations, tag: int) -> np.ndarray:
    normals = equations.vertex_normals(tag)
    return unit(fd.Function(equations.spaces["displacement"]).interpolate(normals).dat.data_ro)


def held_directions(equations: Equations) -> tuple[np.ndarray, np.ndarray]:
    """The owned nodes that are held, and for each the projection onto its held directions."""
    space, dimension = equations.spaces["displacement"], equations.domain.dimension
    held = np.zeros((space.dof_dset.size, dimension, dimension))
    for boundary in equations.model.boundaries:
        for tag in equations.domain.data.tags(boundary.on) if isinstance(boundary, Fixed | Slip) else ():
            nodes = space.boundary_nodes(tag)
            nodes = nodes[nodes < len(held)]
            if isinstance(boundary, Fixed):
                held[nodes] += np.eye(dimension)
            else:
                normals = _unit_normals(equations, tag)[nodes]
                held[nodes] += normals[:, :, None] * normals[:, None, :]
    nodes = np.flatnonzero(held.any(axis=(1, 2)))
    strengths, directions = np.linalg.eigh(held[nodes])
    projections = directions * (strengths > _DISTINCT)[:, None] @ directions.transpose(0, 2, 1)
    rounded = np.rint(projections)
    return nodes, np.where(np.abs(projections - rounded) < 1e-12, rounded, projections)


class Constraints:
    """For a vector of `size` local entries whose displacements begin at `offset`."""

    def __init__(self, equations: Equations, offset: int, size: int) -> None:
        self._comm, dimension = equations.domain.comm, equations.domain.dimension
        nodes, self._held = held_directions(equations)
        self._entries = offset + dimension * nodes[:, None] + np.arange(dimension)
        self._displacements = slice(
            offset, offset + dimension * equations.spaces["displacement"].dof_dset.size
        )
        self._size, self._first = size, self._comm.exscan(size) or 0
        self._oblique = bool(self._comm.allreduce(int((self._held != np.rint(self._held)).any())))
        self._projected: Any = None
        self._scale = 1.0
        if self._oblique:
            self._held_matrix = self._matrix(0.0, self._held)
            self._free_matrix = self._matrix(1.0, -self._held)

    def _matrix(self, diagonal: float, blocks: np.ndarray) -> Any:
        rows, columns = (
            a.ravel() for a in np.broadcast_arrays(self._entries[:, :, None], self._entries[:, None])
        )
        # Built in one go, since a sum would drop the zeros that keep room for the held part.
        every = np.arange(self._size if diagonal else 0)
        values = np.append(blocks, np.full(len(every), diagonal))
        local = sparse.csr_array(
            (values, (np.append(rows, every), np.append(columns, every))), (self._size,) * 2
        )
        csr = (
            local.indptr.astype(PETSc.IntType),
            (local.indices + self._first).astype(PETSc.IntType),
            local.data,
        )
        return PETSc.Mat().createAIJ([(self._size, None)] * 2, csr=csr, comm=self._comm)

    def _held_part(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self._held, values[self._entries])

    def project(self, values: np.ndarray) -> None:
        values[self._entries] -= self._held_part(values)

    def apply_to_residual(self, residual: np.ndarray, state: np.ndarray) -> None:
        self.project(residual)
        residual[self._entries] += self._scale * self._held_part(state)

    def apply_to_matrix(self, matrix: Any) -> Any:
        """The constrained tangent. Every call returns the same PETSc object."""
        if self._projected is None:
            diagonal = np.abs(matrix.getDiagonal().array_r[self._displacements])
            self._scale = max(self._comm.allreduce(diagonal.sum()) / self._comm.allreduce(len(diagonal)), 1.0)
        if not self._oblique:
            rows = self._entries[np.einsum("nii->ni", self._held) == 1] + self._first
            matrix.zeroRowsColumns(rows.astype(PETSc.IntType), self._scale)
            self._projected = matrix
        else:
            self._projected = matrix.ptap(self._free_matrix, result=self._projected)
            self._projected.axpy(self._scale, self._held_matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return self._projected
