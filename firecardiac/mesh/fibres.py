"""Fibre and sheet directions, as functions of position."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.search import point_tree
from firecardiac.mesh.simplices import barycentric, in_chunks, unit

Directions = tuple[np.ndarray, np.ndarray]


class Fibres(Protocol):
    """A field of directions in the undeformed tissue, which each physics samples where it needs them."""

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """Orthonormal fibre and sheet vectors at points that lie in the given cells of the MeshData.

        `cells` has shape (points,). `points`, in mm, and both results have shape (points, dimension).
        """


def perpendicular(vectors: np.ndarray, to: np.ndarray) -> np.ndarray:
    """The unit part of each vector across the unit vector `to`; any such direction where it has none."""
    across = unit(vectors) - (unit(vectors) * to).sum(axis=1, keepdims=True) * to
    lost = np.linalg.norm(across, axis=1) < 1e-8
    spare = np.eye(to.shape[1])[np.abs(to[lost]).argmin(axis=1)]
    across[lost] = spare - (spare * to[lost]).sum(axis=1, keepdims=True) * to[lost]
    return unit(across)


def _leading_signs(vectors: np.ndarray) -> np.ndarray:
    """The sign of each unit vector's first component that is more than a file's rounding."""
    first = (np.abs(vectors) > 1e-5).argmax(axis=-1)
    return np.where(np.take_along_axis(vectors, first[..., None], axis=-1)[..., 0] < 0, -1.0, 1.0)


def orthonormal(fibre: np.ndarray, sheet: np.ndarray | None = None) -> Directions:
    """Unit fibres, and unit sheets across them, in shape (points, dimension).

    A zero fibre becomes the x axis. A sheet that is missing, or along its fibre, becomes some perpendicular.
    """
    fibre = unit(fibre)
    fibre[~fibre.any(axis=1), 0] = 1.0
    return fibre, perpendicular(np.zeros_like(fibre) if sheet is None else sheet, fibre)


@dataclass(frozen=True)
class UniformFibres:
    """The same directions everywhere. They need not be of unit length, nor at a right angle."""

    fibre: Sequence[float]
    sheet: Sequence[float] | None = None

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """The one pair, made orthonormal and repeated for each point."""
        sheet = np.zeros(len(self.fibre)) if self.sheet is None else self.sheet
        repeats = (len(points), 1)
        fibres = np.tile(np.asarray(self.fibre, dtype=float), repeats)
        sheets = np.tile(np.asarray(sheet, dtype=float), repeats)
        return orthonormal(fibres, sheets)


@dataclass(frozen=True)
class AnalyticFibres:
    """`function` maps an array of points to their fibre and sheet vectors."""

    function: Callable[[np.ndarray], Directions]

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """The function's vectors at the points, made orthonormal."""
        return orthonormal(*self.function(points))


def cell_frames(mesh: MeshData, fibres: Fibres | None, cells: np.ndarray) -> np.ndarray:
    """Shape (cells, d, d): the fibre, the sheet and in 3D the normal at each centre. None means along x."""
    field = fibres or UniformFibres(np.eye(mesh.dimension)[0].tolist())

    def frames_of(part: np.ndarray) -> np.ndarray:
        axes = field.directions(part, mesh.centroids[part])
        return np.stack([*axes, np.cross(*axes)] if mesh.dimension == 3 else axes, axis=1)

    return in_chunks(frames_of, cells)


