"""Krylov iterations and seconds of the bidomain presets during propagation, over a 64-fold range of nodes."""

from typing import Any

import firecardiac
from firecardiac.electrophysiology.bidomain.model import Bidomain
from firecardiac.solvers.presets import load_preset

PRESETS = ("bidomain_auto", "bidomain_amg", "bidomain_schur")
TIGHT = {"ksp_rtol": 1e-8, "ksp_atol": 0}
# They give spacings of about 0.4, 0.2 and 0.1 mm.
DIVISIONS = (3, 6, 13)
STEPS = 4

# A wedge with Clerc's conductivities, whose fibres are oblique to its sides.
WEDGE = {
    "mesh": {"shape": "box", "size": [7.5, 7.5, 3.75], "spacing": 1.25},
    "fibres": {"direction": [2, 1, 0.5]},
    "time": {"end": 5},
    "electrophysiology": {"model": "bidomain", "intracellular": [0.17, 0.019], "extracellular": [0.62, 0.24]},
    "stimulus": [{"sphere": {"centre": [0, 0, 0], "radius": 2.5}, "duration": 1}],
}


def costs(divisions: int) -> dict[str, float]:
    tissue = firecardiac.build(WEDGE, {"electrophysiology.divisions": divisions}).electrophysiology
    assert isinstance(tissue, Bidomain)
    tissue.advance(2.0)
    state = tissue.snapshot()
    found = {"nodes": float(tissue.grid.node_count)}
    for name in PRESETS:
        for tolerance, options in (("to 1e-8", TIGHT), ("as shipped", {})):
            tissue.use_solver(load_preset(name).with_options(options))
            tissue.roll_back(state)
            # The first step sets multigrid up.
            tissue.advance(tissue.time + tissue.dt)
            before = tissue.costs()
            tissue.advance(tissue.time + STEPS * tissue.dt)
            for key in ("krylov_iterations", "seconds"):
                found[f"{name} {tolerance}: {key}"] = (tissue.costs()[key] - before[key]) / STEPS
    return found


def measure() -> dict[str, Any]:
    sizes = [costs(divisions) for divisions in DIVISIONS]
    figures: dict[str, Any] = {key: [round(size[key], 4) for size in sizes] for key in sizes[0]}
    for name in PRESETS:
        counts = figures[f"{name} to 1e-8: krylov_iterations"]
        figures[f"{name}: growth"] = max(counts) / counts[0]
    return figures
