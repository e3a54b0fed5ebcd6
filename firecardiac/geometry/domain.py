"""A distributed Firedrake mesh beside its whole, partition-independent description."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import cKDTree

from firecardiac.geometry import simplices
from firecardiac.geometry.meshdata import Label, MeshData
from firecardiac.parallel import Comm


class Domain:
    """`mesh` is the Firedrake mesh. `data` is the same mesh in arrays that every rank holds whole.

    Numbers in `data` do not depend on the rank count, so results and checkpoints are stored by them.
    `given` is the shape in which a user names places: `data` itself, unless that has been unloaded.
    """

    def __init__(
        self, data: MeshData, comm: Comm = fd.COMM_WORLD, mesh: Any = None, given: MeshData | None = None
    ) -> None:
        self.data, self.given = data, given or data
        self.comm = comm
        self.mesh = _distribute(data, comm) if mesh is None else mesh
        self.dimension = data.dimension
        self.owned_count: int = self.mesh.cell_set.size
        corners = _local_corners(self.mesh)
        # For each local cell, halo included: its number in data, and its vertices in Firedrake's order.
        self.cell_ids: np.ndarray = cKDTree(data.centroids).query(corners.mean(axis=1))[1]
        vertices = data.cells[self.cell_ids]
        self.cell_vertices = np.empty_like(vertices)
        for corner in range(self.dimension + 1):
            gaps = np.abs(data.points[vertices] - corners[:, corner, None]).sum(axis=2)
            self.cell_vertices[:, corner] = vertices[np.arange(len(vertices)), gaps.argmin(axis=1)]

    @classmethod
    def of(cls, source: Any) -> "Domain":
        """The domain of a Firedrake mesh or of MeshData. A Domain is returned as it is."""
        if isinstance(source, Domain):
            return source
        return cls(source) if isinstance(source, MeshData) else cls(_collect(source), source.comm, source)

    @property
    def owned_cells(self) -> np.ndarray:
        return self.cell_ids[: self.owned_count]

    @cached_property
    def cell_order(self) -> np.ndarray:
        """The cells of rank 0, then those of rank 1, and so on."""
        return np.concatenate(self.comm.allgather(self.owned_cells))

    def ds(self, label: Label, degree: int) -> Any:
        return fd.ds(self.data.tags(label), domain=self.mesh, degree=degree)

    def cell_function(self, values: np.ndarray) -> Any:
        """A piecewise constant Function from one value for each cell of `data`."""
        function = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
        function.dat.data_wo_with_halos[local_nodes(function)[:, 0]] = values[self.cell_ids]
        return function

    def by_cell(self, values: np.ndarray, everywhere: bool = False) -> Any:
        """One row for each cell of `data`, from one for each owned cell. None except on rank 0."""
        order = self.cell_order  # collective on first use
        parts = self.comm.allgather(values) if everywhere else self.comm.gather(values)
        if parts is None:
            return None
        whole = np.empty((len(self.data.cells), *values.shape[1:]), values.dtype)
        whole[order] = np.concatenate(parts)
        return whole

    def by_vertex(self, function: Any) -> np.ndarray:
        """A continuous Lagrange Function's values at the vertices of `data`, on every rank."""
        at_corners = local_nodes(function)[: self.owned_count, _vertex_nodes(function)]
        vertices, first = np.unique(self.cell_vertices[: self.owned_count], return_index=True)
        values = function.dat.data_ro_with_halos[at_corners.ravel()[first]]
        whole = np.empty((len(self.data.points), *values.shape[1:]))
        for their_vertices, their_values in self.comm.allgather((vertices, values)):
            whole[their_vertices] = their_values
        return whole


def local_nodes(function: Any) -> np.ndarray:
    """The nodes of each local cell, halo included."""
    return function.function_space().cell_node_map().values_with_halo


def _vertex_nodes(function: Any) -> list[int]:
    on_vertices = function.function_space().finat_element.entity_dofs()[0]
    return [on_vertices[vertex][0] for vertex in sorted(on_vertices)]


def _local_corners(mesh: Any) -> np.ndarray:
    coordinates = mesh.coordinates.dat.data_ro_with_halos
    return coordinates[local_nodes(mesh.coordinates)]


def _distribute(data: MeshData, comm: Comm) -> Any:
    plex = plex_from_cell_list(data.dimension, data.cells, data.points, comm)
    plex.createLabel("Face Sets")
    if comm.rank == 0:
        label = plex.getLabel("Face Sets")
        vertices = (data.facets + plex.getDepthStratum(0)[0]).tolist()
        for facet, tag in zip(vertices, data.facet_tags.tolist()):
            label.setValue(plex.getFullJoin(facet)[0], tag)
    return fd.Mesh(plex, comm=comm)


def _collect(mesh: Any) -> MeshData:
    comm, owned = mesh.comm, mesh.cell_set.size
    linear = fd.FunctionSpace(mesh, "CG", 1)
    local_cells = linear.dof_dset.lgmap.indices[linear.cell_node_map().values]
    cells = np.concatenate(comm.allgather(local_cells)).astype(int)
    points = np.empty((linear.dim(), cells.shape[1] - 1))
    points[cells] = np.concatenate(comm.allgather(_local_corners(mesh)[:owned]))
    data = MeshData.untagged(points, cells)

    # Node i of this space sits on the facet opposite vertex i.
    by_facet = fd.FunctionSpace(mesh, "CR", 1)
    surfaces = {}
    for tag in map(int, mesh.exterior_facets.unique_markers):
        marked = np.isin(by_facet.cell_node_map().values, by_facet.boundary_nodes(tag))
        places = simplices.find_rows(
            np.concatenate(comm.allgather(simplices.facets_of(local_cells)[marked])), data.facets
        )
        surfaces[tag] = places[places >= 0]
    return data.with_surfaces(surfaces, {})
