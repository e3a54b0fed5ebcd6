"""An ablation from the paper's solver to the default, with one change a row, over 40 steps of contraction.

The rows take their steps in turn, so that a change in the machine's speed affects all equally.
"""

from typing import Any

import numpy as np

from benchmarks.ventricle import contracting
from firecardiac.mechanics.problem import Mechanics

STEPS = 40

# Each row adds its options to those above it.
ABLATION: dict[str, dict[str, Any]] = {
    "the paper's GMRES with ILU(0)": {},
    "+ stress eliminated": {"eliminate_stress": True},
    "+ predictor": {"predictor": True},
    "+ loose linear solves": {"ksp_rtol": 5e-2},
    "+ reuse": {"reuse": True},
}
# What a user who stayed with ILU would try next. The fastest of them is the default's baseline.
TUNINGS: dict[str, dict[str, Any]] = {
    "reverse Cuthill-McKee": {"sub_pc_factor_mat_ordering_type": "rcm"},
    "ILU(1)": {"sub_pc_factor_levels": 1},
    "restart 30": {"ksp_gmres_restart": 30},
}


def solved(cells: int, solver: str, steps: int = STEPS, **settings: Any) -> Mechanics:
    simulation = contracting(cells, solver, **settings)
    simulation.advance(steps)
    assert simulation.mechanics
    return simulation.mechanics


def _rows(cells: int) -> dict[str, Any]:
    reference = solved(cells, "auto", tolerance=1e-10).displacement.dat.data_ro
    simulations = {}
    options: dict[str, Any] = {}
    for name, change in ABLATION.items():
        options = options | change
        simulations[name] = contracting(cells, "gmres_ilu", options=options)
    for name, change in TUNINGS.items():
        simulations[f"tuned, {name}"] = contracting(cells, "gmres_ilu", options=options | change)
    with_ilu = list(simulations)
    simulations["default"] = contracting(cells, "auto")
    # At one tolerance ILU is the less accurate, since it leaves its residual in the smoothest modes.
    simulations["default, to 1e-4"] = contracting(cells, "auto", tolerance=1e-4)
    for step in range(1, STEPS + 1):
        for simulation in simulations.values():
            simulation.advance(step)

    def row(mechanics: Mechanics | None) -> dict[str, float]:
        assert mechanics
        gap = mechanics.displacement.dat.data_ro - reference
        return {
            "s/step": mechanics.seconds / STEPS,
            "Newton/step": mechanics.newton.counts["newton_iterations"] / STEPS,
            "Krylov/step": mechanics.newton.counts["krylov_iterations"] / STEPS,
            "error": float(np.linalg.norm(gap) / np.linalg.norm(reference)),
        }

    rows = {name: row(simulation.mechanics) for name, simulation in simulations.items()}
    seconds = [rows[name]["s/step"] for name in with_ilu]
    paper = seconds[0]
    figures = {f"{name}: {key}": value for name, found in rows.items() for key, value in found.items()}
    return figures | {
        "speed-up over the paper's settings": paper / rows["default"]["s/step"],
        "speed-up over the best ILU": min(seconds) / rows["default"]["s/step"],
    }


def measure() -> dict[str, Any]:
    return {
        f"about {cells} cells, {key}": value
        for cells in (7_000, 47_000)
        for key, value in _rows(cells).items()
    }
