"""Krylov iterations of schur_amg for each Newton iteration, to 1e-6, in mid-contraction."""

from typing import Any

from benchmarks.ventricle import contracting
from firecardiac.mechanics.problem import Mechanics

PRESET = {"extends": "schur_amg", "ksp_rtol": 1e-6, "ksp_atol": 0}
MID_CONTRACTION = 30.0

VARIANTS: dict[str, dict[str, Any]] = {
    "no viscosity": {"viscosity": False},
    "quasi-static": {"density": 0},
    "quasi-static, no viscosity": {"density": 0, "viscosity": False},
    "l = 1": {"degree": 1},
    "zeta = 0.25": {"zeta": 0.25},
    "zeta = 2.5": {"zeta": 2.5},
}


def krylov_per_newton(cells: int, **changes: Any) -> tuple[int, float]:
    simulation = contracting(cells, "auto", **{"dt": 3.0, "tolerance": 1e-4, **changes})
    simulation.advance(MID_CONTRACTION)
    assert simulation.mechanics
    state, model = simulation.mechanics.snapshot(), simulation.mechanics.model
    simulation.mechanics = mechanics = Mechanics(
        simulation.domain, model, fibres=simulation.fibres, solver=PRESET
    )
    mechanics.roll_back(state)
    simulation.advance(MID_CONTRACTION + 1)
    counts = mechanics.newton.counts
    return len(simulation.domain.data.cells), counts["krylov_iterations"] / counts["newton_iterations"]


def measure() -> dict[str, Any]:
    sizes = [krylov_per_newton(cells) for cells in (7_000, 47_000, 400_000)]
    figures = {f"{cells} cells": count for cells, count in sizes} | {"growth": sizes[-1][1] / sizes[0][1]}
    for name, changes in VARIANTS.items():
        cells, count = krylov_per_newton(7_000, **changes)
        figures[f"{name}, {cells} cells"] = count
    return figures
