"""The monodomain slab benchmark of Niederer et al. (2011), Phil. Trans. R. Soc. A 369: 4331."""

from pathlib import Path

import numpy as np

from firecardiac.anatomy.landmarks import locate
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.fine_mesh import NodeProbes
from firecardiac.models.ionic.cellml.model import CellMLModel
from firecardiac.models.ionic.model import REST_MV, SPAN_MV
from firecardiac.verification.cable import plane_wave_velocity
from firecardiac.verification.checks import Check
from firecardiac.workflows.api import build

# The conductivities along and across the fibres, in S/m.
CONDUCTIVITY = [0.133418, 0.017606]
CASE = {
    "mesh": {"shape": "box", "size": [20, 7, 3], "spacing": 1.0},
    "time": {"end": 200},
    "electrophysiology": {
        "dt": 0.01,
        "conductivity": CONDUCTIVITY,
        "activation_threshold": -REST_MV / SPAN_MV,
    },
    "stimulus": [{"box": [[0, 0, 0], [1.5, 1.5, 1.5]], "current": 50_000, "duration": 2}],
}

# The benchmark's P1 to P9, in mm.
CORNERS = [[x, y, z] for z in (0.0, 3.0) for x in (0.0, 20.0) for y in (0.0, 7.0)]
POINTS = [*CORNERS, [10.0, 3.5, 1.5]]
# Their activation times in ms at h = 0.1 and dt = 0.005, from the table in demos/niederer_benchmark.py of
# the GitHub repository finsberg/fenicsx-beat.
FENICSX_BEAT = np.array([1.225, 25.5, 31.26, 37.81, 7.99, 26.09, 31.72, 37.93, 17.835])
# The tolerance on an activation time, as a fraction of the latest reference time.
SHARE = 0.05


def activation_times(
    cell_model: Path, spacing: float, dt: float = 0.01, correct_speed: bool = False
) -> np.ndarray:
    """Run the benchmark with the default solver, and return the activation times of P1 to P9 in ms.

    A time is NaN if the wavefront has not arrived by the end.

    Args:
        cell_model: The CellML file of the ionic model.
        spacing: The spacing of the electrophysiology mesh, in mm.
        dt: The time step, in ms.
        correct_speed: Whether to correct the conduction velocity for the mesh spacing.
    """
    changes = {
        "cellml": cell_model,
        "divisions": round(1 / spacing),
        "dt": dt,
        "correct_speed": correct_speed,
    }
    simulation = build(CASE, {f"electrophysiology.{key}": value for key, value in changes.items()})
    tissue = simulation.electrophysiology
    assert tissue
    probes = NodeProbes(tissue.grid, [locate(simulation.domain.data, point) for point in POINTS])
    for _ in simulation.steps(200):
        if np.isfinite(probes.of(tissue.times.first)).all():
            break
    return probes.of(tissue.times.first)


def far_corner(cell_model: Path, spacing: float) -> float:
    """Return the activation time in ms of P8, the corner farthest from the stimulus."""
    return float(activation_times(cell_model, spacing)[7])


def wavefront_arrivals(cell_model: Path) -> np.ndarray:
    """Return the arrival times in ms at P1 to P9 of a wavefront with a resolved cable's velocities.

    The wavefront starts at the stimulated cube. Curvature slows a real wavefront, so these are lower bounds.
    """
    # In mm²/ms, for the benchmark's χ Cm of 1.4 µF/mm³.
    along, across = np.array(CONDUCTIVITY) / 1.4
    cable = Conductivity(D0=along, D1=0.0, fibre_gain=0.0)
    speed = plane_wave_velocity(cable, spacing=0.0125, cells=CellMLModel(cell_model))
    speeds = speed * np.sqrt(np.array([along, across, across]) / along)
    beyond_the_cube = np.maximum(np.array(POINTS) - 1.5, 0)
    return FENICSX_BEAT[0] + np.linalg.norm(beyond_the_cube / speeds, axis=1)


def niederer(cell_model: Path) -> list[Check]:
    """Check the nine activation times against fenicsx-beat, and their limit against `front_arrivals`.

    Neither code has converged at h = 0.1 mm, so the extrapolated limit is checked separately.
    """
    coarse = activation_times(cell_model, 0.5)
    middle = activation_times(cell_model, 0.2)
    fine = activation_times(cell_model, 0.1)
    limit = fine - (middle - fine) / 3  # Richardson extrapolation, assuming second order
    front = wavefront_arrivals(cell_model)
    allowed = SHARE * FENICSX_BEAT.max()
    against_peer = []
    against_front = []
    for i in range(len(POINTS)):
        before = f"{coarse[i]:.1f} at 0.5, {middle[i]:.1f} at 0.2"
        name = f"P{i + 1} (ms) at h = 0.1 ({before}), fenicsx-beat"
        against_peer.append(Check(name, fine[i], FENICSX_BEAT[i], allowed))
        name = f"P{i + 1} (ms) extrapolated, against a wavefront at the cable's velocities"
        against_front.append(Check(name, limit[i], front[i], allowed))
    return against_peer + against_front
