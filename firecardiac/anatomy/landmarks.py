"""Geometric landmarks and measures of a mesh: long axis, valve rings, cavity volumes and point location.

A valve ring is the rim of an opening of a cavity.
"""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from firecardiac.errors import InputError
from firecardiac.mesh import simplices
from firecardiac.mesh.meshdata import Label, MeshData
from firecardiac.mesh.search import point_tree

# A point on a curved surface may lie outside the flat facets by this fraction of the cell size.
SNAP_FRACTION = 0.15

_SAMPLES_PER_EDGE = 16


def long_axis(mesh: MeshData) -> np.ndarray:
    """Return the unit vector from apex to base.

    It is the mean outward normal of a flat base, or else the direction in which the cavity opens.

    Raises:
        InputError: If the mesh has neither a base nor an endocardium.
    """
    if not mesh.has("base") and not mesh.has("endo"):
        raise InputError("the long axis needs a boundary named base; name one in mesh.boundaries.")
    mesh = mesh.skin
    surface = "base" if has_flat_base(mesh) or not mesh.has("endo") else "endo"
    facets = mesh.area_vectors[mesh.on(surface)]
    direction = facets.sum(axis=0)
    if np.linalg.norm(direction) < 1e-9 * np.abs(facets).sum():
        return _principal_axis(mesh, surface)
    return simplices.unit(direction)


def _principal_axis(mesh: MeshData, surface: str) -> np.ndarray:
    """Return a closed surface's principal axis, pointing away from the end farther from its centroid."""
    on = mesh.on(surface)
    areas = np.linalg.norm(mesh.area_vectors[on], axis=1)
    centres = mesh.points[mesh.facets[on]].mean(axis=1)
    axis = np.linalg.eigh(np.cov(centres.T, aweights=areas))[1][:, -1]
    heights = (centres - np.average(centres, axis=0, weights=areas)) @ axis
    return axis if heights.max() <= -heights.min() else -axis


def has_flat_base(mesh: MeshData) -> bool:
    """Return whether the mesh has a base that faces one way, as a planar cut does and valve rings do not."""
    if not mesh.has("base"):
        return False
    facets = mesh.skin.area_vectors[mesh.skin.on("base")]
    return bool(np.linalg.norm(facets.sum(axis=0)) > 0.5 * np.linalg.norm(facets, axis=1).sum())


def default_cavities(mesh: MeshData) -> dict[str, Label]:
    """Return each cavity's surface by name: lv and rv if the mesh has both, or else endo if it has that."""
    names = ("lv", "rv") if mesh.has("lv", "rv") else ("endo",)
    return {name: name for name in names if mesh.has(name)}


