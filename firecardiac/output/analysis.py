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
    """Shape (points, ...): a field at points given in mm. It is linear between nodes, or constant by cell."""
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
        # A node of no weight may hold NaN, as the activation time does ahead of the wave.
        used = weights > 0
        samples.append(np.tensordot(weights[used], values[nodes[used]], 1))
    return np.array(samples)


def line_profile(
    results: Results, field: str, start: Point, end: Point, time: float | None = None, count: int = 200
) -> tuple[np.ndarray, np.ndarray]:
    """Distances along a segment in mm, and the field there in the frame nearest a time in ms, or the last."""
    points = np.linspace(start, end, count)
    frame = -1 if time is None else results.frame_at(time)
    return np.linalg.norm(points - points[0], axis=1), sample(results, field, points.tolist(), frame)


def conduction_velocity(results: Results, start: Point, end: Point) -> float:
    """In mm/ms, of the first wave, which should run along the segment. NaN if it has not covered it."""
    distances, times = line_profile(results, "activation_time", start, end, count=50)
    return float(1 / np.polyfit(distances, times, 1)[0]) if np.isfinite(times).all() else np.nan


def activations_after(results: Results, time: float, threshold: float = 0.5) -> np.ndarray:
    """How often v has risen past the threshold at each fine node since a time in ms, going by the frames."""
    counts = np.zeros(len(results.fine_points), dtype=int)
    before = None
    for frame in np.flatnonzero(results.times >= time):
        excited = results.field("v", int(frame)) > threshold
        if before is not None:
            counts += excited & ~before
        before = excited
    return counts


def _shapes(results: Results) -> list[np.ndarray]:
    """A ventricle's deformed vertices in each frame."""
    if not results.mesh.has("endo", "epi", "base") or results.mesh.dimension != 3:
        raise InputError(
            f"{results.path}: this measure needs a ventricle with boundaries endo, epi and base."
        )
    return [results.mesh.points + results.field("displacement", frame) for frame in range(len(results.times))]


def wall_thickening(results: Results) -> np.ndarray:
    """In each frame, the relative gain in mean thickness: wall volume over the mean area of its two sides."""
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
    """In each frame, degrees by which the apical third has turned past the basal third.

    Positive is anticlockwise seen from the apex, as in a healthy systole.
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
        """The rotation about the axis that fits one third's motion best, in the least-squares sense."""
        before = centred(mesh.points, third)
        after = centred(moved, third)
        sine = np.cross(before, after).sum(axis=0) @ axis
        cosine = (before * after).sum() - (before @ axis) @ (after @ axis)
        return np.degrees(np.arctan2(sine, cosine))

    return np.array([turn(x, 2) - turn(x, 0) for x in shapes])


def loop_area(x: np.ndarray, y: np.ndarray) -> float:
    """∮ y dx, closing the curve by a straight line. Positive when it runs clockwise."""
    return float(np.sum((y + np.roll(y, -1)) * (np.roll(x, -1) - x)) / 2)
