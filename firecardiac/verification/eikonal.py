"""Verification of the eikonal model against four analytic solutions, on unstructured meshes."""

from collections.abc import Callable, Sequence

import numpy as np

from firecardiac.core.parallel import largest
from firecardiac.electrophysiology.eikonal.activation import EikonalLaw
from firecardiac.electrophysiology.eikonal.model import Eikonal
from firecardiac.electrophysiology.eikonal.prescribed_times import PrescribedTimes
from firecardiac.electrophysiology.fast_layer import FastLayer
from firecardiac.mesh.fibres import UniformFibres
from firecardiac.mesh.meshdata import MeshData
from firecardiac.meshing import shapes
from firecardiac.verification.checks import AtLeast, Check

Field = Callable[[np.ndarray], np.ndarray]

# The conduction velocities in mm/ms along AXES, which are oblique to the mesh.
SPEEDS = np.array([0.65, 0.4, 0.25])
AXES = np.array([[2, 1, 2], [1, 2, -2], [-2, 2, 1]]) / 3
METRIC = AXES.T @ np.diag(SPEEDS**2) @ AXES
_SIDE = 16.0
_SPACINGS = (0.8, 0.4)


def perturbed_box(size: Sequence[float], spacing: float) -> MeshData:
    """Return a box mesh whose interior vertices are moved randomly by up to spacing / 5 along each axis."""
    mesh = shapes.box(size, spacing)
    moves = np.random.default_rng(0).uniform(-spacing / 5, spacing / 5, mesh.points.shape)
    moves[mesh.facets] = 0
    return mesh.with_points(mesh.points + moves)


def map_error(
    mesh: MeshData,
    speeds: np.ndarray,
    exact: Field,
    is_given: Field,
    layer: FastLayer | None = None,
    is_judged: Field | None = None,
) -> float:
    """Return the maximum error in the activation times, relative to the latest exact time.

    Args:
        mesh: The mesh, in mm.
        speeds: The conduction velocities along AXES in mm/ms, of shape (3,) or (cells, 3).
        exact: Returns the exact activation time in ms at an array of points.
        is_given: Selects the points at which the exact time is prescribed.
        layer: A fast conducting layer, or None.
        is_judged: Selects the points at which the error is measured. By default it is measured at all.
    """
    times = np.where(is_given(mesh.points), exact(mesh.points), np.nan)
    law = EikonalLaw(speeds, given=PrescribedTimes(times))
    tissue = Eikonal(mesh, law=law, fibres=UniformFibres(*AXES[:2].tolist()), fast_layer=layer, dt=0.1)
    tissue.advance(200.0)
    points = tissue.grid.points
    judged = is_judged(points) if is_judged else slice(None)
    expected = exact(points)[judged]
    errors = np.nan_to_num(np.abs(tissue.times.first[judged] - expected), nan=np.inf)
    comm = tissue.grid.comm
    return largest(comm, errors.max(initial=0)) / largest(comm, expected.max(initial=0))


def plane_wave(spacing: float) -> float:
    """Return the error for the plane wave T = k · x / √(k · M k), prescribed on its inflow boundaries."""
    normal = np.array([3, 2, 1.0])
    enters_at_zero = METRIC @ normal > 0

    def is_given(points: np.ndarray) -> np.ndarray:
        return np.isclose(points, np.where(enters_at_zero, 0, _SIDE)).any(axis=1)

    def exact(points: np.ndarray) -> np.ndarray:
        return points @ normal / np.sqrt(normal @ METRIC @ normal)

    return map_error(perturbed_box([_SIDE] * 3, spacing), SPEEDS, exact, is_given)


def point_source(spacing: float) -> float:
    """Return the error for a point source at a corner, T = √(x · M⁻¹ x)."""

    def exact(points: np.ndarray) -> np.ndarray:
        return np.sqrt((points @ np.linalg.inv(METRIC) * points).sum(axis=1))

    return map_error(perturbed_box([_SIDE] * 3, spacing), SPEEDS, exact, lambda points: exact(points) < 12)


def rising_speed(spacing: float) -> float:
    """Return the error for a point source where the conduction velocity rises linearly, v = v0 + g z.

    T = arccosh(1 + g² |x|² / (2 v0 v)) / g
    """
    slowest = 0.3
    gain = 0.02

    def exact(points: np.ndarray) -> np.ndarray:
        speeds = slowest + gain * points[:, 2]
        return np.arccosh(1 + gain**2 * (points**2).sum(axis=1) / (2 * slowest * speeds)) / gain

    mesh = perturbed_box([_SIDE] * 3, spacing)
    speeds = slowest + gain * mesh.centroids[:, [2, 2, 2]]
    return map_error(mesh, speeds, exact, lambda points: exact(points) < 12)


def head_wave(spacing: float) -> float:
    """Return the error for a head wave in tissue of conduction velocity v, under a surface of velocity w.

    T = x / w + z √(1 / v² − 1 / w²),   wherever x ≥ z v / √(w² − v²)
    """
    bulk = 0.4
    surface = 1.5

    def exact(points: np.ndarray) -> np.ndarray:
        return points[:, 0] / surface + points[:, 2] * np.sqrt(bulk**-2 - surface**-2)

    def is_judged(points: np.ndarray) -> np.ndarray:
        return points[:, 0] >= points[:, 2] * bulk / np.sqrt(surface**2 - bulk**2)

    def is_given(points: np.ndarray) -> np.ndarray:
        return (points[:, 0] == 0) & (points[:, 2] == 0)

    mesh = perturbed_box([_SIDE, 2, _SIDE], spacing / 2)
    return map_error(mesh, np.full(3, bulk), exact, is_given, FastLayer("z0", speed=surface), is_judged)


def eikonal() -> list[Check]:
    """Check the maximum error of each problem, and the first-order convergence of the two point sources.

    The plane wave should be exact.
    """
    checks = [Check("plane wave: error", plane_wave(_SPACINGS[0]), 0, 1e-4)]
    problems = {"point source": point_source, "velocity gradient": rising_speed, "head wave": head_wave}
    for name, problem in problems.items():
        coarse, fine = map(problem, _SPACINGS)
        checks.append(Check(f"{name}: error", fine, 0, 0.02))
        # Where the head wave meets the direct wave, the activation time has a kink and the order is ½.
        if problem is not head_wave:
            checks.append(AtLeast(f"{name}: order", float(np.log2(coarse / fine)), 1, 0.2))
    return checks
