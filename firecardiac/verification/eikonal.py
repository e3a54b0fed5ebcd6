"""The eikonal model against four closed forms, on unstructured meshes."""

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

# In mm/ms, along axes that are oblique to the mesh's.
SPEEDS = np.array([0.65, 0.4, 0.25])
AXES = np.array([[2, 1, 2], [1, 2, -2], [-2, 2, 1]]) / 3
METRIC = AXES.T @ np.diag(SPEEDS**2) @ AXES
_SIDE = 16.0
_SPACINGS = (0.8, 0.4)


def perturbed_box(size: Sequence[float], spacing: float) -> MeshData:
    """A box whose inner vertices are moved at random by up to a fifth of the spacing along each axis."""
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
    """A map's largest error as a part of the latest time, when the `exact` times are given in a place."""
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
    """T = k · x / √(k · M k). It is given on the sides through which its rays enter."""
    normal = np.array([3, 2, 1.0])
    enters_at_zero = METRIC @ normal > 0

    def is_given(points: np.ndarray) -> np.ndarray:
        return np.isclose(points, np.where(enters_at_zero, 0, _SIDE)).any(axis=1)

    def exact(points: np.ndarray) -> np.ndarray:
        return points @ normal / np.sqrt(normal @ METRIC @ normal)

    return map_error(perturbed_box([_SIDE] * 3, spacing), SPEEDS, exact, is_given)


def point_source(spacing: float) -> float:
    """T = √(x · M⁻¹ x), from a corner."""

    def exact(points: np.ndarray) -> np.ndarray:
        return np.sqrt((points @ np.linalg.inv(METRIC) * points).sum(axis=1))

    return map_error(perturbed_box([_SIDE] * 3, spacing), SPEEDS, exact, lambda points: exact(points) < 12)


def rising_speed(spacing: float) -> float:
    """For the speed v = v0 + g z, T = arccosh(1 + g² |x|² / (2 v0 v)) / g."""
    slowest = 0.3
    gain = 0.02

    def exact(points: np.ndarray) -> np.ndarray:
        speeds = slowest + gain * points[:, 2]
        return np.arccosh(1 + gain**2 * (points**2).sum(axis=1) / (2 * slowest * speeds)) / gain

    mesh = perturbed_box([_SIDE] * 3, spacing)
    speeds = slowest + gain * mesh.centroids[:, [2, 2, 2]]
    return map_error(mesh, speeds, exact, lambda points: exact(points) < 12)


def head_wave(spacing: float) -> float:
    """Under a surface of speed w, T = x / w + z √(1 / v² − 1 / w²), wherever x ≥ z v / √(w² − v²)."""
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
    """Each map's largest error. A plane wave is exact, and the others converge at first order."""
    checks = [Check("plane wave: error", plane_wave(_SPACINGS[0]), 0, 1e-4)]
    problems = {"point source": point_source, "rising speed": rising_speed, "head wave": head_wave}
    for name, problem in problems.items():
        coarse, fine = map(problem, _SPACINGS)
        checks.append(Check(f"{name}: error", fine, 0, 0.02))
        # Where the head wave meets the direct one, the map has a kink and the order is a half.
        if problem is not head_wave:
            checks.append(AtLeast(f"{name}: order", float(np.log2(coarse / fine)), 1, 0.2))
    return checks
