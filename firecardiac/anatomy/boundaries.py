"""Detection of the base, endocardium and epicardium of one or two ventricles truncated below the valves.

A planar base is tried first. If the base is not planar, the cavities are separated from the epicardium along
the crest of the rim.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from firecardiac.mesh import simplices
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.search import point_tree
from firecardiac.mesh.surfaces.intersections import crossings

_RAYS = 120
# A facet of the rim belongs to the base if the cosine between its normal and the long axis is above this.
_UPWARD = 0.6
# A component with less than this fraction of the total area is neither endocardium nor epicardium.
_MIN_AREA_FRACTION = 0.02

# The maximum distance of a basal facet from the cutting plane, as a fraction of the heart's size.
_BASE_TOLERANCE = 0.04
# The minimum cosine between a basal facet's normal and the plane's normal, for an exactly planar base.
_EXACT = 0.995
# The same minimum for a roughly planar base, which is tried next.
_FLAT = 0.85
_DIRECTIONS_SAMPLED = 300
_DIRECTIONS_TRIED = 6
# The fractions of the heart's size that are cut off in turn, to get below an uneven rim.
_RIM_DEPTHS = (0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.4)
# A surface contains a cavity if more than this fraction of its area faces other tissue.
_HOLLOW = 0.12


def enclosed_fraction(mesh: MeshData, places: np.ndarray) -> float:
    """Return the fraction of some facets' area whose outward normal ray hits the mesh again.

    It is about 0 for an epicardium and about 1 for a cavity. `places` holds indices into `mesh.facets`.
    """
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
    """The adjacency graph of a mesh's boundary facets, which is cut at a height to find an uneven base."""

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
        """Return each facet's connected component once the top `depth` mm along `axis` are cut off.

        Facets that are cut off, or that lie in a small component, get −1.
        """
        heights = self._mesh.points @ axis
        is_below = heights[self._mesh.facets].max(axis=1) < heights[self._mesh.facets].max() - depth
        piece = connected_components(self._graph(is_below), directed=False)[1]
        is_large = np.bincount(piece, self._areas * is_below) > _MIN_AREA_FRACTION * self._areas.sum()
        return np.where(is_large[piece], piece, -1)

    def base(self, axis: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Return a mask of the facets on the rim's crest, found by growing each of `sides_below` upwards."""
        upwardness = self._normals @ axis
        is_wall = (sides >= 0) | (upwardness < _UPWARD)
        # Crossing a bend is expensive, so two sides meet on a sharp crest.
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


def surface_components(facets: np.ndarray) -> np.ndarray:
    """Return the connected component of each triangle. Triangles that share an edge are connected."""
    edges = simplices.number_rows(np.sort(simplices.facets_of(facets).reshape(-1, 2), axis=1))
    touching = sparse.csr_array((np.ones(len(edges)), (np.arange(len(edges)) // 3, edges)))
    return connected_components(touching @ touching.T)[1]


def _sides(mesh: MeshData, base: np.ndarray, areas: np.ndarray) -> dict[str, np.ndarray] | None:
    """Split the boundary without its base into an epicardium and one or two cavities, or return None."""
    rest = np.flatnonzero(~base)
    if not len(rest) or not base.any():
        return None
    piece = surface_components(mesh.facets[rest])
    large = np.flatnonzero(np.bincount(piece, areas[rest]) > 0.02 * areas.sum())
    parts = [rest[piece == number] for number in large]
    arms = mesh.points[mesh.facets[:, 0]] - mesh.points[mesh.facets[base]].mean(axis=(0, 1))
    # Normals point out of the tissue, so the volume that a cavity encloses comes out negative.
    volumes = [(arms[part] * mesh.area_vectors[part]).sum() / 3 for part in parts]
    outside = [part for part, volume in zip(parts, volumes) if volume > 0]
    # The left ventricle is the rounder; the right is a crescent.
    cavities = [
        (volume / areas[part].sum() ** 1.5, part) for part, volume in zip(parts, volumes) if volume < 0
    ]
    cavities.sort(key=lambda cavity: cavity[0])
    if len(outside) != 1 or len(cavities) not in (1, 2):
        return None
    names = ("endo",) if len(cavities) == 1 else ("lv", "rv")
    found = {name: part for name, (_, part) in zip(names, cavities)} | {"epi": outside[0]}
    return {"base": np.setdiff1d(np.arange(len(base)), np.concatenate(parts))} | found


def find_anatomy(mesh: MeshData) -> dict[str, np.ndarray] | None:
    """Return the indices in `mesh.facets` of base, epi, and either endo or lv and rv.

    Return None if the mesh is not a truncated ventricle.
    """
    if mesh.dimension != 3:
        return None
    level, directions, size = _cut_by_a_plane(mesh)
    if level and not hides_a_cavity(mesh, level["epi"]):
        return level
    if not (level or hides_a_cavity(mesh, np.arange(len(mesh.facets)))):
        return None
    return _below_an_uneven_rim(mesh, directions, size) or level


def hides_a_cavity(mesh: MeshData, places: np.ndarray) -> bool:
    """Return whether some facets, which should be an outer surface, include the wall of a cavity."""
    return enclosed_fraction(mesh, places) > _HOLLOW


def _below_an_uneven_rim(
    mesh: MeshData, directions: list[np.ndarray], size: float
) -> dict[str, np.ndarray] | None:
    rims = Rims(mesh)
    areas = np.linalg.norm(mesh.area_vectors, axis=1)

    def parted(axis: np.ndarray, depth: float) -> dict[str, np.ndarray] | None:
        sides = rims.sides_below(axis, depth * size)
        return _sides(mesh, rims.base(axis, sides), areas) if len(np.unique(sides[sides >= 0])) > 1 else None

    for depth in _RIM_DEPTHS:
        for direction in directions:
            if not (found := parted(direction, depth)):
                continue
            # A cavity's mean normal is a better long axis than any guess, even if only one was found.
            axis = simplices.unit(mesh.area_vectors[found.get("lv", found.get("endo"))].sum(axis=0))
            for better in (*(parted(axis, own) for own in _RIM_DEPTHS), found):
                if better and not hides_a_cavity(mesh, better["epi"]):
                    return better
    return None


def _cut_by_a_plane(mesh: MeshData) -> tuple[dict[str, np.ndarray] | None, list[np.ndarray], float]:
    """Return the surfaces if the base is nearly planar, the likely base normals, and the size in mm."""
    areas = np.linalg.norm(mesh.area_vectors, axis=1)
    normals = simplices.unit(mesh.area_vectors)
    centres = mesh.points[mesh.facets].mean(axis=1)
    size = 2 * np.linalg.norm(centres - centres.mean(axis=0), axis=1).max()

    def cut_across(direction: np.ndarray, flat: float, level: float = _BASE_TOLERANCE) -> np.ndarray:
        """Return a mask of the facets that face in this direction and lie at the mesh's far end along it."""
        heights = centres @ direction
        return (heights > heights.max() - level * size) & (normals @ direction > flat)

    # Normals are sampled evenly by area, so that a large base cannot be missed.
    marks = (np.arange(_DIRECTIONS_SAMPLED) + 0.5) / _DIRECTIONS_SAMPLED * areas.sum()
    directions = normals[np.unique(np.searchsorted(areas.cumsum(), marks))]
    # A cut has a large coplanar area, whereas a curved wall only touches its tangent plane.
    scores = np.array([areas[cut_across(d, _EXACT)].sum() for d in directions])
    flattest = []
    for _ in range(_DIRECTIONS_TRIED):
        flattest.append(directions[scores.argmax()])
        scores[directions @ flattest[-1] > 0.95] = -1
    # A cut that is not quite flat is still perpendicular to a principal axis.
    principal = np.linalg.eigh(np.cov(centres.T, aweights=areas))[1].T[::-1]
    rough = [flattest[0], *principal, *-principal, *flattest[1:]]
    for flat, candidates in ((_EXACT, flattest), (_FLAT, rough)):
        for normal in candidates:
            # Refine the normal as the mean normal of an ever thinner cap.
            for level in (4 * _BASE_TOLERANCE, 2 * _BASE_TOLERANCE, _BASE_TOLERANCE):
                normal = simplices.unit(mesh.area_vectors[cut_across(normal, flat, level)].sum(axis=0))
            if found := _sides(mesh, cut_across(normal, flat), areas):
                return found, rough, size
    return None, rough, size


FOUND = "found from the shape"
# The prefix of a note that warns the user about the detected anatomy.
WARNING_PREFIX = "check the anatomy"
_NAME_THEM = "Name the boundaries yourself, by tags or surface files in mesh.boundaries"


def _wall_thickness(mesh: MeshData, cavity: np.ndarray, outside: np.ndarray) -> float:
    """Estimate the thickness of a cavity's free wall, in mm. The lower quartile excludes the septum."""
    centres = mesh.points[mesh.facets].mean(axis=1)
    return float(np.percentile(point_tree(centres[outside]).query(centres[cavity])[0], 25))


def anatomy_warnings(mesh: MeshData, found: dict[str, np.ndarray]) -> list[str]:
    """Return a warning for each way in which the surfaces detected from the shape are implausible."""
    warnings = []
    if "epi" in found and hides_a_cavity(mesh, found["epi"]):
        warnings.append("part of epi lies in a hollow, which may be a cavity that was not found")
    if {"lv", "rv", "epi"} <= set(found):
        left, right = (_wall_thickness(mesh, found[name], found["epi"]) for name in ("lv", "rv"))
        if right > 1.2 * left:
            warnings.append(
                f"the wall of rv is {right:.1f} mm thick and that of lv {left:.1f}, so they may be swapped"
            )
    return [f"{WARNING_PREFIX}: {warning}. {_NAME_THEM}" for warning in warnings]


def _matching_numbers(mesh: MeshData, places: np.ndarray, areas: np.ndarray) -> list[str]:
    """Return the numbered boundaries that make up a surface to within a tenth of its area, if any do."""
    inside = np.isin(np.arange(len(areas)), places)
    numbers = []
    for number in filter(str.isdecimal, mesh.boundaries):
        on = mesh.on(number)
        if areas[on & inside].sum() > 0.9 * areas[on].sum():
            numbers.append(number)
    if numbers and areas[mesh.on(numbers)].sum() > 0.9 * areas[inside].sum():
        return numbers
    return []


def with_anatomy(mesh: MeshData) -> MeshData:
    """Return the mesh with base, endo and epi detected from its shape, unless it names any of them already.

    If the mesh's numbered boundaries match the detected surfaces, the names are given to those boundaries.
    """
    if any(mesh.has(name) for name in ("base", "endo", "epi")):
        return mesh
    found = find_anatomy(mesh)
    if not found:
        is_named = any(not name.isdecimal() for name in mesh.boundaries)
        if is_named or mesh.dimension != 3 or not hides_a_cavity(mesh, np.arange(len(mesh.facets))):
            return mesh
        note = f"found no base, endo or epi, since no rim separates its inside from its outside. {_NAME_THEM}"
        return replace(mesh, notes=(*mesh.notes, note))
    areas = np.linalg.norm(mesh.area_vectors, axis=1)
    numbers = {name: _matching_numbers(mesh, places, areas) for name, places in found.items()}
    if all(numbers.values()):
        mesh = mesh.with_names(numbers)
        names = [f"{name} = {' and '.join(tags)}" for name, tags in numbers.items()]
    else:
        mesh = mesh.with_more_surfaces(found)
        names = list(found)
    return replace(mesh, notes=(*mesh.notes, f"{FOUND}: {', '.join(names)}", *anatomy_warnings(mesh, found)))


def was_found(mesh: MeshData) -> bool:
    """Return whether the mesh's surfaces were detected from its shape, and so are a guess."""
    return any(note.startswith(FOUND) for note in mesh.notes)
