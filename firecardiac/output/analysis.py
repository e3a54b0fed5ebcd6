"""Measurements on a run's results. Points are in the undeformed tissue."""

from collections.abc import Sequence

import numpy as np

from firecardiac.anatomy.landmarks import locate, long_axis
from firecardiac.errors import InputError
from firecardiac.mesh.simplices import area_vectors, signed_volumes
from firecardiac.mesh.subdivision import Subdivision
from firecardiac.output.results import Results

Point = Sequence[float]


def sample(results: Results, field: str, points: Sequence[Point], frame: int = -1) -> np.ndarray:
    """Evaluate a field at points. A nodal field is interpolated linearly, and a cell field is not.

    Args:
        results: The run.
        field: The name of the field.
        points: The points in the undeformed tissue, in mm.
        frame: The index of the frame. The default is the last.

    Returns:
        An array of shape (points,) for a scalar, (points, d) for a vector or (points, d, d) for a tensor.
    """
    mesh = results.mesh
    values = results.field(field, frame)
    located = [locate(mesh, point) for point in points]
    if results.in_cells(field):
        return values[[cell for cell, _ in located]]
    divisions = 1
    if results.is_fine(field):
        children = len(results.fine_cells) / len(mesh.cells)
        divisions = round(children ** (1 / mesh.dimension))
    fine = Subdivision(mesh, divisions)
    samples = []
    for cell, coarse_weights in located:
        nodes, weights = fine.around(cell, coarse_weights)
        # A node of no weight may hold NaN, as the activation time does ahead of the wavefront.
        used = weights > 0
        samples.append(np.tensordot(weights[used], values[nodes[used]], 1))
    return np.array(samples)


def line_profile(
    results: Results, field: str, start: Point, end: Point, time: float | None = None, count: int = 200
) -> tuple[np.ndarray, np.ndarray]:
    """Sample a field at evenly spaced points along a straight line.

    Args:
        results: The run.
        field: The name of the field.
        start: The first point in the undeformed tissue, in mm.
        end: The last point, in mm.
        time: A time in ms, whose nearest frame is used. The default is the last frame.
        count: The number of points.

    Returns:
        The distance of each point from `start` in mm, and the field's values as from `sample`.
    """
    points = np.linspace(start, end, count)
    frame = -1 if time is None else results.frame_at(time)
    return np.linalg.norm(points - points[0], axis=1), sample(results, field, points.tolist(), frame)


def conduction_velocity(results: Results, start: Point, end: Point) -> float:
    """Measure the conduction velocity of the first wavefront between two points.

    It is the inverse slope of a straight line fitted to the activation times, so the wavefront should travel
    along the segment.

    Args:
        results: The run.
        start: The first point in the undeformed tissue, in mm.
        end: The last point, in mm.

    Returns:
        The velocity in mm/ms, or NaN if part of the segment has not been activated.
    """
    distances, times = line_profile(results, "activation_time", start, end, count=50)
    return float(1 / np.polyfit(distances, times, 1)[0]) if np.isfinite(times).all() else np.nan


def activations_after(results: Results, time: float, threshold: float = 0.5) -> np.ndarray:
    """Count the activations of each node of the fine mesh after a given time.

    Only the stored frames are examined, so an activation that begins and ends between two is missed.

    Args:
        results: The run.
        time: The time in ms from which to count.
        threshold: The value that v has to rise past.

    Returns:
        The counts, with shape (fine nodes,).
    """
    counts = np.zeros(len(results.fine_points), dtype=int)
    before = None
    for frame in np.flatnonzero(results.times >= time):
        is_above = results.field("v", int(frame)) > threshold
        if before is not None:
            counts += is_above & ~before
        before = is_above
    return counts


def _shapes(results: Results) -> list[np.ndarray]:
    """Return a ventricle's deformed vertices in each frame."""
    if not results.mesh.has("endo", "epi", "base") or results.mesh.dimension != 3:
        raise InputError(
            f"{results.path}: this measure needs a ventricle with boundaries endo, epi and base."
        )
    return [results.mesh.points + results.field("displacement", frame) for frame in range(len(results.times))]


def wall_thickening(results: Results) -> np.ndarray:
    """Return a ventricle's relative wall thickening h / h₀ − 1 in each frame, with shape (frames,).

    The mean thickness h is the wall's volume over the mean of its endocardial and epicardial areas, and h₀ is
    its value in the first frame.

    Raises:
        InputError: Unless the mesh is 3D, with the boundaries endo, epi and base.
    """
    mesh = results.mesh
    shapes = _shapes(results)
    sides = mesh.facets[mesh.on(["endo", "epi"])]

    def volume_over_area(points: np.ndarray) -> float:
        volume = signed_volumes(points[mesh.cells]).sum()
        area = np.linalg.norm(area_vectors(points[sides]), axis=1).sum()
        return volume / area

    thickness = np.array([volume_over_area(points) for points in shapes])
    return thickness / thickness[0] - 1


def torsion(results: Results) -> np.ndarray:
    """Return a ventricle's twist in degrees in each frame, with shape (frames,).

    The twist is the rotation of the apical third about the long axis, relative to the basal third. It is
    positive when anticlockwise as seen from the apex, as in a healthy systole.

    Raises:
        InputError: Unless the mesh is 3D, with the boundaries endo, epi and base.
    """
    mesh = results.mesh
    shapes = _shapes(results)
    axis = long_axis(mesh)
    heights = mesh.points @ axis
    thirds = (3 * (heights - heights.min()) / np.ptp(heights)).astype(int).clip(max=2)

    def centred(points: np.ndarray, third: int) -> np.ndarray:
        chosen = points[thirds == third]
        return chosen - chosen.mean(axis=0)

    def turn(moved: np.ndarray, third: int) -> float:
        """Return the rotation about the long axis that fits one third's motion best by least squares."""
        before = centred(mesh.points, third)
        after = centred(moved, third)
        sine = np.cross(before, after).sum(axis=0) @ axis
        cosine = (before * after).sum() - (before @ axis) @ (after @ axis)
        return np.degrees(np.arctan2(sine, cosine))

    return np.array([turn(x, 2) - turn(x, 0) for x in shapes])


def loop_area(x: np.ndarray, y: np.ndarray) -> float:
    """Return the signed area ∮ y dx of a loop, such as a pressure-volume loop.

    A straight line closes the curve. The area is positive if the loop runs clockwise.
    """
    return float(np.sum((y + np.roll(y, -1)) * (np.roll(x, -1) - x)) / 2)
