"""The fine mesh of the electrophysiology: P1 elements on a uniform subdivision of the coarse mesh."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from firecardiac.core.distributed_arrays import DistributedArray, RowScatter
from firecardiac.core.parallel import for_large_messages
from firecardiac.electrophysiology.conductivity import CutCells
from firecardiac.errors import InputError
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.search import point_tree
from firecardiac.mesh.simplices import hat_gradients, signed_volumes
from firecardiac.mesh.subdivision import Numbering, Subdivision

# The start of an entity that none of this rank's cells has.
_NOWHERE = -(2**30)


class FineMesh:
    """A distributed, uniform subdivision of the coarse mesh, with P1 elements.

    Each rank holds the children of its own coarse cells, so coupling the electrophysiology to the mechanics
    needs no communication.

    Nodes have two numberings. In PETSc's, this rank owns `size` consecutive nodes, starting at `first_node`.
    The stored numbering is that of the whole mesh's Subdivision, and does not depend on the partition.

    Attributes:
        nodes: Shape (owned cells, lattice nodes): PETSc's numbers of each coarse cell's nodes.
        starts: Shape (entities,): PETSc's number of the first node in each coarse vertex, edge, face and
            cell. It is negative for entities that belong to no owned cell.
        node_count: The number of nodes in the whole fine mesh.
        cell_count: The number of cells in the whole fine mesh.
        node_ids: Shape (size,): the stored numbers of the owned nodes.
        points: Shape (size, d): the positions of the owned nodes, in mm.
        mass: Shape (size,): their lumped masses ∫ φ dx, in mm³ (mm² in 2D).
        volumes: Shape (owned cells,): the volumes of the coarse cells, in the same unit.
    """

    def __init__(self, domain: Domain, divisions: int = 1) -> None:
        self.domain = domain
        self.comm = domain.comm
        self.subdivision = fine = Subdivision(domain.data, divisions)
        self.lattice = fine.lattice
        stored = fine.whole_numbering()
        self.node_count = stored.node_count
        self.cell_count = domain.data.cell_count * len(fine.lattice.cells)
        if self.node_count > np.iinfo(PETSc.IntType).max:
            raise InputError(
                f"the electrophysiology mesh would have {self.node_count:,} nodes, more than this PETSc can "
                "number. Lower electrophysiology.refine, or build PETSc with 64-bit indices."
            )
        self._number_nodes(stored)

        cells = domain.owned_cells
        self.nodes = fine.nodes_of(cells, self.starts).astype(PETSc.IntType)
        self.points = self.at_nodes(domain.data.points)
        self.volumes = domain.data.volumes[cells]
        self._to_reference = hat_gradients(domain.data.points[fine.corners[cells]])[:, 1:]
        self._from_right = np.ascontiguousarray(self._to_reference.transpose(0, 2, 1))

        self.mass = self.summed(self.nodes, np.outer(self.volumes, self.lattice.shares))

    def summed(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the sum at each owned node of the values that all ranks give for it, by PETSc's number."""
        sums = self.vector()
        sums.setValues(nodes.ravel().astype(PETSc.IntType, copy=False), values.ravel(), addv=True)
        sums.assemble()
        return sums.array_r.copy()

    def _number_nodes(self, stored: Numbering) -> None:
        """Give each entity to the lowest rank that has it, and number nodes in cell order for locality."""
        fine = self.subdivision
        entities, first_places = np.unique(fine.entities[self.domain.owned_cells], return_index=True)
        routes = RowScatter(self.comm, stored.entities[entities], stored.entity_count)
        is_owned = routes.combined(np.full(len(entities), self.comm.rank), np.minimum) == self.comm.rank
        self._entities = entities[is_owned][np.argsort(first_places[is_owned])]
        sizes = fine.sizes[self._entities]
        own_starts = np.cumsum(sizes) - sizes
        self.size = int(sizes.sum())
        self.first_node = self.comm.exscan(self.size) or 0
        self.node_ids = np.repeat(stored.starts[self._entities] - own_starts, sizes) + np.arange(self.size)
        self.starts = np.full(len(fine.sizes), _NOWHERE)
        self.starts[self._entities] = self.first_node + own_starts
        self.starts[entities] = routes.combined(self.starts[entities], np.maximum)

    def _owned(self, by_cell: np.ndarray) -> np.ndarray:
        """Return one value for each owned node, from an array of shape (owned cells, lattice nodes, ...)."""
        local = self.nodes - self.first_node
        mine = (local >= 0) & (local < self.size)
        values = np.empty((self.size, *by_cell.shape[2:]), by_cell.dtype)
        values[local[mine]] = by_cell[mine]
        return values

    def at_nodes(self, vertex_values: np.ndarray) -> np.ndarray:
        """Interpolate linearly from values at all the coarse vertices to the owned nodes."""
        return self._owned(self.subdivision.interpolated(vertex_values, self.domain.owned_cells))

    @property
    def given_points(self) -> np.ndarray:
        """The positions of the owned nodes in the mesh as the user gave it, before any unloading, in mm."""
        is_unloaded = self.domain.given is not self.domain.data
        return self.at_nodes(self.domain.given.points) if is_unloaded else self.points

    def nearest_nodes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each point's nearest node, its distance from it, and the mesh spacing there. Collective.

        Every rank must pass the same points. The node is −1 on ranks that do not own it. Lengths are in mm,
        in the configuration of `given_points`.
        """
        dimension = self.domain.dimension
        # A tiny shift breaks ties between equally near nodes.
        nudge = 1e-9 * self.domain.data.extent * np.sqrt([2, 3, 5])[:dimension]
        own_distances, nodes = point_tree(self.given_points).query(points + nudge)
        distances = np.empty_like(own_distances)
        self.comm.Allreduce(own_distances, distances, MPI.MIN)
        is_mine = own_distances == distances
        spacings = self.comm.allreduce(np.where(is_mine, self.mass[nodes] ** (1 / dimension), 0))
        return np.where(is_mine, nodes, -1), distances, spacings

    @cached_property
    def home_cells(self) -> np.ndarray:
        """The lowest-numbered coarse cell that touches each owned node."""
        fine = self.subdivision
        lowest = np.unique(fine.entities, return_index=True)[1] // fine.entities.shape[1]
        return np.repeat(lowest[self._entities], fine.sizes[self._entities])

    @cached_property
    def node_routes(self) -> RowScatter:
        """The scatter between the owned nodes and their stored order. Collective on first use."""
        return RowScatter(self.comm, self.node_ids, self.node_count)

    def fine_cell_ids(self) -> np.ndarray:
        """Return the stored numbers of the fine cells in this rank's coarse cells."""
        count = len(self.lattice.cells)
        return (
            self.domain.data.cell_numbers[self.domain.owned_cells, None] * count + np.arange(count)
        ).ravel()

    def fine_cells(self) -> DistributedArray:
        """Return the stored node numbers of each fine cell, ordered to give a positive volume."""
        fine = self.subdivision
        cells = self.domain.owned_cells
        nodes = fine.nodes_of(cells, fine.whole_numbering().starts)[:, self.lattice.cells]
        if self.node_count >= 2**31:
            nodes = nodes.astype(np.int64)
        of_parents = signed_volumes(fine.mesh.points[fine.corners[cells]])
        of_children = signed_volumes(self.lattice.points[self.lattice.cells][:, :, 1:])
        inverted = (of_parents < 0)[:, None] != (of_children < 0)
        nodes[inverted, :2] = nodes[inverted, 1::-1]
        return RowScatter(self.comm, self.fine_cell_ids(), self.cell_count).slab(
            nodes.reshape(-1, nodes.shape[2])
        )

    def vector(self, array: np.ndarray | None = None) -> PETSc.Vec:
        """Return a PETSc vector over the nodes, which shares the array's memory if one is given."""
        array = np.zeros(self.size) if array is None else array
        return PETSc.Vec().createWithArray(array, (self.size, self.node_count), comm=self.comm)

    def matrix(self, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
        """Return a square PETSc matrix over the nodes, preallocated to take these entries by setValuesCOO."""
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes([(self.size, self.node_count)] * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType).ravel(), columns.astype(PETSc.IntType).ravel())
        return matrix

    def pulled_back(self, tensors: np.ndarray) -> np.ndarray:
        """Return |K| G D Gᵀ: the tensor D of each owned cell K in reference coordinates, times its volume.

        The rows of G are the gradients of the reference coordinates. The argument and the result have shape
        (owned cells, d, d).
        """
        return self._to_reference @ (tensors * self.volumes[:, None, None]) @ self._from_right

    def stiffness_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and columns of `stiffness_entries` in PETSc's numbering. Pairs may repeat."""
        rows, columns = self.lattice.stiffness[0].T
        return self.nodes[:, rows].ravel(), self.nodes[:, columns].ravel()

    def stiffness_entries(self, tensors: np.ndarray, cut: CutCells | None = None) -> np.ndarray:
        """Return each owned cell's contributions to ∫ ∇φ_i · D ∇φ_j dx, scaled by any `cut.at_rest`."""
        pulled_back = self.pulled_back(tensors)
        entries = pulled_back.reshape(len(tensors), -1) @ self.lattice.stiffness[1]
        if cut:
            entries[cut.cells] = self.lattice.weighted_stiffness(pulled_back[cut.cells], cut.at_rest)
        return entries.ravel()

    def cellwise(self, template: np.ndarray | sparse.sparray) -> PETSc.Mat:
        """Return the PETSc matrix that applies a template in every owned coarse cell.

        The template has a column for each lattice node. The matrix has the template's rows for the first
        cell, then for the second, and so on.
        """
        block = sparse.csr_array(template)
        count = len(self.nodes)
        entries = np.tile(block.data, count)
        columns = self.nodes[:, block.indices].ravel()
        row_lengths = np.tile(np.diff(block.indptr), count)
        row_starts = np.concatenate([[0], np.cumsum(row_lengths)])
        shape = (count * block.shape[0], self.node_count)
        rows = sparse.csr_array((entries, columns, row_starts), shape=shape)
        rows.sort_indices()
        sizes = ((rows.shape[0], None), (self.size, self.node_count))
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.comm)

    @cached_property
    def _shares(self) -> PETSc.Mat:
        return self.cellwise(self.lattice.shares[None])

    def nodal_means(self, cell_values: np.ndarray) -> np.ndarray:
        """Return the mean ∫ c φ dx / ∫ φ dx at each owned node, for a value c in each owned coarse cell."""
        sums, weighted = self._shares.createVecs()
        weighted.array = cell_values * self.volumes
        self._shares.multTranspose(weighted, sums)
        return sums.array_r / self.mass

    def gather(self, values: np.ndarray, ids: np.ndarray | None = None) -> np.ndarray | None:
        """Gather values on rank 0, with the last axis over all nodes (or `ids`) in order. Others get None."""
        parts = for_large_messages(self.comm).gather((self.node_ids if ids is None else ids, values))
        if parts is None:
            return None
        count = sum(len(their_ids) for their_ids, _ in parts)
        whole = np.empty((*values.shape[:-1], count), values.dtype)
        for their_ids, their_values in parts:
            whole[..., their_ids] = their_values
        return whole


class NodeProbes:
    """An interpolator of nodal values at points, each given as a coarse cell and barycentric coordinates."""

    def __init__(self, grid: FineMesh, located: list[tuple[int, np.ndarray]]) -> None:
        shape = len(located), grid.domain.dimension + 1
        nodes = np.full(shape, _NOWHERE)
        weights = np.zeros(shape)
        for index, (cell, in_cell) in enumerate(located):
            if cell >= 0:
                nodes[index], weights[index] = grid.subdivision.around(cell, in_cell, grid.starts)
        nodes -= grid.first_node
        # Each rank adds the terms of the nodes that it owns, so no ghost values are needed.
        self._points, corners = np.nonzero((nodes >= 0) & (nodes < grid.size) & (weights > 0))
        self._nodes = nodes[self._points, corners]
        self._weights = weights[self._points, corners]
        self._comm = grid.comm
        self._count = len(located)

    def of(self, values: np.ndarray) -> np.ndarray:
        """Return the field at each point, on every rank, from its values at the owned nodes."""
        mine = np.bincount(self._points, self._weights * values[self._nodes], self._count)
        return self._comm.allreduce(mine)
