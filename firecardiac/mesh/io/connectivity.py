"""Conformity checks: hanging nodes, slits, duplicate vertices, and disconnected or loosely attached parts.

Where cells touch without being connected, neither current nor force can cross. At such a place one part of
the boundary lies against another, so only the boundary is searched.
"""

from itertools import chain

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from firecardiac.errors import InputError
from firecardiac.mesh import simplices
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.search import point_tree

# Points touch if their distance is below this fraction of a facet's shortest edge. It allows for single
# precision.
TOUCHING = 1e-3
# Facets are coplanar if the sine of the angle between them is below this.
_FLUSH = 1e-4
# The prefix of the note about a slit.
_SLIT = "the mesh has a slit"
_FACETS_PER_CHUNK = 20_000


def _components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the connected component of each of `count` items, where `first[i]` is linked to `second[i]`."""
    links = sparse.coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _joined_by_faces(cells: np.ndarray) -> np.ndarray:
    """Return the connected component of each cell, where cells are connected through shared faces."""
    count, size = cells.shape
    faces = simplices.number_rows(np.sort(simplices.facets_of(cells).reshape(-1, size - 1), axis=1))
    return _components(count + len(faces), np.arange(len(faces)) // size, count + faces)[:count]


def loose_cells(cells: np.ndarray) -> np.ndarray:
    """Return a mask of the cells attached to a larger part only by edges or vertices, so free to rotate."""
    part = _joined_by_faces(cells)
    body = _part_of_each_vertex(cells)[cells[:, 0]]
    sizes = np.bincount(part)[part]
    largest = np.zeros(body.max() + 1, dtype=int)
    np.maximum.at(largest, body, sizes)
    return sizes < largest[body]


def _shortest_edges(corners: np.ndarray) -> np.ndarray:
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)


def _place(point: np.ndarray) -> str:
    return "[" + ", ".join(f"{x:.4g}" for x in point) + "] mm"


def duplicate_vertices(mesh: MeshData) -> np.ndarray:
    """Return the vertex into which each vertex should be merged, which is usually itself.

    Coincident vertices are merged if their cells belong to parts that share no face. Within one part they are
    kept separate, since that is how a cut is modelled.
    """
    vertices = np.unique(mesh.facets)
    gap = TOUCHING * _shortest_edges(mesh.points[mesh.facets]).min()
    pairs = vertices[point_tree(mesh.points[vertices]).query_pairs(gap, output_type="ndarray")]
    if not len(pairs):
        return np.arange(len(mesh.points))
    part = np.empty(len(mesh.points), dtype=int)
    part[mesh.cells] = _joined_by_faces(mesh.cells)[:, None]
    first, second = pairs[part[pairs[:, 0]] != part[pairs[:, 1]]].T
    groups = _components(len(mesh.points), first, second)
    return np.unique(groups, return_index=True)[1][groups]


def _lying_on(mesh: MeshData, points: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, ...]:
    """Find the points that lie on facets. Return point indices, facet indices and barycentric weights.

    `own` has a row for each facet, which lists the points that belong to the facet and are ignored.
    """
    tree = point_tree(points)
    found = []
    for start in range(0, len(mesh.facets), _FACETS_PER_CHUNK):
        chunk = slice(start, start + _FACETS_PER_CHUNK)
        corners = mesh.points[mesh.facets[chunk]]
        normals = simplices.unit(mesh.area_vectors[chunk])
        gaps = TOUCHING * _shortest_edges(corners)
        centres = corners.mean(axis=1)
        reach = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1) + gaps
        near = tree.query_ball_point(centres, reach, return_sorted=False)
        facet = np.repeat(np.arange(len(near)), list(map(len, near)))
        point = np.fromiter(chain.from_iterable(near), int, len(facet))

        heights = np.einsum("ij,ij->i", points[point] - centres[facet], normals[facet])
        level = (np.abs(heights) < gaps[facet]) & (own[chunk][facet] != point[:, None]).all(axis=1)
        facet = facet[level]
        point = point[level]
        # Extend each facet to a cell of unit height, whose last barycentric coordinate is the height.
        gradients = simplices.hat_gradients(np.hstack([corners, corners[:, :1] + normals[:, None]]))
        weights = np.einsum("pij,pj->pi", gradients[facet, :-1], points[point] - corners[facet, 0])
        weights[:, 0] = 1 - weights[:, 1:].sum(axis=1)
        inside = weights.min(axis=1) > -TOUCHING
        found.append((point[inside], start + facet[inside], weights[inside]))
    return tuple(np.concatenate(column) for column in zip(*found))


def _share_a_cell(mesh: MeshData, rows: np.ndarray) -> np.ndarray:
    """Return, for each row of vertices, whether some cell contains them all."""
    owners = np.arange(mesh.cells.size) // mesh.cells.shape[1]
    cells_at = sparse.csr_array((np.ones(mesh.cells.size), (mesh.cells.ravel(), owners)))
    common = cells_at[rows[:, 0]]
    for column in rows.T[1:]:
        common = common.multiply(cells_at[column]).tocsr()
    return common.sum(axis=1) > 0


def _is_flush(mesh: MeshData, vertices: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return whether each vertex has a facet that is coplanar with the given facet and faces it."""
    owners = np.arange(mesh.facets.size) // mesh.dimension
    facets_at = sparse.csr_array((np.ones(mesh.facets.size), (mesh.facets.ravel(), owners)))
    row, own = facets_at[vertices].nonzero()
    normals = simplices.unit(mesh.area_vectors)
    opposed = np.linalg.norm(normals[own] + normals[facets[row]], axis=1) < _FLUSH
    return np.isin(np.arange(len(vertices)), row[opposed])


