"""The local mesh: one rank's part of a partitioned mesh, which no rank holds in full."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from firecardiac.core.distributed_arrays import RowScatter
from firecardiac.core.parallel import Comm
from firecardiac.mesh import simplices
from firecardiac.mesh.meshdata import Label, MeshData

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Ownership:
    """The relation of a local mesh to the whole mesh. Local cells, vertices and facets keep the global order.

    Attributes:
        cells: The global number of each local cell.
        vertices: The global number of each local vertex.
        facets: The global number of each local boundary facet.
        is_owned: For each local cell, True if this rank owns it and False if it is in the halo.
        routes: The scatter between the local vertices and a distributed array by vertex.
        skin: The boundary mesh of the whole mesh.
        skin_vertices: The global number of each vertex of the boundary mesh.
        cell_count: The number of cells in the whole mesh.
        volume: The volume of the whole mesh, in mm³.
    """

    cells: np.ndarray
    vertices: np.ndarray
    facets: np.ndarray
    is_owned: np.ndarray
    routes: RowScatter
    skin: MeshData
    skin_vertices: np.ndarray
    cell_count: int
    volume: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalMesh(MeshData):
    """The cells that a rank owns and all cells that share a vertex with them, as a locally numbered mesh.

    Anything that has a row for each cell or vertex of a MeshData, such as fibres and regional constants,
    works unchanged on a local mesh. `facets` holds only facets on the boundary of the whole mesh. Global
    information comes from `skin`, and from the collective methods `from_all` and `at_shared_vertices`.
    """

    share: Ownership

    @property
    def comm(self) -> Comm:
        """The communicator over which the mesh is partitioned."""
        return self.share.routes.layout.comm

    @property
    def counted(self) -> np.ndarray:
        """A Boolean mask of the cells that this rank owns."""
        return self.share.is_owned

    @property
    def cell_numbers(self) -> np.ndarray:
        """The global number of each local cell."""
        return self.share.cells

    @property
    def vertex_numbers(self) -> np.ndarray:
        """The global number of each local vertex."""
        return self.share.vertices

    @property
    def cell_count(self) -> int:
        """The number of cells in the whole mesh."""
        return self.share.cell_count

    @property
    def vertex_count(self) -> int:
        """The number of vertices in the whole mesh."""
        return self.share.routes.layout.count

    @property
    def volume(self) -> float:
        """The volume of the whole mesh, in mm³."""
        return self.share.volume

    @property
    def skin(self) -> MeshData:
        """The boundary mesh of the whole mesh, which has no cells. It is small, so every rank holds it."""
        return self.share.skin

    @property
    def skin_vertices(self) -> np.ndarray:
        """The global number of each vertex of the boundary mesh, `skin`."""
        return self.share.skin_vertices

    def from_all(self, value: T) -> list[T]:
        """Gather a value from every rank. Collective."""
        return self.comm.allgather(value)

    def at_shared_vertices(self, sums: np.ndarray) -> np.ndarray:
        """Complete sums at the vertices over the owned cells, by adding other ranks' sums. Collective."""
        return self.share.routes.combined(sums, np.add)

    def with_points(self, points: np.ndarray) -> "LocalMesh":
        """Return the same local mesh with new vertex coordinates, in mm. Collective."""
        share = self.share
        boundary_points = RowScatter(self.comm, share.skin_vertices, self.vertex_count).fetch(
            share.routes.slab(points)
        )
        own = simplices.in_chunks(
            lambda part: simplices.signed_volumes(points[part]), self.cells[self.counted]
        )
        moved = replace(
            share, skin=share.skin.with_points(boundary_points), volume=sum(self.from_all(own.sum()))
        )
        return replace(self, points=points, share=moved)

    def with_names(self, aliases: Mapping[str, Label]) -> "LocalMesh":
        """Return the local mesh with further names for boundaries of the whole mesh."""
        skin = self.skin.with_names(aliases)
        return replace(self, boundaries=skin.boundaries, share=replace(self.share, skin=skin))


def boundary_mesh_of(facets: np.ndarray, tags: np.ndarray, named: MeshData) -> tuple[MeshData, np.ndarray]:
    """Return the boundary mesh with these facets and tags, and the global numbers of its vertices.

    It takes its boundary and region names from `named`. It has no coordinates until `with_points` sets them.
    """
    vertices, own = np.unique(facets, return_inverse=True)
    skin = MeshData(
        points=np.empty((0, facets.shape[1])),
        cells=np.empty((0, facets.shape[1] + 1), dtype=int),
        facets=own.reshape(facets.shape),
        facet_tags=tags,
        boundaries=named.boundaries,
        cell_tags=np.empty(0, dtype=int),
        regions=named.regions,
    )
    return skin, vertices


def facets_within(cells: np.ndarray, vertices: np.ndarray, facets: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the indices of the global `facets` that belong to `cells`, and those facets in local numbering.

    `vertices` holds the global number of each local vertex, in ascending order.
    """
    own = simplices.places_in(vertices, facets)
    numbers = np.flatnonzero((own >= 0).all(axis=1))
    is_outside = np.zeros(len(vertices), dtype=bool)
    is_outside[own[numbers]] = True
    sides = simplices.facets_of(cells[is_outside[cells].sum(axis=1) >= facets.shape[1]])
    numbers = numbers[simplices.find_rows(own[numbers], sides.reshape(-1, facets.shape[1])) >= 0]
    return numbers, own[numbers]
