"""Fibre and sheet direction fields: uniform, analytic, read from a file or rule-based."""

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
    """A fibre and sheet field in the reference configuration, which can be evaluated at any point."""

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """Return the orthonormal fibre and sheet vectors at some points, each of shape (points, d).

        Args:
            cells: The index in the MeshData of the cell that contains each point, of shape (points,).
            points: The coordinates in mm, of shape (points, d).
        """


def perpendicular(vectors: np.ndarray, to: np.ndarray) -> np.ndarray:
    """Return the normalised component of each vector that is perpendicular to the unit vector `to`.

    Where that component vanishes, an arbitrary perpendicular direction is returned.
    """
    across = unit(vectors) - (unit(vectors) * to).sum(axis=1, keepdims=True) * to
    lost = np.linalg.norm(across, axis=1) < 1e-8
    spare = np.eye(to.shape[1])[np.abs(to[lost]).argmin(axis=1)]
    across[lost] = spare - (spare * to[lost]).sum(axis=1, keepdims=True) * to[lost]
    return unit(across)


def _leading_signs(vectors: np.ndarray) -> np.ndarray:
    """Return the sign of each unit vector's first component that exceeds a file's rounding error."""
    first = (np.abs(vectors) > 1e-5).argmax(axis=-1)
    return np.where(np.take_along_axis(vectors, first[..., None], axis=-1)[..., 0] < 0, -1.0, 1.0)


def orthonormal(fibre: np.ndarray, sheet: np.ndarray | None = None) -> Directions:
    """Orthonormalise fibre and sheet vectors of shape (points, d), keeping the fibre's direction.

    A zero fibre becomes the x axis. A sheet that is missing, or parallel to its fibre, becomes an arbitrary
    perpendicular vector.
    """
    fibre = unit(fibre)
    fibre[~fibre.any(axis=1), 0] = 1.0
    return fibre, perpendicular(np.zeros_like(fibre) if sheet is None else sheet, fibre)


@dataclass(frozen=True)
class UniformFibres:
    """A fibre field with the same directions everywhere.

    Attributes:
        fibre: The fibre direction. It need not have unit length.
        sheet: The sheet direction. It need not have unit length or be perpendicular to the fibre. By default
            it is an arbitrary perpendicular direction.
    """

    fibre: Sequence[float]
    sheet: Sequence[float] | None = None

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """Return the orthonormalised fibre and sheet, repeated for each point, each of shape (points, d)."""
        sheet = np.zeros(len(self.fibre)) if self.sheet is None else self.sheet
        repeats = (len(points), 1)
        fibres = np.tile(np.asarray(self.fibre, dtype=float), repeats)
        sheets = np.tile(np.asarray(sheet, dtype=float), repeats)
        return orthonormal(fibres, sheets)


@dataclass(frozen=True)
class AnalyticFibres:
    """A fibre field given by a function of position.

    Attributes:
        function: Maps points in mm, of shape (points, d), to fibre and sheet vectors of the same shape.
    """

    function: Callable[[np.ndarray], Directions]

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """Return the function's fibre and sheet vectors at the points, orthonormalised."""
        return orthonormal(*self.function(points))


def cell_frames(mesh: MeshData, fibres: Fibres | None, cells: np.ndarray) -> np.ndarray:
    """Return the local frame at the centroid of each of `cells`, of shape (cells, d, d).

    The rows are the fibre, the sheet and, in 3D, the sheet normal. With no `fibres`, they run along x.
    """
    field = fibres or UniformFibres(np.eye(mesh.dimension)[0].tolist())

    def frames_of(part: np.ndarray) -> np.ndarray:
        axes = field.directions(part, mesh.centroids[part])
        return np.stack([*axes, np.cross(*axes)] if mesh.dimension == 3 else axes, axis=1)

    return in_chunks(frames_of, cells)


