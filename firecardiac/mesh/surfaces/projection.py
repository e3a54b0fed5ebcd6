"""Closest-point queries on a surface, and the fitting of a mesh's boundary to the surface it approximates."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from firecardiac.mesh import simplices
from firecardiac.mesh.meshdata import MeshData, quality
from firecardiac.mesh.search import point_tree
from firecardiac.mesh.surfaces.closed import ClosedSurface

# A three-point quadrature rule on a triangle, which is exact for quadratics.
_GAUSS = 1 / 6 + np.eye(3) / 2
# Stops a vertex from sliding along a nearly flat surface.
_REGULARISATION = 0.02
# The fraction of its original volume that every cell must keep.
_MIN_VOLUME_RATIO = 0.7


class NearestPoints:
    """A search structure for the nearest point on a triangulated surface."""

    def __init__(self, surface: ClosedSurface) -> None:
        self._corners = surface.points[surface.triangles]
        # Each triangle is sampled at seven interior points, since it may be larger than its neighbours.
        weights = np.vstack([np.full(3, 1 / 3), 0.05 + 0.85 * np.eye(3), 0.475 - 0.425 * np.eye(3)])
        self._samples_each = len(weights)
        self._tree = point_tree((weights @ self._corners).reshape(-1, 3))
        self._to_weights = np.linalg.pinv(self._corners[:, 1:] - self._corners[:, :1])

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest triangle to each point, and the vector from the point to that
        triangle, in mm.
        """
        candidates = self._tree.query(points, k=min(24, self._tree.n))[1].T // self._samples_each
        gaps = np.array([self._gaps(triangles, points) for triangles in candidates])
        best = np.linalg.norm(gaps, axis=2).argmin(axis=0), np.arange(len(points))
        return candidates[best], gaps[best]

    def _gaps(self, triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the vector from each point to its triangle. It is the shortest if the point lies over it."""
        corners = self._corners[triangles]
        along = np.einsum("pi,pij->pj", points - corners[:, 0], self._to_weights[triangles])
        weights = np.column_stack([1 - along.sum(axis=1), along]).clip(min=0)
        weights /= weights.sum(axis=1, keepdims=True)
        return np.einsum("pa,pai->pi", weights, corners) - points


def surface_interpolation(points: np.ndarray, triangles: np.ndarray, targets: np.ndarray) -> sparse.csr_array:
    """Return the matrix from values at a surface's points to those at its nearest places to `targets`."""
    surface = ClosedSurface(points, triangles, np.zeros(len(triangles), dtype=int))
    nearest, gaps = NearestPoints(surface)(targets)
    corners = points[triangles[nearest]]
    along = np.einsum(
        "pi,pij->pj", targets + gaps - corners[:, 0], np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    )
    weights = np.column_stack([1 - along.sum(axis=1), along])
    starts = 3 * np.arange(len(targets) + 1)
    return sparse.csr_array(
        (weights.ravel(), triangles[nearest].ravel(), starts), (len(targets), len(points))
    )


def fit_to_surface(mesh: MeshData, nearest: NearestPoints, least_quality: float = 0.0) -> MeshData:
    """Return the mesh with its boundary moved so that each facet lies on the surface on average.

    Facets whose vertices lie on a curved surface are chords, so they underestimate every cavity's volume. No
    cell's quality is reduced below `least_quality`.
    """
    start = _signed_volumes(mesh.points, mesh.cells)
    allowed = np.minimum(quality(mesh), least_quality)
    for _ in range(3):
        moves = _moves(mesh, nearest)
        while True:
            kept = _signed_volumes(mesh.points + moves, mesh.cells) / start
            squeezed = mesh.cells[
                (kept < _MIN_VOLUME_RATIO) | (quality(mesh.with_points(mesh.points + moves)) < allowed)
            ]
            if not moves[squeezed].any():
                break
            moves[squeezed] = 0
        mesh = replace(mesh, points=mesh.points + moves)
    return mesh


def _signed_volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) / 6


def _moves(mesh: MeshData, nearest: NearestPoints) -> np.ndarray:
    """Return each vertex's displacement m, which minimises Σ A (m · n − d)² over its facets.

    A is a facet's area, n its normal, and d its mean distance from the surface along n.
    """
    areas = np.linalg.norm(mesh.area_vectors, axis=1)
    normals = simplices.unit(mesh.area_vectors)
    samples = _GAUSS @ mesh.points[mesh.facets]
    gaps = nearest(samples.reshape(-1, 3))[1].reshape(samples.shape).mean(axis=1)
    projections = normals[:, :, None] * normals[:, None, :]
    matrices = np.zeros((len(mesh.points), 3, 3))
    pulls = np.zeros((len(mesh.points), 3, 1))
    for corner in mesh.facets.T:
        np.add.at(matrices, corner, areas[:, None, None] * (projections + _REGULARISATION * np.eye(3)))
        np.add.at(pulls, corner, areas[:, None, None] * projections @ gaps[:, :, None])
    matrices[~matrices.any(axis=(1, 2))] = np.eye(3)
    return np.linalg.solve(matrices, pulls)[:, :, 0]
