"""Measurements of a beat's motion: tracked material points, and moving surfaces."""

from itertools import combinations

import numpy as np

from firecardiac.adjoint.trajectory import Trajectory
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.fit import MeasurementSection
from firecardiac.core.autodiff import Number, value_of
from firecardiac.errors import InputError, located
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.simplices import area_vectors, unit
from firecardiac.mesh.surfaces.closed import ClosedSurface
from firecardiac.mesh.surfaces.projection import NearestPoints
from firecardiac.workflows.fitting.measurements import Measurement, in_the_run
from firecardiac.workflows.fitting.motion_files import Frames, read_frames
from firecardiac.workflows.fitting.placement import (
    ADVICE,
    REGISTRATION_ERROR,
    check_near,
    check_spread,
    distances_from,
)

# Tracked points are in the wall itself, so they may miss it by less than a surface may.
_TRACKING_ERROR = REGISTRATION_ERROR / 2
# The range of a measured surface's size, relative to that of the mesh's boundary.
_PLAUSIBLE_SIZES = (0.7, 1.5)


def _frames(section: MeasurementSection, case: Case, mesh: MeshData) -> tuple[Frames, np.ndarray, np.ndarray]:
    frames = read_frames(section, mesh.dimension)
    with located(section.file):
        rows, times = in_the_run(frames.times, section, case)
        if len(rows) < 2:
            raise InputError("needs at least two frames, since motion is measured from the first.")
    return frames, rows, times


def _rigid_modes(points: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of each frame's rigid motions, of shape (frames, values, modes)."""
    axes = np.eye(points.shape[1])
    turns = [
        np.outer(points[:, i], axes[j]) - np.outer(points[:, j], axes[i])
        for i, j in combinations(range(len(axes)), 2)
    ]
    modes = np.reshape([*(np.broadcast_to(axis, points.shape) for axis in axes), *turns], (-1, points.size)).T
    if is_known.sum(axis=1).min() <= modes.shape[1]:
        raise InputError("ignore_rigid_motion: leaves nothing to fit with so few points. Remove it.")
    return np.linalg.qr(is_known[:, :, None] * modes)[0]


class TrackedPoints(Measurement):
    """The displacements of material points since the first frame.

    With `ignore_rigid_motion`, the translation and small rotation that best match the model to each frame are
    added to the model's. Breathing, registration and the poorly known supports then do not bias the tissue's
    values.
    """

    title = "tracked points"
    unit = "mm"
    points: np.ndarray

    def __init__(self, section: MeasurementSection, case: Case, mesh: MeshData) -> None:
        frames, rows, times = _frames(section, case, mesh)
        with located(section.file):
            if len({len(own) for own in frames.points}) > 1:
                raise InputError('its frames have different numbers of points. Use type = "surface".')
            positions = np.array(frames.points)[rows]
            self.points = positions[0] if frames.reference is None else frames.reference
            if not np.isfinite([self.points, positions[0]]).all():
                raise InputError("every point needs a position in the first frame.")
            check_near(distances_from(mesh, self.points), mesh, "its points miss the mesh", _TRACKING_ERROR)
            check_spread(self.points, mesh, 0.02)
        self._all_times = times
        self.times = times[1:]
        self.measured = (positions[1:] - positions[0]).reshape(len(self.times), -1)
        self._rigid = (
            _rigid_modes(self.points, np.isfinite(self.measured)) if section.ignore_rigid_motion else None
        )
        self.deviation = section.deviation or 1.0

    def modelled(self, results: Trajectory, points: Number = None) -> Number:
        """Return each point's displacement since the first frame, in mm."""
        positions = results.at(self._all_times, points)
        moved = (positions[1:] - positions[0]).reshape(self.measured.shape)
        if self._rigid is None:
            return moved
        shares = np.einsum("tv,tvm->tm", np.nan_to_num(self.measured) - moved, self._rigid)
        return moved + np.einsum("tm,tvm->tv", shares, self._rigid)


class MovingSurface(Measurement):
    """The signed distance from points of a boundary to a measured surface, less that in the first frame.

    It sees only motion along the normal, so the surface's vertices need not follow the tissue. Taking away
    the first distance removes the difference between the mesh and the surface that it was made from.
    """

    unit = "mm"
    points: np.ndarray

    def __init__(self, section: MeasurementSection, case: Case, mesh: MeshData) -> None:
        frames, rows, times = _frames(section, case, mesh)
        on = section.on or ("lv" if mesh.has("lv") else "endo")
        self.title = f"distance of {on} from its surfaces"
        with located("on"):
            self.points = mesh.points[mesh.facets[mesh.on(on)]].mean(axis=1)
        with located(section.file):
            if frames.triangles is None or mesh.dimension != 3:
                raise InputError(
                    'holds no triangles. Give them as the array "triangles", or use type = "points".'
                )
            surfaces = [(frames.points[row], frames.triangles[row]) for row in rows]
            if not all(np.isfinite(points[triangles]).all() for points, triangles in surfaces):
                raise InputError("has a vertex that is not a number.")
            self._nearest = [
                NearestPoints(ClosedSurface(*own, np.zeros(len(own[1]), dtype=int))) for own in surfaces
            ]
            self._normals = [unit(area_vectors(points[triangles])) for points, triangles in surfaces]
            size = np.linalg.norm(np.ptp(surfaces[0][0][np.unique(surfaces[0][1])], axis=0))
            own_size = np.linalg.norm(np.ptp(self.points, axis=0))
            if size < _PLAUSIBLE_SIZES[0] * own_size or size > 2 * _PLAUSIBLE_SIZES[1] * own_size:
                raise InputError(
                    f"is {size:.3g} mm across, and the boundary {on} is {own_size:.3g} mm. {ADVICE}"
                )
            distances = np.linalg.norm(self._nearest[0](self.points)[1], axis=1)
            check_near(distances, mesh, f"the boundary {on} misses its first frame")
        self._all_times = times
        self.times = times[1:]
        self.measured = np.zeros((len(self.times), len(self.points)))
        self.deviation = section.deviation or 1.0

    def modelled(self, results: Trajectory, points: Number = None) -> Number:
        """Return each point's distance along the normal of the nearest triangle, in mm."""
        positions = results.at(self._all_times, points)
        places = value_of(positions)
        normals, feet = [], []
        for nearest, own, place in zip(self._nearest, self._normals, places):
            triangles, gaps = nearest(place)
            normals.append(own[triangles])
            feet.append(place + gaps)
        # A file's triangles may face either way, so each normal follows its point's in the frame before.
        for earlier, later in zip(normals, normals[1:]):
            later *= np.where((earlier * later).sum(axis=1, keepdims=True) < 0, -1, 1)
        distances = np.sum((positions - np.array(feet)) * np.array(normals), axis=2)
        return distances[1:] - distances[0]
