"""Benchmark 2 of Aróstica et al. (2025): the dynamics of two ventricles, on the benchmark's own mesh."""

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
# In ms. The groups' results are 10 ms apart, and generalised-α is of second order.
STEP = 5
_BOUNDARIES = {"base": 10, "rv": 20, "lv": 30, "epi": 40}


def ventricles(mesh: Path, solver: str = "auto") -> Mechanics:
    """The benchmark's problem, from its XDMF file in metres and the fibres beside that."""
    source = {"file": str(mesh), "unit": "m", "boundaries": _BOUNDARIES}
    # They turn by 120° across walls that are one cell thick.
    fibres = {"file": str(mesh.with_name(FIBRE_FILE)), "field": "f0", "sheet_field": "s0", "keep_signs": True}
    case = load_case(
        {"mesh": source, "fibres": fibres, "time": {"end": 1000}, "mechanics": {"activation": "none"}}
    )
    domain = Domain(on_root(world(), lambda: build_mesh(case.mesh)))
    pressures = [Pressure("lv", pressure_curve(5, 15, 12, 16)), Pressure("rv", pressure_curve(1, 10, 3, 4))]
    model = benchmark_model(pressures, base_stiffness=1.0)
    return Mechanics(domain, model, fibres=build_fibres(case, domain, []), solver=solver, tolerance=1e-4)


def displacements(mechanics: Mechanics, end: int = 1000) -> np.ndarray:
    """Shape (steps + 1, 9): the three points' displacements in mm, every STEP from 0."""
    return traced(mechanics, tension_curve(0.163, 0.5), POINTS, range(STEP, end + 1, STEP)).reshape(-1, 9)


def arostica2(mesh: Path, reference: Path) -> list[Check]:
    """Run the whole beat, and compare it with the groups' CSV file, which is read first in case it is bad."""
    table = read_reference(reference, len(POINTS))
    return compared(displacements(ventricles(mesh)), table, STEP)
