"""Ventricular coordinates, AHA segments and local wall directions.

They are computed from distances to the boundary. So they are defined at any point, however coarse the mesh,
and do not depend on the number of ranks.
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
# The basal segments in order of the rotational angle, in sectors of 60° from 0.
BASAL_ORDER = (2, 1, 6, 5, 4, 3)
# The apical segments in the same order, in sectors of 90° from −45°.
APICAL_ORDER = (14, 13, 16, 15)


@dataclass(frozen=True)
class Coordinates:
    """Ventricular coordinates, with a row for each point.

    Attributes:
        apicobasal: 0 at the epicardial apex, and 1 on the base or the valve rings.
        transmural: 0 on the endocardium, and 1 on the epicardium or the right side of the septum.
        rotational: The angle about the long axis in radians: 0 in mid-septum and π/2 in the anterior wall.
        is_right: True in the right ventricular free wall. The septum belongs to the left ventricle.
        outward: The transmural unit vector, of shape (points, 3).
    """

    apicobasal: np.ndarray
    transmural: np.ndarray
    rotational: np.ndarray
    is_right: np.ndarray
    outward: np.ndarray

    @property
    def segments(self) -> np.ndarray:
        """The American Heart Association segment of each point: 1 to 17, or 0 in the right ventricle."""
        turns = self.rotational / (2 * np.pi)
        basal = np.take(BASAL_ORDER, np.floor(6 * turns).astype(int), mode="wrap")
        apical = np.take(APICAL_ORDER, np.floor(4 * turns + 0.5).astype(int), mode="wrap")
        level = np.searchsorted(LEVELS, self.apicobasal)
        return np.where(self.is_right, 0, np.choose(level, [APEX_SEGMENT, apical, basal + 6, basal]))


def _left_surface(mesh: MeshData) -> str:
    return "lv" if mesh.has("lv") else "endo"


def has_ventricles(mesh: MeshData) -> bool:
    """Return whether the mesh is 3D and has an epicardium and a left cavity with an opening."""
    left = _left_surface(mesh)
    return mesh.dimension == 3 and mesh.has("epi", left) and bool(openings_of(mesh.skin, left))


class Ventricles:
    """The landmarks and ventricular coordinates of a mesh of one or two ventricles.

    Args:
        mesh: A 3D mesh with the boundaries epi, and either endo or both lv and rv.

    Attributes:
        skin: The boundary mesh.
        left: The name of the left ventricle's endocardium, "lv" or "endo".
        mitral: The mitral opening, which is taken to be the left cavity's largest.
        apex_vertex: The endocardial apex, which is the left endocardium's farthest vertex from the mitral
            centre, as an index into `skin.points`.
        axis: The unit long axis, from the endocardial apex to the mitral centre.
        handedness: 1, or −1 if the mesh is a mirror image of the body.

    Raises:
        InputError: If the mesh lacks those boundaries, or its left cavity has no opening.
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
        """The epicardial apex in mm, which is the point of the epicardium nearest to the endocardial apex."""
        inner = self.skin.points[[self.apex_vertex]]
        return (inner + self._nearest_on(self.skin.on("epi"))(inner)[1])[0]

    @cached_property
    def is_septal(self) -> np.ndarray:
        """A Boolean mask of the facets of `skin` that form the right ventricular side of the septum."""
        skin = self.skin
        septal = np.zeros(len(skin.facets), dtype=bool)
        if skin.has("lv", "rv"):
            right = skin.on("rv")
            to_the_left = self._nearest_on(skin.on("lv"))(skin.points[skin.facets[right]].mean(axis=1))[1]
            septal[right] = (unit(to_the_left) * unit(skin.area_vectors[right])).sum(axis=1) < -0.5
        return septal

    @cached_property
    def septum(self) -> np.ndarray:
        """The unit vector from the long axis to mid-septum.

        Without a right ventricle it follows `mesh.septum`, or else points to a boundary named septum, or else
        points towards −x.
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
        """The edges around every opening of the cavities, as indices into `skin.points`, (edges, 2)."""
        return np.concatenate([opening.edges for opening in openings_of(self.skin, "endo")])

    def apicobasal(self, points: np.ndarray) -> np.ndarray:
        """Return the apicobasal coordinate a / (a + b) of points in mm, of shape (points, 3).

        a is the distance to the apex, and b is the distance to the base or else to the nearest valve ring.
        """
        if self.skin.has("base"):
            to_base = np.linalg.norm(self._nearest_on(self.skin.on("base"))(points)[1], axis=1)
        else:
            ends = self.skin.points[self.rings]
            along_edges = np.linspace(ends[:, 0], ends[:, 1], 10).reshape(-1, 3)
            to_base = point_tree(along_edges).query(points)[0]
        to_apex = np.linalg.norm(points - self.apex, axis=1)
        return to_apex / (to_apex + to_base)

    def rotational(self, points: np.ndarray) -> np.ndarray:
        """Return each point's angle about the long axis in radians, from mid-septum towards anterior."""
        arms = points - self.mitral.centre
        return np.arctan2(self.handedness * arms @ np.cross(self.axis, self.septum), arms @ self.septum)

    def _gaps(self, facets: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance to some facets, infinite if there are none, and the nearest one's normal."""
        if not facets.any():
            return np.full(len(points), np.inf), np.zeros_like(points)
        nearest, vectors = self._nearest_on(facets)(points)
        return np.linalg.norm(vectors, axis=1), unit(self.skin.area_vectors[facets][nearest])

    def depth(self, points: np.ndarray) -> np.ndarray:
        """Return each point's relative depth, from 0 on either endocardium to 1 on the epicardium.

        Unlike the transmural coordinate, it stays low throughout the septum.
        """
        to_endo, _ = self._gaps(self.skin.on("endo"), points)
        to_epi, _ = self._gaps(self.skin.on("epi"), points)
        return to_endo / np.maximum(to_endo + to_epi, 1e-300)

    def coordinates(self, points: np.ndarray) -> Coordinates:
        """Return the ventricular coordinates of points in the wall, given in mm with shape (points, 3)."""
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
        """Return the circumferential, longitudinal and radial unit vectors, each of shape (points, 3)."""
        return wall_axes(coordinates.outward, self.axis, self.handedness)
