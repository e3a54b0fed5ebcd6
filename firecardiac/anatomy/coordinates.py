"""Where a point lies in the ventricles: its coordinates, its AHA segment and the wall's directions there.

All of it follows from distances to the boundary. So it holds at any point, however coarse the mesh, and is
the same on any number of ranks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firecardiac.anatomy.landmarks import Opening, openings_of
from firecardiac.errors import InputError
from firecardiac.mesh.fibres import perpendicular, wall_axes
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.search import point_tree
from firecardiac.mesh.simplices import unit
from firecardiac.mesh.surfaces.closed import ClosedSurface
from firecardiac.mesh.surfaces.projection import NearestPoints

SEGMENTS = range(1, 18)
APEX_SEGMENT = 17
# The apicobasal coordinates above which segments are apical, mid and basal, as in Cobiveco.
LEVELS = (0.1, 0.4, 0.7)
# By the rotational angle: basal segments in sixths from 0, and apical ones in quarters from −45°.
BASAL_ORDER = (2, 1, 6, 5, 4, 3)
APICAL_ORDER = (14, 13, 16, 15)


@dataclass(frozen=True)
class Coordinates:
    """Ventricular coordinates, with a row for each point.

    Attributes:
        apicobasal: 0 at the epicardium's apex, and 1 on the base or the valves' rings.
        transmural: 0 on the endocardium, and 1 on the epicardium or the septum's right side.
        rotational: In radians about the long axis, from 0 in mid-septum through π/2 in the anterior wall.
        is_right: True in the right ventricle's free wall. The septum belongs to the left.
        outward: The unit vector through the wall.
    """

    apicobasal: np.ndarray
    transmural: np.ndarray
    rotational: np.ndarray
    is_right: np.ndarray
    outward: np.ndarray

    @property
    def segments(self) -> np.ndarray:
        """The American Heart Association's 1 to 17, and 0 in the right ventricle."""
        turns = self.rotational / (2 * np.pi)
        basal = np.take(BASAL_ORDER, np.floor(6 * turns).astype(int), mode="wrap")
        apical = np.take(APICAL_ORDER, np.floor(4 * turns + 0.5).astype(int), mode="wrap")
        level = np.searchsorted(LEVELS, self.apicobasal)
        return np.where(self.is_right, 0, np.choose(level, [APEX_SEGMENT, apical, basal + 6, basal]))


def _left_surface(mesh: MeshData) -> str:
    return "lv" if mesh.has("lv") else "endo"


def has_ventricles(mesh: MeshData) -> bool:
    """Whether it is 3D, with an epicardium and a left cavity that has an opening."""
    left = _left_surface(mesh)
    return mesh.dimension == 3 and mesh.has("epi", left) and bool(openings_of(mesh.skin, left))


