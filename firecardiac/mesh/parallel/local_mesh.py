"""One rank's piece of a mesh that no rank holds whole."""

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
    """Where a piece stands in the whole mesh. Its cells, vertices and facets keep the whole's order.

    Attributes:
        cells, vertices, facets: the whole mesh's numbers for the piece's own.
        is_owned: (cells,) False for those that are copies of another rank's.
        routes: between its vertices and their slabs.
        skin, skin_vertices: the whole boundary, and the whole mesh's numbers for the vertices of that.
        cell_count, volume: of the whole mesh; the volume in mm³.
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
    """The cells that a rank owns, and all that share a vertex with them, as a mesh in its own numbering.

    So whatever has a row for each cell or vertex of a MeshData, as fibres and regional constants do, works on
    a piece unchanged. `facets` are those on the true boundary. What concerns the whole goes through `skin`,
    `from_all` and `at_shared_vertices`, and every rank has to take part in the last two.
    """

    share: Ownership

    @property
    def comm(self) -> Comm:
        """The ranks that have the pieces."""
        return self.share.routes.layout.comm

    @property
    def counted(self) -> np.ndarray:
        """Shape (cells,): True for those that this rank owns."""
        return self.share.is_owned

    @property
    def cell_numbers(self) -> np.ndarray:
        """Each cell's number in the whole mesh."""
        return self.share.cells

    @property
    def vertex_numbers(self) -> np.ndarray:
        """Each vertex's number in the whole mesh."""
        return self.share.vertices

    @property
    def cell_count(self) -> int:
        """That of the whole mesh."""
        return self.share.cell_count

    @property
    def vertex_count(self) -> int:
        """That of the whole mesh."""
        return self.share.routes.layout.count

    @property
    def volume(self) -> float:
        """That of the whole mesh, in mm³."""
        return self.share.volume

    @property
    def skin(self) -> MeshData:
        """The whole boundary, as a mesh that has no cells. It is small, so every rank has it."""
        return self.share.skin

    @property
    def skin_vertices(self) -> np.ndarray:
        """The number in the whole mesh of each vertex of `skin`."""
        return self.share.skin_vertices

    def from_all(self, value: T) -> list[T]:
        """Every rank's value."""
        return self.comm.allgather(value)

    def at_shared_vertices(self, sums: np.ndarray) -> np.ndarray:
        """From each rank's sums over its own cells, the sums over all cells. A row for each vertex."""
        return self.share.routes.combined(sums, np.add)

    def with_points(self, points: np.ndarray) -> "LocalMesh":
        """The same piece of another shape. Every rank must call it."""
        share = self.share
        on_skin = RowScatter(self.comm, share.skin_vertices, self.vertex_count).fetch(
            share.routes.slab(points)
        )
        own = simplices.in_chunks(
            lambda part: simplices.signed_volumes(points[part]), self.cells[self.counted]
        )
        moved = replace(share, skin=share.skin.with_points(on_skin), volume=sum(self.from_all(own.sum())))
        return replace(self, points=points, share=moved)

    def with_names(self, aliases: Mapping[str, Label]) -> "LocalMesh":
        """The piece with further names for boundaries that the whole has."""
        skin = self.skin.with_names(aliases)
        return replace(self, boundaries=skin.boundaries, share=replace(self.share, skin=skin))


def boundary_mesh_of(facets: np.ndarray, tags: np.ndarray, named: MeshData) -> tuple[MeshData, np.ndarray]:
    """A `skin` with the names of a mesh, and its vertices' numbers. `with_points` then gives its points."""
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
    """Which of the whole mesh's `facets` belong to some cells, and those in the cells' own numbering.

    `vertices` has the whole mesh's number for each vertex of `cells`, in rising order.
    """
    own = simplices.places_in(vertices, facets)
    numbers = np.flatnonzero((own >= 0).all(axis=1))
    is_outside = np.zeros(len(vertices), dtype=bool)
    is_outside[own[numbers]] = True
    sides = simplices.facets_of(cells[is_outside[cells].sum(axis=1) >= facets.shape[1]])
    numbers = numbers[simplices.find_rows(own[numbers], sides.reshape(-1, facets.shape[1])) >= 0]
    return numbers, own[numbers]