def along_axes(frames: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the tensors with the given principal values and axes, of shape (frames, d, d).

        T = Σ_k values_k a_k ⊗ a_k

    The axes a_k are the rows of each frame, and `values` has shape (frames, d).
    """
    return frames.transpose(0, 2, 1) @ (values[:, :, None] * frames)


def at_points(mesh: MeshData, vertex_values: np.ndarray, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Interpolate vertex values linearly to points that lie in the given cells."""
    vertices = mesh.cells[cells]
    return np.einsum("pa,pa...->p...", barycentric(mesh.points[vertices], points), vertex_values[vertices])


class StoredFibres:
    """A fibre field given by vectors at the vertices or in the cells, of any length and either sign.

    A fibre that is zero or NaN is replaced by the nearest valid fibre and its sheet.

    Args:
        mesh: The mesh on which the vectors are given.
        fibre: The fibre vectors, of shape (vertices or cells, d).
        sheet: The sheet vectors, of the same shape, or None for arbitrary perpendicular sheets.
        at_vertices: Whether the rows belong to vertices rather than to cells.
        keep_signs: Whether to interpolate vertex vectors without aligning their signs first, so that they can
            turn by more than 90° within a cell.

    Attributes:
        vectors: The repaired unit fibres and sheets, of shape (2, vertices or cells, d).
        repaired: The number of fibres that were replaced.

    Raises:
        InputError: If every fibre is zero or NaN.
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
        """Return each cell's vectors, or the linear interpolant of its vertices', orthonormalised."""
        if not self._at_vertices:
            return orthonormal(*self.vectors[:, cells])
        vertices = self._mesh.cells[cells]
        weights = barycentric(self._mesh.points[vertices], points)
        corners = self.vectors[:, vertices]  # (fibre or sheet, points, corners, dimension)
        if self._keeps_signs:
            return orthonormal(*np.einsum("pa,kpai->kpi", weights, corners))
        # f and −f are the same fibre, so each vertex's sign is aligned with the cell's first vertex.
        alignment = (corners * corners[:, :, :1]).sum(axis=-1)
        # At exactly 90° either sign aligns, and the result must not depend on the file's signs.
        leading = _leading_signs(corners)
        signs = np.where(np.abs(alignment) > 1e-9, np.sign(alignment), leading * leading[:, :, :1])
        return orthonormal(*np.einsum("kpa,kpai->kpi", signs * weights, corners))


def wall_axes(
    outward: np.ndarray, axis: np.ndarray, handedness: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the circumferential, longitudinal and transmural unit vectors, each of shape (points, 3).

        e_c = handedness e_l × e_t

    e_t is parallel to `outward`, and e_l is the component of the long `axis` perpendicular to e_t. The
    `handedness` is −1 for a mirrored mesh.
    """
    transmural, longitudinal = orthonormal(outward, np.broadcast_to(axis, outward.shape))
    return handedness * np.cross(longitudinal, transmural), longitudinal, transmural


def edge_corners(dimension: int) -> tuple[np.ndarray, ...]:
    """Return the local indices of the first and of the second vertex of each edge of a cell."""
    return np.triu_indices(dimension + 1, 1)


@dataclass(frozen=True, eq=False)
class RuleFibres:
    """A rule-based fibre field, whose helix angle α and sheet angle β are linear in the transmural depth.

        f = cos α e_c + sin α e_l,    s = cos β e_t + sin β f × e_t

    The longitudinal direction e_l points to the base, and the circumferential direction e_c runs
    anticlockwise as seen from the base, so a positive α is a right-handed helix. The transmural direction e_t
    points outward. In 2D, α is measured from the x axis.

    Attributes:
        mesh: The mesh on which the vertex arrays are given.
        depth: The transmural depth at each vertex: 0 on the endocardium and 1 on the epicardium.
        outward: The gradient of the depth, of shape (vertices, d).
        axis: The long axis, from apex to base.
        angles: The helix angle α on the endocardium and on the epicardium, in degrees.
        sheet_angles: The sheet angle β on the endocardium and on the epicardium, in degrees.
        bulges: For a quadratic depth, its excess over the linear interpolant at each edge's midpoint, of
            shape (cells, edges).
        baseward: An apicobasal direction field of shape (vertices, 3), which replaces `axis`.
        rv_angles: The helix angles of the right ventricular free wall, in degrees.
        rv_share: The weight of `rv_angles` in α at each vertex, from 0 to 1.
    """

    mesh: MeshData
    depth: np.ndarray
    outward: np.ndarray
    axis: np.ndarray
    angles: Sequence[float] = (60.0, -60.0)
    sheet_angles: Sequence[float] = (0.0, 0.0)
    bulges: np.ndarray | None = None
    baseward: np.ndarray | None = None
    rv_angles: Sequence[float] | None = None
    rv_share: np.ndarray | None = None

    def axes_at(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return e_c, e_l and e_t, as `wall_axes` does, at points that lie in the given cells."""
        axis = self.axis if self.baseward is None else at_points(self.mesh, self.baseward, cells, points)
        return wall_axes(at_points(self.mesh, self.outward, cells, points), axis, self.mesh.handedness)

    def depth_at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the transmural depth, from 0 to 1, at points that lie in the given cells."""
        vertices = self.mesh.cells[cells]
        weights = barycentric(self.mesh.points[vertices], points)
        depth = (weights * self.depth[vertices]).sum(axis=1)
        if self.bulges is not None:
            first, second = edge_corners(self.mesh.dimension)
            depth += 4 * (weights[:, first] * weights[:, second] * self.bulges[cells]).sum(axis=1)
        return depth.clip(0, 1)

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """Return the fibre f and the sheet s at points that lie in the given cells."""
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
        """Return the helix angle in degrees of any fibres, one for each cell, in this wall's local axes."""
        around, along = np.eye(2)
        if self.mesh.dimension == 3:
            around, along, _ = self.axes_at(np.arange(len(fibre)), self.mesh.centroids)
        angles = np.degrees(np.arctan2((fibre * along).sum(axis=1), (fibre * around).sum(axis=1)))
        # f and −f are the same fibre, so the angle is folded into [−90, 90).
        return (angles + 90) % 180 - 90


def _angle_at(depth: np.ndarray, degrees: Sequence[float]) -> np.ndarray:
    """Interpolate an (endocardial, epicardial) pair of angles linearly in the depth, in radians."""
    inner, outer = degrees
    return np.radians(inner + (outer - inner) * depth)
