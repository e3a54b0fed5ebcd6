"""A uniformly refined mesh that is represented implicitly by its coarse cells, to save memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import comb

import numpy as np

from firecardiac.mesh import simplices
from firecardiac.mesh.lattice import lattice
from firecardiac.mesh.meshdata import Label, MeshData
from firecardiac.mesh.parallel.reductions import global_numbering

# The vertex orders that make the lattice use each of a tetrahedron's three inner diagonals.
_ORDERS = {2: np.array([[0, 1, 2]]), 3: np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])}


@dataclass(frozen=True, eq=False)
class Numbering:
    """The global numbering of a subdivision's entities and nodes.

    Attributes:
        entities: The global number of each local entity.
        starts: The global number of each local entity's first node.
        entity_count: The number of entities in the whole mesh.
        node_count: The number of nodes in the whole fine mesh.
    """

    entities: np.ndarray
    starts: np.ndarray
    entity_count: int
    node_count: int


class Subdivision:
    """The refinement of a mesh in which every edge is cut into `divisions` equal parts.

    Each fine node lies in the interior of one entity (vertex, edge, face or cell) of the coarse mesh. Nodes
    are numbered entity by entity, vertices first, so the first nodes are the coarse mesh's vertices.

    Attributes:
        corners: Each coarse cell's vertices, in the order in which the lattice is laid on them, of shape
            (cells, d + 1).
        entities: The numbers of each coarse cell's entities, for the kinds of entity that hold nodes, of
            shape (cells, entities of a cell).
        sizes: The number of nodes inside each entity.
        starts: The number of each entity's first node.
        node_count: The number of fine nodes. For a local mesh, it counts only this rank's.
        cell_count: The number of fine cells. For a local mesh, it counts only this rank's.
    """

    def __init__(self, mesh: MeshData, divisions: int) -> None:
        self.mesh = mesh
        self.divisions = divisions
        self.lattice = lattice(mesh.dimension, divisions)
        ascending = np.sort(mesh.cells, axis=1)
        self._order = self._shortest_diagonal(ascending)
        self.corners = np.take_along_axis(ascending, _ORDERS[mesh.dimension][self._order], axis=1)
        self._number_entities(ascending)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.node_count = int(self.sizes.sum())
        self.cell_count = len(mesh.cells) * len(self.lattice.cells)

    def _shortest_diagonal(self, cells: np.ndarray) -> np.ndarray:
        """Return, for each cell, the row of _ORDERS that cuts it along its shortest inner diagonal."""
        if self.mesh.dimension == 2 or self.divisions == 1:
            return np.zeros(len(cells), dtype=int)
        corners = self.mesh.points[cells]
        lengths = [np.linalg.norm([1, -1, 1, -1] @ corners[:, order], axis=1) for order in _ORDERS[3]]
        # The bias breaks ties in a way that does not depend on rounding.
        return np.argmin(np.array(lengths).T * [1, 1 + 1e-4, 1 + 2e-4], axis=1)

    def _number_entities(self, cells: np.ndarray) -> None:
        """Set `entities` and `sizes`, and record each lattice node's entity and its offset in that entity.

        Each cell's vertices must be in ascending order, so that neighbours agree on their shared nodes.
        """
        weights = self.lattice.weights
        self._slot = np.empty(len(weights), dtype=int)
        self._offset = np.empty(len(weights), dtype=int)
        columns: list[np.ndarray] = []
        sizes: list[np.ndarray] = []
        # An entity of `size` vertices has nodes inside only if there are at least that many divisions.
        for size in range(1, min(cells.shape[1], self.divisions) + 1):
            numbered_so_far = sum(map(len, sizes))
            subsets = list(combinations(range(cells.shape[1]), size))
            numbers = simplices.number_rows(cells[:, subsets].reshape(-1, size)).reshape(len(cells), -1)
            for subset, column in zip(subsets, numbers.T):
                inside = ((weights > 0) == np.isin(range(cells.shape[1]), subset)).all(axis=1)
                self._slot[inside] = len(columns)
                self._offset[inside] = simplices.number_rows(weights[inside][:, subset])
                columns.append(column + numbered_so_far)
            sizes.append(np.full(numbers.max() + 1, comb(self.divisions - 1, size - 1)))
        self.entities = np.stack(columns, axis=1)
        self.sizes = np.concatenate(sizes)

    def entity_vertices(self) -> Iterator[np.ndarray]:
        """Yield the sorted vertices of every entity: an array for vertices, then one for edges, and so on."""
        ascending = np.sort(self.mesh.cells, axis=1)
        column = 0
        for size in range(1, min(ascending.shape[1], self.divisions) + 1):
            subsets = list(combinations(range(ascending.shape[1]), size))
            numbers = self.entities[:, column : column + len(subsets)]
            numbers = numbers - numbers.min()
            vertices = np.empty((numbers.max() + 1, size), dtype=int)
            vertices[numbers] = ascending[:, subsets]
            column += len(subsets)
            yield vertices

    def whole_numbering(self) -> Numbering:
        """Return the global numbering, in which results are stored. Collective for a local mesh."""
        if self.mesh.comm is None:
            return Numbering(np.arange(len(self.sizes)), self.starts, len(self.sizes), self.node_count)
        entities = []
        starts = []
        entity_count = 0
        node_count = 0
        for vertices in self.entity_vertices():
            numbers, count = global_numbering(self.mesh, vertices)
            nodes_inside = comb(self.divisions - 1, vertices.shape[1] - 1)
            entities.append(entity_count + numbers)
            starts.append(node_count + nodes_inside * numbers)
            entity_count += count
            node_count += nodes_inside * count
        return Numbering(np.concatenate(entities), np.concatenate(starts), entity_count, node_count)

    def nodes_of(self, cells: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
        """Return the fine nodes of some coarse cells, of shape (cells, lattice nodes).

        `starts` selects another numbering of the nodes, by giving the number of each entity's first node.
        """
        if starts is None:
            starts = self.starts
        kind = np.int32 if starts.max() + len(self._slot) < 2**31 else np.int64
        first = starts[self.entities[cells]].astype(kind)
        nodes = np.empty((len(cells), len(self._slot)), dtype=kind)
        for number, order in enumerate(_ORDERS[self.mesh.dimension]):
            # The index that each lattice node would have if the vertices were in ascending order.
            same = self.lattice.index_of(self.lattice.weights[:, np.argsort(order)])
            chosen = self._order[cells] == number
            nodes[chosen] = first[chosen][:, self._slot[same]] + self._offset[same]
        return nodes

    def interpolated(self, vertex_values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Interpolate a P1 field to the nodes of some coarse cells, in shape (cells, lattice nodes, ...)."""
        at_corners = vertex_values[self.corners[cells]]
        return np.einsum("na,ca...->cn...", self.lattice.points, at_corners, optimize=True)

    def at_nodes(self, vertex_values: np.ndarray) -> np.ndarray:
        """Interpolate a P1 field on the coarse mesh to every fine node."""
        cells, places = self._homes
        weights = self.lattice.points[places]
        corners = self.corners[cells]
        return np.einsum("na,na...->n...", weights, vertex_values[corners])

    def directions_at_nodes(self, vectors: np.ndarray) -> np.ndarray:
        """Interpolate directions to every fine node, aligning their signs with the nearest vertex's."""
        cells, places = self._homes
        weights = self.lattice.points[places]
        at_corners = vectors[self.corners[cells]]
        nearest = at_corners[np.arange(len(cells)), weights.argmax(axis=1)]
        is_opposed = np.einsum("nai,ni->na", at_corners, nearest) < 0
        return np.einsum("na,nai->ni", np.where(is_opposed, -weights, weights), at_corners)

    @cached_property
    def _homes(self) -> tuple[np.ndarray, np.ndarray]:
        """For each node, one coarse cell that contains it, and its index in that cell's lattice."""
        nodes = self.nodes_of(np.arange(len(self.corners)))
        home = np.empty(self.node_count, dtype=int)
        home[nodes.ravel()] = np.arange(nodes.size)
        return np.divmod(home, nodes.shape[1])

    def fine_cells(self) -> np.ndarray:
        """Return the nodes of each fine cell, of shape (cell_count, d + 1), grouped by coarse cell."""
        nodes = self.nodes_of(np.arange(len(self.corners)))
        return nodes[:, self.lattice.cells].reshape(-1, self.mesh.dimension + 1)

    def fine_facets(
        self, label: Label | None, starts: np.ndarray | None = None, within: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the fine facets of a boundary.

        Args:
            label: The boundary, or None for the whole boundary.
            starts: Another numbering of the nodes, as for `nodes_of`.
            within: If given, only the facets of these coarse cells are returned.

        Returns:
            The facets' nodes, of shape (facets, d), and their coordinates in mm, of shape (facets, d, d).
        """
        dimension = self.mesh.dimension
        coarse = self.mesh.facets if label is None else self.mesh.facets[self.mesh.on(label)]
        sides = simplices.facets_of(self.corners).reshape(-1, dimension)
        cells, opposite = np.divmod(simplices.find_rows(coarse, sides), dimension + 1)
        if within is not None:
            kept = np.isin(cells, within)
            cells = cells[kept]
            opposite = opposite[kept]

        # A fine facet lies on the side opposite corner i if none of its nodes has weight on that corner.
        small = simplices.facets_of(self.lattice.cells).reshape(-1, dimension)
        on_side = np.array([small[~self.lattice.weights[small, i].any(axis=1)] for i in range(dimension + 1)])
        rows = np.arange(len(cells))[:, None, None]
        places = on_side[opposite]
        positions = self.interpolated(self.mesh.points, cells)[rows, places]
        nodes = self.nodes_of(cells, starts)[rows, places]
        return nodes.reshape(-1, dimension), positions.reshape(-1, dimension, dimension)

    def around(
        self, cell: int, weights: np.ndarray, starts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the fine nodes and weights that interpolate at a barycentric point of a coarse cell."""
        reordered = (self.corners[cell][:, None] == self.mesh.cells[cell]) @ weights
        places, local = self.lattice.locate(reordered)
        return self.nodes_of(np.array([cell]), starts)[0, places], local


def refined(mesh: MeshData, divisions: int) -> MeshData:
    """Return a Subdivision as an explicit mesh, with its tags and data.

    Vectors at the vertices are interpolated as directions, whose signs are ignored.
    """
    fine = Subdivision(mesh, divisions)

    def at_nodes(values: np.ndarray) -> np.ndarray:
        is_vector = values.shape[1:] in ((2,), (3,))
        return fine.directions_at_nodes(values) if is_vector else fine.at_nodes(values)

    children = divisions**mesh.dimension
    result = MeshData.untagged(
        fine.at_nodes(mesh.points),
        fine.fine_cells().astype(int),
        cell_tags=np.repeat(mesh.cell_tags, children),
        regions=mesh.regions,
        point_data={name: at_nodes(values) for name, values in mesh.point_data.items()},
        cell_data={name: np.repeat(values, children, axis=0) for name, values in mesh.cell_data.items()},
        notes=mesh.notes,
    )
    tags = np.repeat(mesh.facet_tags, children // divisions)
    places = simplices.find_rows(result.facets, fine.fine_facets(None)[0])
    return replace(result, facet_tags=tags[places], boundaries=mesh.boundaries)
