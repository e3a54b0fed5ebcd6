"""Benchmark 2 of Aróstica et al. (2025): biventricular dynamics, on the benchmark's own mesh."""

from pathlib import Path

import numpy as np

from firecardiac.case.build.fibres import build_fibres
from firecardiac.case.build.mesh import build_mesh
from firecardiac.case.loading import load_case
from firecardiac.core.parallel import on_root, world
from firecardiac.mechanics.boundary_conditions import Pressure
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mesh.domain import Domain
from firecardiac.verification.arostica import (
    benchmark_model,
    compared,
    pressure_curve,
    read_reference,
    tension_curve,
    traced,
)
from firecardiac.verification.checks import Check

POINTS = ([25.0, 30.0, 0.0], [0.0, 30.0, 0.0], [25.0, 0.0, 72.0])
FIBRE_FILE = "fibers_biv.vtk"
# The time step in ms. The reference results are 10 ms apart, and generalised-α is second-order accurate.
STEP = 5
_BOUNDARIES = {"base": 10, "rv": 20, "lv": 30, "epi": 40}


def ventricles(mesh: Path, solver: str = "auto") -> Mechanics:
    """Build the benchmark's problem from its XDMF mesh in metres, and FIBRE_FILE in the same folder."""
    source = {"file": str(mesh), "unit": "m", "boundaries": _BOUNDARIES}
    # Keep the file's signs, since the fibres rotate by 120° across walls that are one cell thick.
    fibres = {"file": str(mesh.with_name(FIBRE_FILE)), "field": "f0", "sheet_field": "s0", "keep_signs": True}
    case = load_case(
        {"mesh": source, "fibres": fibres, "time": {"end": 1000}, "mechanics": {"activation": "none"}}
    )
    domain = Domain(on_root(world(), lambda: build_mesh(case.mesh)))
    pressures = [Pressure("lv", pressure_curve(5, 15, 12, 16)), Pressure("rv", pressure_curve(1, 10, 3, 4))]
    model = benchmark_model(pressures, base_stiffness=1.0)
    return Mechanics(domain, model, fibres=build_fibres(case, domain, []), solver=solver, tolerance=1e-4)


def displacements(mechanics: Mechanics, end: int = 1000) -> np.ndarray:
    """Run the benchmark to `end` ms, and return the displacements of its three points in mm.

    The shape is (steps + 1, 9), with a row for every STEP from 0.
    """
    return traced(mechanics, tension_curve(0.163, 0.5), POINTS, range(STEP, end + 1, STEP)).reshape(-1, 9)


def arostica2(mesh: Path, reference: Path) -> list[Check]:
    """Run benchmark 2 for a whole beat, and compare it with the participating groups' CSV file.

    The file is read first, so that a mistake in it is reported before the long solve.
    """
    table = read_reference(reference, len(POINTS))
    return compared(displacements(ventricles(mesh)), table, STEP)
