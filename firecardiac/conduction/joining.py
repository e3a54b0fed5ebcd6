"""From a file's lines to a tree's cables: repeats are dropped, and pieces that touch are joined."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from firecardiac.geometry.point_tree import point_tree

# In mm: more than rounding leaves between two copies of a point, and less than a fibre is thick.
TOUCHING = 0.05


class Cables(NamedTuple):
    """`edges` between the file's points. `sources` has the file's line that each is, or is a part of.

    `same` has the point that stands for each of the file's.
    """

    edges: np.ndarray
    sources: np.ndarray
    same: np.ndarray


def pieces_of(edges: np.ndarray, count: int) -> np.ndarray:
    """For each of so many points, the number of its connected piece."""
    links = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _merged(points: np.ndarray, edges: np.ndarray, reach: float) -> np.ndarray:
    """For each point, the first of those that it touches in other pieces."""
    used = np.unique(edges)
    pieces = pieces_of(edges, len(points))
    pairs = used[point_tree(points[used]).query_pairs(reach, output_type="ndarray")]
    pairs = pairs[pieces[pairs[:, 0]] != pieces[pairs[:, 1]]]
    groups = pieces_of(pairs, len(points))
    return np.unique(groups, return_index=True)[1][groups]


def _without_repeats(edges: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    firsts = np.sort(np.unique(np.sort(edges, axis=1), axis=0, return_index=True)[1])
    kept = firsts[edges[firsts, 0] != edges[firsts, 1]]
    return edges[kept], sources[kept]


def nearest_cables(
    points: np.ndarray, edges: np.ndarray, reach: float
) -> list[tuple[float, int, int, float]]:
    """For each free end within `reach` of another piece: the gap, the end, the edge, and the place on it."""
    pieces = pieces_of(edges, len(points))
    if len(np.unique(pieces[edges])) < 2:
        return []
    first, second = points[edges.T]
    sides = second - first
    squares = (sides**2).sum(axis=1).clip(1e-300)
    ends = np.flatnonzero(np.bincount(edges.ravel()) == 1)
    nearby = point_tree(points[ends]).query_ball_point((first + second) / 2, np.sqrt(squares) / 2 + reach)
    cables = np.repeat(np.arange(len(edges)), list(map(len, nearby)))
    tips = ends[np.concatenate(list(nearby)).astype(int)]
    shares = (((points[tips] - first[cables]) * sides[cables]).sum(axis=1) / squares[cables]).clip(0, 1)
    gaps = np.linalg.norm(first[cables] + shares[:, None] * sides[cables] - points[tips], axis=1)
    is_near = (gaps <= reach) & (pieces[tips] != pieces[edges[cables, 0]])
    found = sorted(zip(*(own[is_near].tolist() for own in (gaps, tips, cables, shares))), reverse=True)
    return sorted({own[1]: own for own in found}.values())


def _branched(
    points: np.ndarray, edges: np.ndarray, sources: np.ndarray, reach: float
) -> tuple[np.ndarray, ...]:
    """A cable is led through each free end of another piece that touches its side."""
    stops: dict[int, list[tuple[float, int]]] = {}
    for _, end, edge, share in nearest_cables(points, edges, reach):
        stops.setdefault(edge, []).append((share, end))
    is_whole = ~np.isin(np.arange(len(edges)), list(stops))
    new_edges, new_sources = [edges[is_whole]], [sources[is_whole]]
    for edge, own in stops.items():
        path = [edges[edge, 0], *(end for _, end in sorted(own)), edges[edge, 1]]
        new_edges.append(np.column_stack([path[:-1], path[1:]]))
        new_sources.append(np.full(len(path) - 1, sources[edge]))
    return np.concatenate(new_edges), np.concatenate(new_sources)


def joined(points: np.ndarray, lines: np.ndarray, reach: float | None = None) -> Cables:
    """Pieces are joined where they come within `reach` mm. Of lines that are the same, the first is kept."""
    if reach is None:
        lengths = np.linalg.norm(points[lines[:, 0]] - points[lines[:, 1]], axis=1)
        reach = min(TOUCHING, np.median(lengths[lengths > 0]) / 4) if lengths.any() else 0.0
    same = _merged(points, lines, reach)
    edges, sources = _without_repeats(same[lines], np.arange(len(lines)))
    if len(edges):
        edges, sources = _without_repeats(*_branched(points, edges, sources, reach))
    return Cables(edges, sources, same)
