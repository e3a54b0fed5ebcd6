"""The default against the tuned ILU(0) of `mechanics`, on 400,000 cells, over the first 20 steps."""

from typing import Any

from benchmarks.mechanics import ABLATION, TUNINGS
from benchmarks.ventricle import contracting

STEPS = 20


def measure() -> dict[str, Any]:
    tuned = {key: value for change in ABLATION.values() for key, value in change.items()}
    solvers = {"default": ("auto", {}), "tuned ILU": ("gmres_ilu", tuned | TUNINGS["reverse Cuthill-McKee"])}
    simulations = {
        name: contracting(400_000, solver, options=options) for name, (solver, options) in solvers.items()
    }
    # They step in turn, so that a change in the machine's speed affects both equally.
    for step in range(1, STEPS + 1):
        for simulation in simulations.values():
            simulation.advance(step)
    figures = {}
    for name, simulation in simulations.items():
        mechanics = simulation.mechanics
        assert mechanics
        figures[f"{name}: s/step"] = mechanics.seconds / STEPS
        figures[f"{name}: Krylov/step"] = mechanics.newton.counts["krylov_iterations"] / STEPS
    return figures | {"speed-up": figures["tuned ILU: s/step"] / figures["default: s/step"]}
