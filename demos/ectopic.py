"""Two beats from an ectopic focus, viscoelastic against hyperelastic."""

from typing import Any

import numpy as np
from common import Demo

from firecardiac import Scene
from firecardiac.output.analysis import torsion, wall_thickening
from firecardiac.output.figures.scene import LABELS, figure

demo = Demo(__doc__, takes_mesh=True)
spacing, refine, step, end = demo.sized((4.0, 1, 2.0, 10), (2.2, 2, 2.0, 700), (0.8, 2, 0.5, 700))
heart = demo.ventricle(spacing)
case = heart.case(end, pressure=2.5, period=350, dt=step, zeta=1.0) | {
    "electrophysiology": {"refine": refine, "dt": 0.1},
    "stimulus": [
        {"sphere": {"centre": heart.point("epi", 0.6), "radius": 0.1 * heart.mesh.extent}, "period": 350}
    ],
    "probe": [{"name": "apex", "point": heart.point("epi", 0.15)}],
    "output": {"every": 10},
}
models = {"viscoelastic": {"delta": 802.5, "beta": 5.0}, "hyperelastic": False}

sheet, axes = figure(3, 4, (3.0, 2.7))
numbers: dict[str, Any] = {}
for row, (name, viscosity) in zip(axes[:8].reshape(2, 4), models.items()):
    results = demo.run(name, case, {"mechanics.viscosity": viscosity})
    Scene(results, "v").draw_times(row, [10, 60, 200, 410])
    row[0].set_title(f"{name}\n{row[0].get_title()}")
    trace, volume = results.probes["apex"], results.series("volume")["endo"]
    motion = np.linalg.norm([trace["ux"], trace["uy"], trace["uz"]], axis=0)
    for panel, values in zip(axes[8:], (trace["fibre_stress"], trace["fibre_stretch"], motion, volume)):
        panel.plot(trace["time"], values, label=name)
    numbers |= {
        f"{name}: beats at the apex": results.summary["probes"]["apex"]["activations"],
        f"{name}: largest displacement (mm)": motion.max(),
        f"{name}: time of the least volume in the first beat (ms)": trace["time"][
            volume[trace["time"] <= 350].argmin()
        ],
        f"{name}: greatest thickening": wall_thickening(results).max(),
        f"{name}: greatest torsion (degrees)": max(torsion(results), key=abs),
    }
for panel, key in zip(axes[8:], ("fibre_stress", "fibre_stretch", "displacement", "cavity volume (mm³)")):
    panel.set(xlabel="time (ms)", ylabel=LABELS.get(key, key))
axes[8].legend(fontsize=8)
demo.finish(sheet, numbers)
