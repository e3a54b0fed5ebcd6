"""The gain from pc_gamg_packed alone, over 30 steps of the contracting ventricle. The two step in turn."""

from typing import Any

from benchmarks.ventricle import contracting

STEPS = 30
CELLS = 47_000


def measure() -> dict[str, Any]:
    simulations = {}
    for packed in (False, True):
        options = {f"fieldsplit_{field}_pc_gamg_packed": packed for field in ("displacement", "pressure")}
        simulations["packed" if packed else "PETSc's cycles"] = contracting(
            CELLS, "condensed_amg", options=options
        )
    for step in range(1, STEPS + 1):
        for simulation in simulations.values():
            simulation.advance(step)
    figures = {}
    for name, simulation in simulations.items():
        assert simulation.mechanics
        figures[f"{name}: s/step"] = simulation.mechanics.seconds / STEPS
        figures[f"{name}: Krylov/step"] = simulation.mechanics.newton.counts["krylov_iterations"] / STEPS
    return figures | {"speed-up": figures["PETSc's cycles: s/step"] / figures["packed: s/step"]}
