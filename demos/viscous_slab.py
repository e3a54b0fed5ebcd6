"""Viscoelastic against hyperelastic on a 50 × 50 × 10 mm slab, with sweeps of β and δ."""

from typing import Any

import numpy as np
from common import Demo

from firecardiac import SolverError
from firecardiac.output.analysis import line_profile
from firecardiac.output.figures.scene import LABELS, figure

demo = Demo(__doc__)
spacing, divisions, end = demo.sized((25, 2, 2), (5, 5, 350), (1.25, 5, 350))
case = {
    "mesh": {"shape": "box", "size": [50, 50, 10], "spacing": spacing},
    "time": {"end": end},
    "electrophysiology": {"dt": 0.1, "divisions": divisions, "solver": "explicit"},
    "stimulus": [{"box": [[0, 0, 0], [2, 50, 10]]}],
    "mechanics": {
        "dt": demo.sized(2, 2, 0.5),
        "activation": "stress",
        "zeta": 2.5 * (0.25 / spacing) ** 2,  # the paper's ζ h²
        "boundary": [{"on": "all", "type": "spring"}],
    },
    "probe": [{"name": "top", "point": [25, 25, 10]}],
    "output": {"every": 46},
}
models: dict[str, dict[str, Any]] = {
    "viscoelastic": {},
    "hyperelastic": {"mechanics.viscosity": False},
    "hyperelastic, D2 = 0": {"mechanics.viscosity": False, "electrophysiology.D2": 0},
}
sweeps = {
    f"{key} = {value:g}": {f"mechanics.viscosity.{key}": value}
    for key, values in (("beta", [0.1, 100, 10000]), ("delta", [22.6, 2260, 22600]))
    for value in values
}
chosen = demo.sized(
    {"viscoelastic": {}, "beta = 0.1": sweeps["beta = 0.1"]}, models | sweeps, models | sweeps
)

sheet, axes = figure(2, 3, (4.0, 3.0))
numbers: dict[str, Any] = {}
for name, change in chosen.items():
    try:
        results = demo.run(name, case, change)
    except SolverError as error:
        # exp(β İ1) Ḃ falls as the rate rises once β İ1 < −1, and then has no stable solution.
        numbers[f"{name}: failed"] = str(error).splitlines()[0]
        continue
    trace = results.probes["top"]
    motion = np.linalg.norm([trace["ux"], trace["uy"], trace["uz"]], axis=0)
    numbers[f"{name}: largest |u|, stress norm; activation time"] = [
        motion.max(),
        trace["stress_norm"].max(),
        results.summary["probes"]["top"]["activation_time"] or np.nan,
    ]
    numbers[f"{name}: Newton iterations a step"] = (
        results.summary["mechanics"]["newton_iterations"] / results.summary["mechanics"]["steps"]
    )
    if name in models:
        x, u = line_profile(results, "displacement", [0, 25, 5], [50, 25, 5], time=92)
        axes[0].plot(x, u[:, 0], label=name)
        for panel, values in zip(axes[1:4], (trace["v"], trace["stress_norm"], motion)):
            panel.plot(trace["time"], values)
    for panel, key in zip(axes[4:], ("beta", "delta")):
        if name.startswith((key, "viscoelastic")):
            panel.plot(trace["time"], motion, label=name)
            panel.legend(fontsize=8)
axes[0].set(xlabel="x (mm), at 92 ms", ylabel="x displacement (mm)")
axes[0].legend(fontsize=8)
for panel, key in zip(axes[1:], ("v", "stress_norm", *["displacement"] * 3)):
    panel.set(xlabel="time (ms)", ylabel=LABELS[key])
demo.finish(sheet, numbers)