def rim(mesh: MeshData, surface: Label) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices around a surface's opening, and the weights that give the opening's centre."""
    edges = simplices.facets_of(mesh.facets[mesh.on(surface)]).reshape(-1, mesh.dimension - 1)
    numbers = simplices.number_rows(np.sort(edges, axis=1))
    edges = edges[np.bincount(numbers)[numbers] == 1]  # an edge of the opening has only one facet
    ends = mesh.points[edges]
    lengths = np.linalg.norm(ends[:, -1] - ends[:, 0], axis=1) if mesh.dimension == 3 else np.ones(len(edges))
    vertices, position = np.unique(edges, return_inverse=True)
    weights = np.bincount(position.ravel(), np.repeat(lengths, edges.shape[1]), len(vertices))
    return vertices, weights / max(weights.sum(), 1e-300)


def openings(facets: np.ndarray) -> list[np.ndarray]:
    """Return the edges of each hole in a triangulated surface, as vertex indices of shape (edges, 2).

    Each edge has the direction that it has in its triangle.
    """
    if facets.shape[1] != 3:
        return []
    edges = np.stack([facets, np.roll(facets, -1, axis=1)], axis=2).reshape(-1, 2)
    numbers = simplices.number_rows(np.sort(edges, axis=1))
    edges = edges[np.bincount(numbers)[numbers] == 1]
    if not len(edges):
        return []
    links = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(edges.max() + 1,) * 2)
    ring = connected_components(links, directed=False)[1][edges[:, 0]]
    return [edges[ring == number] for number in np.unique(ring)]


class Opening(NamedTuple):
    """A hole in a surface, such as a valve orifice.

    Attributes:
        edges: The edges of its rim, as `openings` returns them.
        weights: The weight of each edge's first vertex in the centre.
        centre: The centroid of the rim, in mm.
        area: The largest area of its projection onto a plane, in mm².
    """

    edges: np.ndarray
    weights: np.ndarray
    centre: np.ndarray
    area: float


def openings_of(mesh: MeshData, surface: Label) -> list[Opening]:
    """Return the holes in a boundary of the mesh."""
    found = []
    for edges in openings(mesh.facets[mesh.on(surface)]):
        first, second = mesh.points[edges.T]
        lengths = np.linalg.norm(second - first, axis=1)
        vertex_lengths = np.bincount(edges.ravel(), np.repeat(lengths, 2))[edges[:, 0]]
        weights = vertex_lengths / vertex_lengths.sum()
        area = np.cross(first, second).sum(axis=0) / 2
        found.append(Opening(edges, weights, weights @ first, float(np.linalg.norm(area))))
    return found


def under_valve_caps(rings: Sequence[np.ndarray], centre: np.ndarray) -> float:
    """Return the contribution of the valve caps to a cavity's volume integral about `centre`, in mm³.

    Each ring holds the coordinates of one opening's edges, of shape (edges, 2, 3). Its cap is a fan of
    triangles from the ring's own centre.
    """
    volume = 0.0
    for ends in rings:
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        own = lengths @ ends.mean(axis=1) / lengths.sum()
        volume += (own - centre) @ np.cross(ends[:, 0] - own, ends[:, 1] - own).sum(axis=0) / 6
    return volume


def enclosed_volume(mesh: MeshData, places: np.ndarray) -> float:
    """Return the `cavity_volume` in mm³ of the 3D facets with these indices, negative for an outer
    surface.
    """
    facets = mesh.facets[places]
    centre = mesh.points[facets[:, 0]].mean(axis=0)
    arms = mesh.points[facets[:, 0]] - centre
    rings = [mesh.points[edges] for edges in openings(facets)]
    return float(-(arms * mesh.area_vectors[places]).sum() / 3) + under_valve_caps(rings, centre)


def cavity_volume(mesh: MeshData, surface: Label) -> float:
    """Return the volume inside a surface in mm³ (mm² in 2D), with each opening capped by a fan of triangles.

    For a single opening with centre c, and the normal n that points out of the tissue,

        V = −(1/d) ∫ (x − c) · n ds

    Args:
        mesh: The mesh, in the configuration to be measured.
        surface: The name or tag of the cavity's boundary, or a list of them.
    """
    mesh = mesh.skin
    on = mesh.on(surface)
    if mesh.dimension == 3:
        return enclosed_volume(mesh, np.flatnonzero(on))
    vertices, weights = rim(mesh, surface)
    arms = mesh.points[mesh.facets[on, 0]] - weights @ mesh.points[vertices]
    return float(-(arms * mesh.area_vectors[on]).sum() / 2)


def as_point(mesh: MeshData, values: Sequence[float]) -> np.ndarray:
    """Return coordinates as an array of floats. Raise InputError if they do not match the mesh's
    dimension.
    """
    if len(values) != mesh.dimension:
        raise InputError(f"has {len(values)} components, but the mesh is {mesh.dimension}D.")
    return np.array(values, dtype=float)


def span(mesh: MeshData) -> str:
    """Return a sentence that gives the bounding box, for messages about a position outside the mesh."""
    low = _written(mesh.skin.points.min(0))
    high = _written(mesh.skin.points.max(0))
    return f"The mesh spans [{low}] to [{high}] mm."


def _written(point: np.ndarray) -> str:
    return ", ".join(f"{x:.4g}" for x in point)


class _Nearest(NamedTuple):
    """The global number of the cell nearest to a query point, and the nearest position in that cell."""

    number: int
    weights: np.ndarray
    distance: float
    position: np.ndarray
    cell_size: float


def _nearest(mesh: MeshData, point: np.ndarray) -> _Nearest:
    reach = np.linalg.norm(mesh.points[mesh.cells[:, 0]] - point, axis=1)
    sizes = simplices.cell_sizes(mesh.volumes, mesh.dimension)
    near = np.flatnonzero(reach <= reach.min() + 10 * sizes)
    corners = mesh.points[mesh.cells[near]]
    weights = simplices.barycentric(corners, point).clip(min=0)
    weights /= weights.sum(axis=1, keepdims=True)
    positions = np.einsum("ci,cij->cj", weights, corners)
    distances = np.linalg.norm(positions - point, axis=1)
    # On a shared facet the lowest cell number wins, whatever the rounding.
    rounding = 1e-9 * mesh.extent
    best = int(np.argmax(distances <= distances.min() + rounding))
    cell = near[best]
    own = _Nearest(int(mesh.cell_numbers[cell]), weights[best], distances[best], positions[best], sizes[cell])
    candidates = mesh.from_all(own)
    least = min(candidate.distance for candidate in candidates)
    return min(
        (candidate for candidate in candidates if candidate.distance <= least + rounding),
        key=attrgetter("number"),
    )


def _own_cell(mesh: MeshData, found: _Nearest) -> int:
    return int(simplices.places_in(mesh.cell_numbers, np.array(found.number)))


def nearest_in_mesh(mesh: MeshData, point: np.ndarray) -> tuple[int, np.ndarray, float]:
    """Return the cell that contains a point or is nearest to it, the barycentric weights, and the distance.

    For a local mesh the call is collective, and ranks that do not have the cell get the index -1.
    """
    found = _nearest(mesh, point)
    return _own_cell(mesh, found), found.weights, float(found.distance)


def locate(mesh: MeshData, values: Sequence[float]) -> tuple[int, np.ndarray]:
    """Return the cell of a point given in mm, as `nearest_in_mesh` does, and its barycentric weights.

    A point just outside the mesh is moved onto it.

    Raises:
        InputError: If the point is outside by more than SNAP_FRACTION of the cell size.
    """
    found = _nearest(mesh, as_point(mesh, values))
    if found.distance > SNAP_FRACTION * found.cell_size:
        raise InputError(
            f"the point {np.asarray(values).tolist()} is {found.distance:.3g} mm outside the mesh; "
            f"[{_written(found.position)}] is inside. {span(mesh)}"
        )
    return _own_cell(mesh, found), found.weights


def distance_to_valves(mesh: MeshData, points: np.ndarray) -> np.ndarray:
    """Return the distance from each point to the nearest valve ring, in mm."""
    skin = mesh.skin
    rings = [opening.edges for cavity in default_cavities(skin) for opening in openings_of(skin, cavity)]
    if not rings:
        raise InputError("near_valves needs a 3D cavity with an opening, named endo, or lv and rv.")
    first, second = skin.points[np.concatenate(rings).T]
    samples = np.linspace(first, second, _SAMPLES_PER_EDGE, endpoint=False)
    return point_tree(samples.reshape(-1, 3)).query(points)[0]
