"""Linear elements on a subdivided mesh, distributed like the coarse cells."""

from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from firecardiac.geometry.domain import Domain
from firecardiac.geometry.simplices import hat_gradients
from firecardiac.geometry.subdivision import Subdivision


class Grid:
    """A rank holds the children of its own coarse cells, so the two physics exchange nothing between ranks.

    `nodes` numbers the lattice of each owned cell as PETSc does. `node_ids` gives the owned nodes' numbers in
    the Subdivision, which do not depend on the partition.
    """

    def __init__(self, domain: Domain, divisions: int = 1) -> None:
        self.domain, self.comm = domain, domain.comm
        self.subdivision = whole = Subdivision(domain.data, divisions)
        self.lattice, cells = whole.lattice, domain.owned_cells

        # An entity goes to the first cell that has it. Firedrake orders cells for locality; so are the nodes.
        first_place = np.unique(whole.entities[domain.cell_order], return_index=True)[1]
        order = np.argsort(first_place)
        self.starts = np.empty_like(whole.starts)
        self.starts[order] = np.cumsum(whole.sizes[order]) - whole.sizes[order]
        first_cell = first_place // whole.entities.shape[1] - (self.comm.exscan(len(cells)) or 0)
        self.first_node = int(whole.sizes[first_cell < 0].sum())
        self.size = int(whole.sizes[first_cell < len(cells)].sum()) - self.first_node

        self.nodes = whole.nodes_of(cells, self.starts).astype(PETSc.IntType)
        self.node_ids = self._owned(whole.nodes_of(cells))
        self.points = self.at_nodes(domain.data.points)
        self.volumes = domain.data.volumes[cells]
        self._to_reference = hat_gradients(domain.data.points[whole.corners[cells]])[:, 1:]
        self._from_right = np.ascontiguousarray(self._to_reference.transpose(0, 2, 1))
        mass = self.vector()
        mass.setValues(self.nodes.ravel(), np.outer(self.volumes, self.lattice.shares).ravel(), addv=True)
        mass.assemble()
        self.mass: np.ndarray = mass.array_r.copy()

    def _owned(self, by_cell: np.ndarray) -> np.ndarray:
        local = self.nodes - self.first_node
        mine = (local >= 0) & (local < self.size)
        values = np.empty((self.size, *by_cell.shape[2:]), by_cell.dtype)
        values[local[mine]] = by_cell[mine]
        return values

    def at_nodes(self, vertex_values: np.ndarray) -> np.ndarray:
        return self._owned(self.subdivision.interpolated(vertex_values, self.domain.owned_cells))

    @cached_property
    def home_cells(self) -> np.ndarray:
        """For each owned node, the lowest-numbered coarse cell that touches it."""
        whole = self.subdivision
        lowest = np.unique(whole.entities, return_index=True)[1] // whole.entities.shape[1]
        return lowest[np.searchsorted(whole.starts, self.node_ids, side="right") - 1]

    def vector(self, array: np.ndarray | None = None) -> Any:
        """A PETSc vector over the nodes, sharing the array's memory if one is given."""
        array = np.zeros(self.size) if array is None else array
        return PETSc.Vec().createWithArray(array, (self.size, self.subdivision.node_count), comm=self.comm)

    def matrix(self, rows: np.ndarray, columns: np.ndarray) -> Any:
        """A square matrix that takes values for these entries through setValuesCOO."""
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes([(self.size, self.subdivision.node_count)] * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType).ravel(), columns.astype(PETSc.IntType).ravel())
        return matrix

    def pulled_back(self, tensors: np.ndarray) -> np.ndarray:
        """One tensor for each owned cell, in the cell's own coordinates and times its volume."""
        return self._to_reference @ (tensors * self.volumes[:, None, None]) @ self._from_right

    def cellwise(self, template: Any) -> Any:
        """The matrix that applies a template, with a column for each lattice node, in every owned cell."""
        template, count = sparse.csr_array(template), len(self.nodes)
        rows = sparse.csr_array(
            (
                np.tile(template.data, count),
                self.nodes[:, template.indices].ravel(),
                np.concatenate([[0], np.cumsum(np.tile(np.diff(template.indptr), count))]),
            ),
            shape=(count * template.shape[0], self.subdivision.node_count),
        )
        rows.sort_indices()
        sizes = (rows.shape[0], None), (self.size, self.subdivision.node_count)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.comm)

    @cached_property
    def _shares(self) -> Any:
        return self.cellwise(self.lattice.shares[None])

    def nodal_means(self, cell_values: np.ndarray) -> np.ndarray:
        """From a value in each owned coarse cell, the mean around each owned node."""
        sums, weighted = self._shares.createVecs()
        weighted.array = cell_values * self.volumes
        self._shares.multTranspose(weighted, sums)
        return sums.array_r / self.mass

    def gather(self, values: np.ndarray, ids: np.ndarray | None = None) -> Any:
        """On rank 0, values whose last axis runs over all nodes (or all `ids`) in order; elsewhere None."""
        parts = self.comm.gather((self.node_ids if ids is None else ids, values))
        if parts is None:
            return None
        whole = np.empty((*values.shape[:-1], sum(len(their_ids) for their_ids, _ in parts)), values.dtype)
        for their_ids, their_values in parts:
            whole[..., their_ids] = their_values
        return whole


class NodeProbes:
    """Interpolates nodal values at points, each given as a coarse cell and weights on its vertices."""

    def __init__(self, grid: Grid, located: list[tuple[int, np.ndarray]]) -> None:
        around = [grid.subdivision.around(cell, weights, grid.starts) for cell, weights in located]
        shape = len(located), grid.domain.dimension + 1
        nodes = np.array([nodes for nodes, _ in around], dtype=int).reshape(shape) - grid.first_node
        weights = np.array([weights for _, weights in around]).reshape(shape)
        self._points, corners = np.nonzero((nodes >= 0) & (nodes < grid.size) & (weights > 0))
        self._nodes, self._weights = nodes[self._points, corners], weights[self._points, corners]
        self._comm, self._count = grid.comm, len(located)

    def of(self, values: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(
            np.bincount(self._points, self._weights * values[self._nodes], self._count)
        )
