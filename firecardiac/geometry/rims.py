"""Part the cavities of a ventricle from its outside, where its base is not a plane."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from firecardiac.geometry import simplices
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.surface_faults import crossings

_RAYS = 120
# A facet of the rim belongs to the base if the cosine between its normal and the long axis is above this.
_UPWARD = 0.6
# A piece with less of the whole surface than this is no wall's side.
_LEAST_SHARE = 0.02


def enclosed_share(mesh: MeshData, places: np.ndarray) -> float:
    """The part of some facets' area that faces more tissue: about 0 for an outside, and 1 for a cavity."""
    corners = mesh.points[mesh.facets]
    centres = corners.mean(axis=1)
    squared_radii = ((corners - centres[:, None]) ** 2).sum(axis=2).max(axis=1)
    areas = np.linalg.norm(mesh.area_vectors[places], axis=1).cumsum()
    hits = 0
    for facet in places[np.searchsorted(areas, (np.arange(_RAYS) + 0.5) / _RAYS * areas[-1])]:
        normal = simplices.unit(mesh.area_vectors[facet])
        arms = centres - centres[facet]
        near = np.einsum("fi,fi->f", arms, arms) - (arms @ normal) ** 2 <= squared_radii
        distances = crossings(centres[[facet]], normal[None], corners[near])
        hits += bool((distances > 1e-6 * mesh.extent).any())
    return hits / _RAYS


class Rims:
    """A mesh's boundary as a graph of facets, which can be cut at any height."""

    def __init__(self, mesh: MeshData) -> None:
        self._mesh = mesh
        self._normals = simplices.unit(mesh.area_vectors)
        self._areas = np.linalg.norm(mesh.area_vectors, axis=1)
        edges = simplices.number_rows(np.sort(simplices.facets_of(mesh.facets).reshape(-1, 2), axis=1))
        touching = sparse.csr_array((np.ones(len(edges)), (np.arange(len(edges)) // 3, edges)))
        self._first, self._second = sparse.triu(touching @ touching.T, 1).nonzero()

    def _graph(self, chosen: np.ndarray, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
        kept = chosen[self._first] & chosen[self._second]
        values = (np.zeros(len(kept)) + weights)[kept]
        return sparse.csr_array((values, (self._first[kept], self._second[kept])), shape=(len(chosen),) * 2)

    def sides_below(self, axis: np.ndarray, depth: float) -> np.ndarray:
        """For each facet, its large piece of surface once the top `depth` mm are cut off; or −1."""
        heights = self._mesh.points @ axis
        is_below = heights[self._mesh.facets].max(axis=1) < heights[self._mesh.facets].max() - depth
        piece = connected_components(self._graph(is_below), directed=False)[1]
        is_large = np.bincount(piece, self._areas * is_below) > _LEAST_SHARE * self._areas.sum()
        return np.where(is_large[piece], piece, -1)

    def base(self, axis: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Which facets lie on the rim's crest. Each of the `sides_below` grows up its own wall to there."""
        upwardness = self._normals @ axis
        is_wall = (sides >= 0) | (upwardness < _UPWARD)
        # Crossing a bend costs most, so two sides meet on a sharp crest.
        bends = 1.001 - (self._normals[self._first] * self._normals[self._second]).sum(axis=1)
        seeds = np.flatnonzero(sides >= 0)
        sources = dijkstra(
            self._graph(is_wall, bends), False, seeds, return_predecessors=True, min_only=True
        )[2]
        grown = np.where(sources >= 0, sides[sources.clip(0)], -1)
        pairs = np.array([self._first, self._second])
        meeting = pairs[:, (grown[pairs] >= 0).all(axis=0) & (grown[pairs[0]] != grown[pairs[1]])]
        is_base = grown < 0
        is_base[np.take_along_axis(meeting, upwardness[meeting].argmax(axis=0)[None], axis=0)] = True
        return is_base
