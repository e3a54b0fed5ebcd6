"""The link between a distributed Firedrake mesh and the same mesh as NumPy arrays.

A rank's local cells are the cells that it owns, followed by its halo, which holds copies of neighbouring
ranks' cells.
"""

import os
from functools import cached_property
from typing import Literal, overload

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firecardiac import firedrake_internals as internals
from firecardiac.core.distributed_arrays import DistributedArray, RowScatter
from firecardiac.core.parallel import Comm
from firecardiac.mesh import simplices
from firecardiac.mesh.meshdata import Label, MeshData
from firecardiac.mesh.parallel.local_mesh import LocalMesh, facets_within
from firecardiac.mesh.search import point_tree


class Domain:
    """A distributed Firedrake mesh, together with its MeshData and the maps between their numberings.

    Results and checkpoints are stored in the global numbering, which does not depend on the number of ranks.

    Args:
        data: The mesh as arrays: the whole mesh, or this rank's LocalMesh.
        comm: The MPI communicator.
        mesh: An existing Firedrake mesh that matches `data`. By default one is built.
        given: The geometry in which the user specifies positions. It is `data` by default, and differs from
            it when `data` is an unloaded reference configuration.
        overlap: The number of layers of vertex-adjacent cells in the halo, as patch smoothers need. With 0
            the halo holds only the cells across a facet. A LocalMesh allows at most one layer.

    Attributes:
        mesh: The Firedrake mesh.
        dimension: The spatial dimension d, 2 or 3.
        owned_count: The number of cells that this rank owns.
        cell_ids: The index in `data` of each local cell, of shape (local cells,).
        cell_vertices: The indices in `data` of each local cell's vertices, in Firedrake's vertex order, of
            shape (local cells, d + 1).
    """

    def __init__(
        self,
        data: MeshData,
        comm: Comm = fd.COMM_WORLD,
        mesh: fd.MeshGeometry | None = None,
        given: MeshData | None = None,
        overlap: int = 0,
    ) -> None:
        self.data = data
        self.given = given or data
        self.comm = comm
        self.overlap = overlap
        if comm.size > 1 and comm == fd.COMM_WORLD:
            internals.keep_world_communicator()
        self.mesh = _distribute(data, comm, overlap) if mesh is None else mesh
        self.dimension = data.dimension
        self.owned_count = internals.owned_cell_count(self.mesh)

        # Firedrake renumbers cells and vertices, so both are matched by their coordinates.
        corners = _local_corners(self.mesh)
        self.cell_ids: np.ndarray = point_tree(data.centroids).query(corners.mean(axis=1))[1]
        vertices = data.cells[self.cell_ids]

        def in_firedrakes_order(cells: np.ndarray) -> np.ndarray:
            gaps = corners[cells][:, :, None] - data.points[vertices[cells]][:, None]
            nearest = np.einsum("cabi,cabi->cab", gaps, gaps).argmin(axis=2)
            return np.take_along_axis(vertices[cells], nearest, axis=1)

        self.cell_vertices = simplices.in_chunks(in_firedrakes_order, np.arange(len(vertices)))

    @classmethod
    def of(cls, source: "Domain | MeshData | fd.MeshGeometry") -> "Domain":
        """Return a Domain for a Firedrake mesh or a MeshData. A Domain is returned unchanged."""
        if isinstance(source, Domain):
            return source
        if isinstance(source, MeshData):
            return cls(source)
        return cls(_collect(source), source.comm, source)

    @property
    def owned_cells(self) -> np.ndarray:
        """The indices in `data` of the cells that this rank owns, in Firedrake's order."""
        return self.cell_ids[: self.owned_count]

    @cached_property
    def cell_order(self) -> np.ndarray:
        """The `owned_cells` of all ranks, concatenated in rank order. Collective on first use."""
        return np.concatenate(self.comm.allgather(self.owned_cells))

    def ds(self, label: Label, degree: int) -> ufl.Measure:
        """Return the integration measure on a boundary.

        Args:
            label: The boundary's name or tag, or a list of them.
            degree: The polynomial degree that the quadrature rule integrates exactly.
        """
        return fd.ds(self.data.tags(label), domain=self.mesh, degree=degree)

    def cell_function(self, values: np.ndarray) -> fd.Function:
        """Return a piecewise constant (DG0) Function, given one value for each cell of `data`."""
        function = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
        function.dat.data_wo_with_halos[local_nodes(function)[:, 0]] = values[self.cell_ids]
        return function

    @overload
    def by_cell(self, values: np.ndarray, everywhere: Literal[True]) -> np.ndarray: ...

    @overload
    def by_cell(self, values: np.ndarray, everywhere: bool = False) -> np.ndarray | None: ...

    def by_cell(self, values: np.ndarray, everywhere: bool = False) -> np.ndarray | None:
        """Gather values on the owned cells into an array with a row for each cell of `data`. Collective.

        Args:
            values: An array with a row for each owned cell, in Firedrake's order.
            everywhere: Whether every rank receives the result. Otherwise ranks other than 0 get None.
        """
        is_wanted = everywhere or self.comm.rank == 0
        numbers = self.data.cell_numbers if is_wanted else np.empty(0, dtype=int)
        rows = RowScatter(self.comm, numbers, self.data.cell_count).fetch(self.cell_routes.slab(values))
        return rows if is_wanted else None

    def by_vertex(self, function: fd.Function) -> np.ndarray:
        """Return a continuous Lagrange Function's values at the vertices of `data`. Collective."""
        return self.vertex_routes.fetch(self.vertex_slab(function))

    @cached_property
    def cell_routes(self) -> RowScatter:
        """The scatter between the owned cells and a distributed array by cell. Collective on first use."""
        return RowScatter(self.comm, self.data.cell_numbers[self.owned_cells], self.data.cell_count)

    @cached_property
    def vertex_routes(self) -> RowScatter:
        """The scatter between the vertices of `data` and a distributed array. Collective on first use."""
        return RowScatter(self.comm, self.data.vertex_numbers, self.data.vertex_count)

    @cached_property
    def _owned_corners(self) -> tuple[np.ndarray, RowScatter]:
        """One cell corner for each vertex of the owned cells, and the scatter for those vertices."""
        vertices, corners = np.unique(self.cell_vertices[: self.owned_count], return_index=True)
        return corners, RowScatter(self.comm, self.data.vertex_numbers[vertices], self.data.vertex_count)

    def vertex_slab(self, function: fd.Function) -> DistributedArray:
        """Return a continuous Lagrange Function's vertex values, as a distributed array in global order."""
        on_vertices = internals.vertex_nodes(function.function_space())
        at_corners = local_nodes(function)[: self.owned_count, on_vertices]
        corners, routes = self._owned_corners
        return routes.slab(function.dat.data_ro_with_halos[at_corners.ravel()[corners]])