class Ventricles:
    """The anatomy of a mesh with the boundaries epi, and endo or else lv and rv.

    `mitral` is the left cavity's largest opening, and `apex_vertex` the endocardium's farthest vertex from
    its centre, in the `skin`. The unit `axis` runs from there to that centre.
    """

    def __init__(self, mesh: MeshData) -> None:
        if not has_ventricles(mesh):
            raise InputError(
                "needs a 3D ventricle with an opening, and boundaries named epi and endo, or epi, lv and rv. "
                "Name them in mesh.boundaries."
            )
        skin = mesh.skin
        self.skin = skin
        self.handedness = mesh.handedness
        self._given_septum = mesh.septum
        self.left = _left_surface(mesh)
        self.mitral: Opening = max(openings_of(skin, self.left), key=lambda opening: opening.area)
        inside = np.unique(skin.facets[skin.on(self.left)])
        self.apex_vertex = inside[np.linalg.norm(skin.points[inside] - self.mitral.centre, axis=1).argmax()]
        self.axis = unit(self.mitral.centre - skin.points[self.apex_vertex])

    def _nearest_on(self, facets: np.ndarray) -> NearestPoints:
        triangles = self.skin.facets[facets]
        return NearestPoints(ClosedSurface(self.skin.points, triangles, np.zeros(len(triangles), dtype=int)))

    @cached_property
    def apex(self) -> np.ndarray:
        """The point of the epicardium that is nearest to the endocardium's apex, in mm."""
        inner = self.skin.points[[self.apex_vertex]]
        return (inner + self._nearest_on(self.skin.on("epi"))(inner)[1])[0]

    @cached_property
    def is_septal(self) -> np.ndarray:
        """For each facet: whether it is the right cavity's, and has the left cavity behind it."""
        skin = self.skin
        septal = np.zeros(len(skin.facets), dtype=bool)
        if skin.has("lv", "rv"):
            right = skin.on("rv")
            to_the_left = self._nearest_on(skin.on("lv"))(skin.points[skin.facets[right]].mean(axis=1))[1]
            septal[right] = (unit(to_the_left) * unit(skin.area_vectors[right])).sum(axis=1) < -0.5
        return septal

    @cached_property
    def septum(self) -> np.ndarray:
        """The unit vector from the axis to mid-septum.

        Without a right ventricle it is the mesh's own `septum`, or towards a boundary of that name, or else
        −x.
        """
        skin = self.skin
        if self.is_septal.any():
            facing = skin.area_vectors[self.is_septal].sum(axis=0)
        elif skin.has("septum") and not self._given_septum:
            areas = np.linalg.norm(skin.area_vectors[skin.on("septum")], axis=1)
            facing = areas @ (skin.points[skin.facets[skin.on("septum")]].mean(axis=1) - self.mitral.centre)
        else:
            facing = self._given_septum or (-1, 0, 0)
        return perpendicular(np.array([facing], dtype=float), self.axis[None])[0]

    @cached_property
    def rings(self) -> np.ndarray:
        """Shape (edges, 2): the vertices of the skin around every opening of the cavities."""
        return np.concatenate([opening.edges for opening in openings_of(self.skin, "endo")])

    def apicobasal(self, points: np.ndarray) -> np.ndarray:
        """a / (a + b), for the distances a to the apex and b to the base or the nearest ring."""
        if self.skin.has("base"):
            to_base = np.linalg.norm(self._nearest_on(self.skin.on("base"))(points)[1], axis=1)
        else:
            ends = self.skin.points[self.rings]
            along_edges = np.linspace(ends[:, 0], ends[:, 1], 10).reshape(-1, 3)
            to_base = point_tree(along_edges).query(points)[0]
        to_apex = np.linalg.norm(points - self.apex, axis=1)
        return to_apex / (to_apex + to_base)

    def rotational(self, points: np.ndarray) -> np.ndarray:
        """The angle about the long axis in radians, from mid-septum through the anterior wall."""
        arms = points - self.mitral.centre
        return np.arctan2(self.handedness * arms @ np.cross(self.axis, self.septum), arms @ self.septum)

    def _gaps(self, facets: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance to some facets, and the normal of the nearest. Infinite if there are none."""
        if not facets.any():
            return np.full(len(points), np.inf), np.zeros_like(points)
        nearest, vectors = self._nearest_on(facets)(points)
        return np.linalg.norm(vectors, axis=1), unit(self.skin.area_vectors[facets][nearest])

    def depth(self, points: np.ndarray) -> np.ndarray:
        """Like `transmural`, but 0 on either endocardium. So it stays low through the septum."""
        to_endo, _ = self._gaps(self.skin.on("endo"), points)
        to_epi, _ = self._gaps(self.skin.on("epi"), points)
        return to_endo / np.maximum(to_endo + to_epi, 1e-300)

    def coordinates(self, points: np.ndarray) -> Coordinates:
        """At points of the wall, of shape (points, 3) in mm."""
        skin = self.skin
        free_wall = skin.on("endo") & ~skin.on(self.left) & ~self.is_septal
        to_left, left_normal = self._gaps(skin.on(self.left), points)
        to_free, free_normal = self._gaps(free_wall, points)
        to_septal, septal_normal = self._gaps(self.is_septal, points)
        to_epi, epi_normal = self._gaps(skin.on("epi"), points)

        is_right = to_free < np.minimum(to_left, to_septal)
        in_septum = ~is_right & (to_septal < to_epi)
        to_inside = np.where(is_right, to_free, to_left)
        to_outside = np.where(in_septum, to_septal, to_epi)
        inner_normal = np.where(is_right[:, None], free_normal, left_normal)
        outer_normal = np.where(in_septum[:, None], septal_normal, epi_normal)
        depth = to_inside / np.maximum(to_inside + to_outside, 1e-300)
        outward = unit(depth[:, None] * outer_normal - (1 - depth[:, None]) * inner_normal)

        return Coordinates(self.apicobasal(points), depth, self.rotational(points), is_right, outward)

    def directions(self, coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Circumferential, longitudinal and radial unit vectors at the points of those coordinates."""
        return wall_axes(coordinates.outward, self.axis, self.handedness)
