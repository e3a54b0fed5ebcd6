"""Verification of the conduction velocity correction (`correct_speed`) on coarse, unstructured meshes.

The velocities of plane waves are compared with their values on a resolved mesh.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.core.installation import import_gmsh
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.mesh.fibres import UniformFibres
from firecardiac.mesh.meshdata import MeshData
from firecardiac.models.ionic.cellml.model import CellMLModel
from firecardiac.models.ionic.minimal import MinimalModel
from firecardiac.models.ionic.model import IonicModel
from firecardiac.verification import niederer
from firecardiac.verification.cable import plane_wave_velocity
from firecardiac.verification.checks import Check

SPACINGS = (0.5, 0.8, 1.2)
# The angles between the fibres and the bar's axis, in degrees.
ANGLES = (0, 45, 90)
# The dimensions of the bar, in multiples of the spacing.
BAR = (26, 9, 9)
# The diffusivities of the Niederer benchmark, in mm²/ms.
_ALONG, _ACROSS = np.array(niederer.CONDUCTIVITY) / 1.4
CLERC = Conductivity(D0=_ACROSS, D1=0.0, fibre_gain=_ALONG / _ACROSS - 1)
# Niederer's nine times in ms, which `verify niederer` extrapolates from h = 0.2 and 0.1 uncorrected.
NIEDERER_CONVERGED = np.array([1.2, 27.4, 32.3, 41.2, 8.2, 28.7, 33.5, 42.2, 19.3])


def unstructured_box(size: Sequence[float], spacing: float) -> MeshData:
    """Return a 3D box with a corner at the origin, meshed by Gmsh with default settings at this spacing."""
    gmsh = import_gmsh()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        for option, value in (
            ("General.Terminal", 0),
            ("Mesh.MeshSizeMin", spacing),
            ("Mesh.MeshSizeMax", spacing),
        ):
            gmsh.option.setNumber(option, value)
        gmsh.model.occ.addBox(0, 0, 0, *size)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        numbers, coordinates, _ = gmsh.model.mesh.getNodes()
        corners = gmsh.model.mesh.getElementsByType(4)[1]
    finally:
        gmsh.finalize()
    order = np.argsort(numbers)
    cells = np.searchsorted(numbers[order], corners).reshape(-1, 4)
    return MeshData.untagged(coordinates.reshape(-1, 3)[order], cells)


def slowness(tissue: Monodomain) -> np.ndarray:
    """Simulate a bar along x, and return the gradient of the activation time in ms/mm.

    The gradient is fitted between 35% and 85% of the bar's length. It is infinite if conduction blocks.
    """
    x = tissue.domain.data.points[:, 0]
    middle = (x > 0.35 * x.max()) & (x < 0.85 * x.max())
    times = np.full(len(x), np.nan)
    while np.isnan(times[middle]).any() and tissue.time < 400:
        tissue.advance(tissue.time + 1)
        times = tissue.grid.comm.bcast(tissue.grid.gather(tissue.times.first))[: len(x)]
    if np.isnan(times[middle]).any():
        return np.full(tissue.domain.dimension, np.inf)
    places = np.column_stack([tissue.domain.data.points[middle], np.ones(middle.sum())])
    return np.linalg.lstsq(places, times[middle])[0][:-1]


def bar_tissue(
    mesh: MeshData, angle: float, conductivity: Conductivity, cells: IonicModel, **settings: Any
) -> Monodomain:
    """Return a corrected monodomain bar, stimulated at x = 0, with fibres at `angle` degrees to its axis.

    `cells` is the ionic model, and `settings` are further arguments of Monodomain.
    """
    length = mesh.points[:, 0].max()
    return Monodomain(
        mesh,
        fibres=UniformFibres([np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0]),
        conductivity=conductivity,
        cells=cells,
        stimuli=[Stimulus(lambda points: points[:, 0] < 0.15 * length, ceiling=1.0)],
        correct_speed=True,
        **settings,
    )


def _resolved_speed(conductivity: Conductivity, cells: IonicModel, cosine: float) -> float:
    """Return the conduction velocity on a fine strip, for a wavefront normal at this cosine to the fibres."""
    D = float(conductivity.D0 * (1 + conductivity.fibre_gain * cosine**2))
    strip = replace(conductivity, D0=D, fibre_gain=0.0)
    return plane_wave_velocity(strip, spacing=0.08 * D**0.5, dt=0.002, length=20 * D**0.5, cells=cells)


def plane_waves(
    name: str,
    cells: IonicModel,
    conductivity: Conductivity,
    spacings: Sequence[float],
    angles: Sequence[float],
) -> list[Check]:
    """Check the conduction velocity to 5% for each spacing and fibre angle, at the default time step.

    With oblique fibres the wavefront tilts in the bar, so the velocity is measured along its normal.
    """
    checks = []
    for spacing in spacings:
        mesh = unstructured_box(spacing * np.array(BAR), spacing)
        for angle in angles:
            gradient = slowness(bar_tissue(mesh, angle, conductivity, cells))
            speed = float(1 / np.linalg.norm(gradient))
            cosine = np.nan_to_num(
                speed * gradient[:2] @ [np.cos(np.radians(angle)), np.sin(np.radians(angle))]
            )
            title = f"{name}, h = {spacing}, fibres at {angle}° (mm/ms)"
            checks.append(Check.relative(title, speed, _resolved_speed(conductivity, cells, cosine), 0.05))
    return checks


def niederer_corrected(cell_model: Path) -> list[Check]:
    """Check the nine corrected Niederer times at h = 0.5 mm, to 10% of the latest converged time."""
    times = niederer.activation_times(cell_model, 0.5, correct_speed=True)
    allowed = 0.1 * NIEDERER_CONVERGED.max()
    return [
        Check(f"Niederer's P{number} (ms) at h = 0.5", time, converged, allowed)
        for number, (time, converged) in enumerate(zip(times, NIEDERER_CONVERGED), 1)
    ]


def coarse(cell_model: Path) -> list[Check]:
    """Check the corrected conduction velocities of plane waves, and the corrected Niederer benchmark.

    The plane waves use the minimal model and the CellML model with the default conductivity, and then the
    CellML model with the Niederer benchmark's conductivity.
    """
    return [
        *plane_waves("minimal", MinimalModel(), Conductivity(), SPACINGS, ANGLES),
        *plane_waves(cell_model.stem, CellMLModel(cell_model), Conductivity(), SPACINGS, ANGLES),
        *plane_waves(
            f"{cell_model.stem} with Niederer's D", CellMLModel(cell_model), CLERC, SPACINGS, ANGLES
        ),
        *niederer_corrected(cell_model),
    ]
