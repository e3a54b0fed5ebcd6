"""The geometry of the His bundle and the Purkinje network, and conduction blocks in it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from firecardiac.errors import InputError, suggestion

# The numbers of the branches that any tree may have.
BUNDLES = {"his": 1, "left": 2, "right": 3}


@dataclass(frozen=True, eq=False)
class PurkinjeTree:
    """The geometry of a Purkinje network: straight cables, insulated except at their junctions.

    The cables may form loops.

    Attributes:
        points: Shape (nodes, d): the positions of the nodes, in mm.
        edges: Shape (edges, 2): the nodes at the ends of each cable.
        junctions: The nodes that are Purkinje-muscle junctions.
        branches: Shape (edges,): the number of the bundle or fascicle that each cable belongs to, or 0.
        delays: Shape (edges,): a delay in ms, added to each cable's travel time. Infinity is a block.
        root: The node at which the His bundle is paced.
        names: The number of each branch that has a name.
        other_roots: One node in each further connected component, which is paced at the same time.
        notes: The notes from reading the network's file.
        warnings: The warnings from reading the network's file.
    """

    points: np.ndarray
    edges: np.ndarray
    junctions: np.ndarray
    branches: np.ndarray
    delays: np.ndarray
    root: int = 0
    names: dict[str, int] = field(default_factory=BUNDLES.copy)
    other_roots: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, points: np.ndarray, edges: np.ndarray, root: int = 0) -> "PurkinjeTree":
        """Build a network with no branches or delays, and with a junction at every free end but the root."""
        ends = np.flatnonzero(np.bincount(edges.ravel()) == 1)
        return cls(points, edges, ends[ends != root], np.zeros(len(edges), int), np.zeros(len(edges)), root)

    @property
    def roots(self) -> np.ndarray:
        """All the nodes that are paced."""
        return np.array([self.root, *self.other_roots])

    @property
    def lengths(self) -> np.ndarray:
        """The length of each edge, in mm."""
        first, second = self.points[self.edges.T]
        return np.linalg.norm(second - first, axis=1)

    def in_branch(self, branch: str | int) -> np.ndarray:
        """Return a mask of the edges that belong to a branch, which is given by its name or its number."""
        present = np.unique(self.branches[self.branches > 0]).tolist()
        known = {name: number for name, number in self.names.items() if number in present}
        known |= {str(number): number for number in present if number not in known.values()}
        number = known.get(branch.lower()) if isinstance(branch, str) else branch
        if number not in present:
            raise InputError(f"the network has no branch '{branch}'. {suggestion(str(branch), known)}")
        return self.branches == number

    def crossing(self, inside: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return a mask of the edges that pass through the region `inside`, to within about 0.5 mm."""
        first, second = self.points[self.edges.T]
        shares = np.linspace(0, 1, 2 + int(2 * self.lengths.max()))
        return np.any([inside(first + share * (second - first)) for share in shares], axis=0)

    def blocked(self, branch: str | int | np.ndarray, delay: float = np.inf) -> "PurkinjeTree":
        """Return a copy of the network with a conduction block, in both directions, or with a delay.

        Args:
            branch: The name or number of a branch, or a mask of edges.
            delay: Infinity for a complete block, or else a delay in ms. A finite delay is added where a path
                from the root enters the chosen edges, so that every such path is delayed by all of it.

        Raises:
            InputError: If there is no such branch, or the mask selects no edge.
        """
        chosen = branch if isinstance(branch, np.ndarray) else self.in_branch(branch)
        if not chosen.any():
            raise InputError("meets no part of the network. Move or enlarge it.")
        affected = self._entrances(chosen) if np.isfinite(delay) else chosen
        return replace(self, delays=self.delays + np.where(affected, delay, 0))

    def _entrances(self, chosen: np.ndarray) -> np.ndarray:
        """Return a mask of the chosen edges that the shortest path from a root does not enter by another."""
        parts = self._parts(np.ones(len(self.edges), dtype=bool))
        sources = np.unique(parts, return_index=True)[1]
        sources[parts[self.roots]] = self.roots
        links = sparse.csr_array((self.lengths + 1e-12, tuple(self.edges.T)), shape=(len(self.points),) * 2)
        distances, previous, _ = dijkstra(links, False, sources, return_predecessors=True, min_only=True)
        near, far = np.take_along_axis(self.edges, distances[self.edges].argsort(axis=1), axis=1).T
        entered = far[chosen & (previous[far] == near)]
        return chosen & ~np.isin(near, entered)

    def _parts(self, chosen: np.ndarray) -> np.ndarray:
        """Return the connected component of each node, in the graph of the chosen edges."""
        ends = tuple(self.edges[chosen].T)
        links = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(len(self.points),) * 2)
        return connected_components(links, directed=False)[1]

    def reached(self) -> np.ndarray:
        """Return a mask of the nodes that an impulse from a root reaches without passing through muscle."""
        parts = self._parts(np.isfinite(self.delays))
        return np.isin(parts, parts[self.roots])