def along_axes(frames: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Σ_k values_k a_k ⊗ a_k, for the axes a_k in each frame's rows. `values` has shape (frames, d)."""
    return frames.transpose(0, 2, 1) @ (values[:, :, None] * frames)


def at_points(mesh: MeshData, vertex_values: np.ndarray, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Values at the vertices, interpolated linearly to points that lie in the given cells."""
    vertices = mesh.cells[cells]
    return np.einsum("pa,pa...->p...", barycentric(mesh.points[vertices], points), vertex_values[vertices])


class StoredFibres:
    """Vectors given at the vertices or in the cells, of any length and either sign.

    Where a fibre is zero or NaN, the nearest sound one and its sheet are used. `repaired` counts these.
    `vectors` has the fibres and then the sheets, repaired and of unit length. With `keep_signs`, vectors at
    the vertices are interpolated as they are, so that they can turn by more than 90° within a cell.
    """

    def __init__(
        self,
        mesh: MeshData,
        fibre: np.ndarray,
        sheet: np.ndarray | None,
        at_vertices: bool,
        keep_signs: bool = False,
    ) -> None:
        self._mesh = mesh
        self._at_vertices = at_vertices
        self._keeps_signs = keep_signs
        if sheet is None:
            sheet = np.zeros_like(fibre)
        vectors = np.nan_to_num([fibre, sheet], posinf=0, neginf=0)
        valid = np.isfinite(fibre).all(axis=1) & vectors[0].any(axis=1)
        places = mesh.points if at_vertices else mesh.centroids
        if not valid.any():
            raise InputError("every fibre vector is zero or NaN.")
        self.repaired = np.count_nonzero(~valid)
        if self.repaired:
            nearest = point_tree(places[valid]).query(places[~valid])[1]
            vectors[:, ~valid] = vectors[:, valid][:, nearest]
        self.vectors = unit(vectors)

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """Each cell's own vectors, or those of its vertices interpolated linearly; made orthonormal."""
        if not self._at_vertices:
            return orthonormal(*self.vectors[:, cells])
        vertices = self._mesh.cells[cells]
        weights = barycentric(self._mesh.points[vertices], points)
        corners = self.vectors[:, vertices]  # (fibre or sheet, points, corners, dimension)
        if self._keeps_signs:
            return orthonormal(*np.einsum("pa,kpai->kpi", weights, corners))
        # f and −f are the same fibre, so each corner is first turned to agree with the cell's first.
        alignment = (corners * corners[:, :, :1]).sum(axis=-1)
        # At a right angle either sign agrees, and the file's own must not decide.
        leading = _leading_signs(corners)
        signs = np.where(np.abs(alignment) > 1e-9, np.sign(alignment), leading * leading[:, :, :1])
        return orthonormal(*np.einsum("kpa,kpai->kpi", signs * weights, corners))


def wall_axes(
    outward: np.ndarray, axis: np.ndarray, handedness: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Circumferential, longitudinal and transmural unit vectors, each of shape (points, 3).

    e_t lies along `outward`, e_l is the part of the long `axis` across that, and e_c = e_l × e_t, or its
    opposite if the `handedness` is −1.
    """
    transmural, longitudinal = orthonormal(outward, np.broadcast_to(axis, outward.shape))
    return handedness * np.cross(longitudinal, transmural), longitudinal, transmural


def edge_corners(dimension: int) -> tuple[np.ndarray, ...]:
    """The first and the second corner of each of a cell's edges."""
    return np.triu_indices(dimension + 1, 1)


@dataclass(frozen=True, eq=False)
class RuleFibres:
    """Fibres that turn through the wall: f = cos α e_c + sin α e_l, with α linear in `depth`.

    `depth` is 0 on the endocardium and 1 on the epicardium, and `outward` is its gradient, both by vertex.
    e_l points to the base along `axis`, and e_c runs anticlockwise seen from there, so a positive α is a
    right-handed helix. Sheets point outward, turned about the fibre by the sheet angle.
    Both pairs of angles are in degrees, endocardium first. In 2D, α is measured from the x axis.
    """

    mesh: MeshData
    depth: np.ndarray
    outward: np.ndarray
    axis: np.ndarray
    angles: Sequence[float] = (60.0, -60.0)
    sheet_angles: Sequence[float] = (0.0, 0.0)
    # Shape (cells, edges): by how much a quadratic depth exceeds the linear one in the middle of each edge.
    bulges: np.ndarray | None = None
    # Shape (vertices, 3): the way to the base within the wall, in place of `axis`.
    baseward: np.ndarray | None = None
    # The helix angles of the right ventricle's free wall, and by vertex the part that they have in α.
    rv_angles: Sequence[float] | None = None
    rv_share: np.ndarray | None = None

    def axes_at(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `wall_axes` at points that lie in the given cells."""
        axis = self.axis if self.baseward is None else at_points(self.mesh, self.baseward, cells, points)
        return wall_axes(at_points(self.mesh, self.outward, cells, points), axis, self.mesh.handedness)

    def depth_at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """From 0 on the endocardium to 1 on the epicardium, at points that lie in the given cells."""
        vertices = self.mesh.cells[cells]
        weights = barycentric(self.mesh.points[vertices], points)
        depth = (weights * self.depth[vertices]).sum(axis=1)
        if self.bulges is not None:
            first, second = edge_corners(self.mesh.dimension)
            depth += 4 * (weights[:, first] * weights[:, second] * self.bulges[cells]).sum(axis=1)
        return depth.clip(0, 1)

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """f, and s = cos β e_t + sin β f × e_t for the sheet angle β, at each point's depth."""
        depth = self.depth_at(cells, points)[:, None]
        helix = _angle_at(depth, self.angles)
        if self.rv_angles is not None and self.rv_share is not None:
            share = at_points(self.mesh, self.rv_share, cells, points)[:, None]
            helix += share * (_angle_at(depth, self.rv_angles) - helix)
        tilt = _angle_at(depth, self.sheet_angles)
        if self.mesh.dimension == 2:
            return orthonormal(np.hstack([np.cos(helix), np.sin(helix)]))
        around, along, outward = self.axes_at(cells, points)
        fibre = np.cos(helix) * around + np.sin(helix) * along
        return fibre, np.cos(tilt) * outward + np.sin(tilt) * self.mesh.handedness * np.cross(fibre, outward)

    def helix_angles(self, fibre: np.ndarray) -> np.ndarray:
        """In degrees, the angle α of any fibres given in each cell, by this wall's axes."""
        around, along = np.eye(2)
        if self.mesh.dimension == 3:
            around, along, _ = self.axes_at(np.arange(len(fibre)), self.mesh.centroids)
        angles = np.degrees(np.arctan2((fibre * along).sum(axis=1), (fibre * around).sum(axis=1)))
        # f and −f are the same fibre, so the angle is folded into [−90, 90).
        return (angles + 90) % 180 - 90


def _angle_at(depth: np.ndarray, degrees: Sequence[float]) -> np.ndarray:
    """In radians, an angle that runs linearly from the endocardium's to the epicardium's."""
    inner, outer = degrees
    return np.radians(inner + (outer - inner) * depth)