def local_nodes(function: fd.Function) -> np.ndarray:
    """Return the indices of each local cell's nodes in the Function's data, of shape (cells, nodes)."""
    return internals.local_cell_nodes(function.function_space())


def _local_corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """Return the vertex coordinates of each local cell, of shape (local cells, d + 1, d)."""
    coordinates = mesh.coordinates.dat.data_ro_with_halos
    return coordinates[local_nodes(mesh.coordinates)]


def _distribute(data: MeshData, comm: Comm, overlap: int) -> fd.MeshGeometry:
    """Build the Firedrake mesh.

    A whole mesh is built on rank 0 and partitioned by Firedrake. Local meshes keep their partition.
    """
    layers = min(overlap, 1) if isinstance(data, LocalMesh) else overlap
    halo = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, layers)} if layers else {}
    if isinstance(data, LocalMesh):
        vertices, cells = np.unique(data.cells[data.counted], return_inverse=True)
        cells = cells.reshape(-1, data.dimension + 1)
        points = data.share.routes.slab(data.points).values
        plex = internals.distributed_plex(data.vertex_numbers[vertices][cells], points, comm)
        places, facets = facets_within(cells, vertices, data.facets)
        _tag(plex, facets, data.facet_tags[places])
        return fd.Mesh(plex, comm=comm, distribution_parameters={"partition": False, **halo})
    plex = internals.plex_of(data.cells, data.points, comm)
    own = slice(None if comm.rank == 0 else 0)
    _tag(plex, data.facets[own], data.facet_tags[own])
    if comm.size > 1:
        # With several threads, Scotch would give a different partition in each run.
        os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")
    return fd.Mesh(plex, comm=comm, distribution_parameters=halo)


def _tag(plex: PETSc.DMPlex, facets: np.ndarray, tags: np.ndarray) -> None:
    plex.createLabel("Face Sets")
    label = plex.getLabel("Face Sets")
    # A DMPlex numbers its cells, vertices and facets in one sequence.
    first_vertex = plex.getDepthStratum(0)[0]
    for vertices, tag in zip((facets + first_vertex).tolist(), tags.tolist()):
        label.setValue(plex.getFullJoin(vertices)[0], tag)


def _collect(mesh: fd.MeshGeometry) -> MeshData:
    """Gather a distributed Firedrake mesh, with its boundary tags, into a MeshData on every rank."""
    comm = mesh.comm
    owned = internals.owned_cell_count(mesh)
    linear = fd.FunctionSpace(mesh, "CG", 1)
    my_cells = internals.global_node_numbers(linear)[internals.owned_cell_nodes(linear)]
    cells = np.concatenate(comm.allgather(my_cells)).astype(int)
    points = np.empty((linear.dim(), cells.shape[1] - 1))
    points[cells] = np.concatenate(comm.allgather(_local_corners(mesh)[:owned]))
    data = MeshData.untagged(points, cells)

    # Node i of this space sits on the facet opposite vertex i.
    by_facet = fd.FunctionSpace(mesh, "CR", 1)
    surfaces = {}
    for tag in internals.boundary_tags(mesh):
        marked = np.isin(internals.owned_cell_nodes(by_facet), by_facet.boundary_nodes(tag))
        facets = np.concatenate(comm.allgather(simplices.facets_of(my_cells)[marked]))
        places = simplices.find_rows(facets, data.facets)
        surfaces[tag] = places[places >= 0]
    return data.with_surfaces(surfaces, {})
