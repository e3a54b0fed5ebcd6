"""Verification of the minimal ionic model, in a single myocyte and on a cable.

The reference values come from an independent finite-difference code.
"""

from typing import Any

import numpy as np

from firecardiac.anatomy.landmarks import locate
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.fine_mesh import NodeProbes
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.mesh.fibres import UniformFibres
from firecardiac.meshing.shapes import box
from firecardiac.models.ionic.minimal import MinimalModel
from firecardiac.models.ionic.single_cell import pace
from firecardiac.verification.checks import Check


def cell() -> list[Check]:
    """Check the peaks of v and r3 and the duration of one epicardial action potential, each to 1%."""
    trace = pace(MinimalModel("epi"), Stimulus(duration=1, amplitude=0.5), end=400, dt=0.005)
    peak = trace.v.max()
    duration = np.count_nonzero(trace.v > peak / 10) * trace.dt
    return [
        Check.relative("peak v", peak, 1.462),
        Check.relative("peak r3", trace.calcium.max(), 0.795),
        Check.relative("action potential duration above 10% of the peak (ms)", duration, 272.9),
    ]


def plane_wave_velocity(
    conductivity: Conductivity,
    along_fibre: bool = True,
    spacing: float = 0.025,
    dt: float = 0.001,
    F: np.ndarray | None = None,
    stress: np.ndarray | None = None,
    length: float = 8.0,
    **settings: Any,
) -> float:
    """Return the conduction velocity of a plane wave along a thin strip, in mm/ms, or NaN if it blocks.

    The wavefront is timed between 50% and 80% of the undeformed length.

    Args:
        conductivity: The conductivity of the tissue.
        along_fibre: Whether the fibres lie along the strip, or across it.
        spacing: The mesh spacing, in mm.
        dt: The time step, in ms.
        F: A uniform deformation gradient of shape (2, 2). The default is the identity.
        stress: A uniform Kirchhoff stress in kPa, of shape (2, 2). The default is zero.
        length: The undeformed length of the strip along x, in mm.
        **settings: Further arguments of Monodomain.
    """
    mesh = box([length, spacing], spacing)
    tissue = Monodomain(
        mesh,
        fibres=UniformFibres([1, 0] if along_fibre else [0, 1]),
        conductivity=conductivity,
        stimuli=[Stimulus(lambda points: points[:, 0] <= length / 8, duration=0.5, amplitude=2)],
        dt=dt,
        **settings,
    )
    if F is None:
        F = np.eye(2)
    if stress is None:
        stress = np.zeros((2, 2))
    tissue.deform(F, stress)
    probes = NodeProbes(tissue.grid, [locate(mesh, [x * length, spacing / 2]) for x in (0.5, 0.8)])
    check_interval = dt * np.ceil(0.5 / dt)  # whole steps, for about 0.5 ms
    times = probes.of(tissue.times.first)
    while np.isnan(times).any() and tissue.time < 250:
        tissue.advance(tissue.time + check_interval)
        times = probes.of(tissue.times.first)
    return float(0.3 * length / (times[1] - times[0]))


def cable() -> list[Check]:
    """Check the conduction velocities along and across the fibres to 1%, with and without the D1 v term."""
    cases = [
        ("across fibres, D1 = 0", 0.0, False, 0.797),
        ("along fibres, D1 = 0", 0.0, True, 0.976),
        ("across fibres", 0.09, False, 1.002),
        ("along fibres", 0.09, True, 1.149),
    ]
    checks = []
    for name, D1, along_fibre, reference in cases:
        speed = plane_wave_velocity(Conductivity(D1=D1), along_fibre)
        checks.append(Check.relative(f"conduction velocity {name} (mm/ms)", speed, reference))
    return checks