def _hanging_nodes(mesh: MeshData) -> np.ndarray:
    """Return the hanging nodes: vertices that lie on a side of a cell that does not use them.

    Surfaces may also merely touch, as a heart touches a separately meshed pericardium. So a vertex counts
    only if an edge links it to a corner of that side, or if the two sides are coplanar.
    """
    vertices, corners = np.unique(mesh.facets, return_inverse=True)
    point, facet, weights = _lying_on(mesh, mesh.points[vertices], corners.reshape(mesh.facets.shape))
    supports = weights > 2 * TOUCHING
    between_corners = supports.sum(axis=1) > 1
    suspects = vertices[point[between_corners]]
    facet = facet[between_corners]
    supports = supports[between_corners]
    if not len(suspects):
        return suspects

    hangs = _is_flush(mesh, suspects, facet)
    for corner, is_support in zip(mesh.facets[facet].T, supports.T):
        hangs |= is_support & _share_a_cell(mesh, np.column_stack([suspects, corner]))
    # A vertex of a very flat cell lies on that cell's own edge or face, and does not hang.
    beneath = np.where(supports, mesh.facets[facet], suspects[:, None])
    hangs &= ~_share_a_cell(mesh, np.column_stack([suspects, beneath]))
    return np.unique(suspects[hangs])


def check_connections(mesh: MeshData) -> list[str]:
    """Raise InputError for hanging nodes, and return notes about slits and disconnected parts."""
    hanging = _hanging_nodes(mesh)
    if len(hanging):
        raise InputError(
            f"has {len(hanging)} hanging nodes, the first at {_place(mesh.points[hanging[0]])}: they lie on "
            "the side of a cell that does not use them, so nothing would cross there. "
            "Remesh it so that cells meet face to face."
        )
    part = _part_of_each_vertex(mesh.cells)
    return _part_notes(mesh, part) + _slit_notes(mesh, part)


def _part_of_each_vertex(cells: np.ndarray) -> np.ndarray:
    others = cells[:, 1:]
    return _components(cells.max() + 1, np.repeat(cells[:, 0], others.shape[1]), others.ravel())


def _slit_notes(mesh: MeshData, part: np.ndarray) -> list[str]:
    """Return a note about the facets that lie against other facets of the same part, if there are any."""
    centres = mesh.points[mesh.facets].mean(axis=1)
    upper, lower, _ = _lying_on(mesh, centres, np.arange(len(centres))[:, None])
    facing = np.einsum("ij,ij->i", mesh.area_vectors[upper], mesh.area_vectors[lower]) < 0
    in_one_part = part[mesh.facets[upper, 0]] == part[mesh.facets[lower, 0]]
    slit = np.unique(upper[facing & in_one_part])
    if not len(slit):
        return []
    return [
        f"{_SLIT}: {len(slit)} facets lie against others and are not joined to them, "
        f"the first at {_place(centres[slit[0]])}. Unless that is meant, merge the nodes or remesh there"
    ]


def _part_notes(mesh: MeshData, part: np.ndarray) -> list[str]:
    part_of_cell = part[mesh.cells[:, 0]]
    sizes = np.bincount(part_of_cell)
    if np.count_nonzero(sizes) < 2:
        return []
    apart = np.flatnonzero(part_of_cell != sizes.argmax())
    first = mesh.points[mesh.cells[apart[0]]].mean(axis=0)
    return [
        f"the mesh is in {np.count_nonzero(sizes)} parts that are not connected: {len(apart)} cells are "
        f"apart from the largest, the first at {_place(first)}. No wave or force passes between parts"
    ]


def _loose_notes(mesh: MeshData) -> list[str]:
    # Loose cells make the surface non-manifold, which is quicker to rule out.
    if mesh.dimension == 2 or not _is_pinched(mesh.facets):
        return []
    loose = np.flatnonzero(loose_cells(mesh.cells))
    if not len(loose):
        return []
    first = mesh.points[mesh.cells[loose[0]]].mean(axis=0)
    return [
        f"{len(loose)} cells hang on by only an edge or a vertex, the first at {_place(first)}. They can "
        "turn freely, which slows or stops the mechanics. Remove them; with mesh.keep, set "
        "mesh.drop_loose_cells = true"
    ]


def _is_pinched(facets: np.ndarray) -> bool:
    """Return whether an edge has more than two triangles, or two surface components share only vertices."""
    edges = simplices.number_rows(np.sort(simplices.facets_of(facets).reshape(-1, 2), axis=1))
    pieces = np.unique(_joined_by_faces(facets))
    bodies = np.unique(_part_of_each_vertex(facets)[facets[:, 0]])
    return bool(np.bincount(edges).max() > 2) or len(pieces) > len(bodies)


def connection_warnings(mesh: MeshData) -> list[str]:
    """Return a run's warnings about disconnected parts, loosely attached cells and slits."""
    part = _part_of_each_vertex(mesh.cells)
    notes = _part_notes(mesh, part) + _loose_notes(mesh)
    # Search again for a slit that was noted on reading, since mesh.keep may have removed it.
    if any(note.startswith(_SLIT) for note in mesh.notes):
        notes += _slit_notes(mesh, part)
    return [f"{note}." for note in notes]
