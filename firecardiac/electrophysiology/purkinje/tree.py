"""The shape of a conduction system.

The His bundle and the Purkinje tree: their shape, their growth, and the impulse in them.
"""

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
    """Straight cables, insulated from the muscle but at their `junctions`. They may form loops.

    Attributes:
        points: (nodes, d) positions in mm.
        edges: (edges, 2) the nodes at each cable's ends.
        junctions: the nodes that touch the muscle.
        branches: (edges,) the number of the bundle or fascicle that each belongs to, or 0.
        delays: (edges,) the ms that each takes beyond its length over the speed. Infinity is a block.
        root: the node at which the His bundle is paced.
        names: the number of each branch that has a name.
        other_roots: one node in each further tree, which is paced at the same time.
        notes, warnings: what its reader has to say.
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
        """Bare cables, with a junction at every free end but the root."""
        ends = np.flatnonzero(np.bincount(edges.ravel()) == 1)
        return cls(points, edges, ends[ends != root], np.zeros(len(edges), int), np.zeros(len(edges)), root)

    @property
    def roots(self) -> np.ndarray:
        """All the nodes that are paced."""
        return np.array([self.root, *self.other_roots])

    @property
    def lengths(self) -> np.ndarray:
        """Of each edge, in mm."""
        first, second = self.points[self.edges.T]
        return np.linalg.norm(second - first, axis=1)

    def in_branch(self, branch: str | int) -> np.ndarray:
        """Which edges belong to a branch, given by its name or its number."""
        present = np.unique(self.branches[self.branches > 0]).tolist()
        known = {name: number for name, number in self.names.items() if number in present}
        known |= {str(number): number for number in present if number not in known.values()}
        number = known.get(branch.lower()) if isinstance(branch, str) else branch
        if number not in present:
            raise InputError(f"the tree has no branch '{branch}'. {suggestion(str(branch), known)}")
        return self.branches == number

    def crossing(self, inside: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Which edges pass through a place, to within about 0.5 mm."""
        first, second = self.points[self.edges.T]
        shares = np.linspace(0, 1, 2 + int(2 * self.lengths.max()))
        return np.any([inside(first + share * (second - first)) for share in shares], axis=0)

    def blocked(self, branch: str | int | np.ndarray, delay: float = np.inf) -> "PurkinjeTree":
        """The tree with a branch, or a mask of edges, cut both ways. A finite `delay` in ms only slows it.

        It is added where a path from the root enters those edges, so every such path loses all of it.
        """
        chosen = branch if isinstance(branch, np.ndarray) else self.in_branch(branch)
        if not chosen.any():
            raise InputError("meets no part of the tree. Move or enlarge it.")
        affected = self._entrances(chosen) if np.isfinite(delay) else chosen
        return replace(self, delays=self.delays + np.where(affected, delay, 0))

    def _entrances(self, chosen: np.ndarray) -> np.ndarray:
        """Those of some edges to which the shortest path from the root does not come along another."""
        parts = self._parts(np.ones(len(self.edges), dtype=bool))
        sources = np.unique(parts, return_index=True)[1]
        sources[parts[self.roots]] = self.roots
        links = sparse.csr_array((self.lengths + 1e-12, tuple(self.edges.T)), shape=(len(self.points),) * 2)
        distances, previous, _ = dijkstra(links, False, sources, return_predecessors=True, min_only=True)
        near, far = np.take_along_axis(self.edges, distances[self.edges].argsort(axis=1), axis=1).T
        entered = far[chosen & (previous[far] == near)]
        return chosen & ~np.isin(near, entered)

    def _parts(self, chosen: np.ndarray) -> np.ndarray:
        """For each node, the number of its connected part, if only some edges connect."""
        ends = tuple(self.edges[chosen].T)
        links = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(len(self.points),) * 2)
        return connected_components(links, directed=False)[1]

    def reached(self) -> np.ndarray:
        """Which nodes an impulse from the root gets to without passing through muscle."""
        parts = self._parts(np.isfinite(self.delays))
        return np.isin(parts, parts[self.roots])
