"""A scroll wave in a contracting ventricle.

It is run with active strain and with active stress, each with and without stress-assisted diffusion.
"""

from typing import Any

import numpy as np
from common import PRINTED_SCALE, Demo

from firecardiac import Scene
from firecardiac.output.analysis import activations_after, torsion, wall_thickening
from firecardiac.output.figures.scene import figure

demo = Demo(__doc__, takes_mesh=True)
spacing, divisions, step, end = demo.sized((4.0, 2, 2.0, 10), (2.5, 9, 5.0, 700), (1.45, 6, 2.0, 1000))
heart = demo.ventricle(spacing)
octant = [heart.below(0.5), heart.behind(heart.across), heart.behind(np.cross(heart.up, heart.across))]
case = heart.case(end, pressure=1.0, period=1000, dt=step, adaptive=True, zeta=2.5) | {
    "fibres": {"angles": [60, -60], "laplace": "mixed"},
    "electrophysiology": {
        **PRINTED_SCALE,
        "dt": 0.1,
        "divisions": divisions,
        "solver": "explicit",
        "correct_speed": True,
        "adaptive": True,
    },
    "stimulus": [{"where": heart.below(0.2)}, {"where": " and ".join(octant), "start": 335}],
    "output": {"every": 50},
}

times = [350, 400, 500, 600, 700]
activations = demo.sized(["strain"], ["strain", "stress"], ["strain", "stress"])
sheet, axes = figure(len(activations), len(times) + 1, (2.0, 2.7))
numbers: dict[str, Any] = {}
for row, activation in zip(axes.reshape(len(activations), -1), activations):
    runs = {
        name: demo.run(
            f"{activation} {name}", case, {"mechanics.activation": activation, "electrophysiology.D2": D2}
        )
        for name, D2 in (("assisted", PRINTED_SCALE["D2"]), ("unassisted", 0.0))
    }
    scene = Scene(runs["assisted"], "v", cut=False)
    scene.draw_times(row[:-1], times)
    row[0].set_title(f"active {activation}\n{row[0].get_title()}")
    scene.animate(demo.folder / f"{activation}.gif")
    gaps = [
        np.abs(runs["assisted"].field("v", i) - runs["unassisted"].field("v", i)).mean()
        for i in range(len(runs["assisted"].times))
    ]
    row[-1].plot(runs["assisted"].times, gaps)
    row[-1].set(xlabel="time (ms)", ylabel="mean |Δv| due to D2")
    for name, results in runs.items():
        numbers[f"{activation}, {name}: part activated twice after S2"] = np.mean(
            activations_after(results, 340) >= 2
        )
        numbers[f"{activation}, {name}: last activation (ms)"] = np.nanmax(
            results.maps["last_activation_time"]
        )
    numbers[f"{activation}: mean |Δv| at 600 ms"] = gaps[runs["assisted"].frame_at(600)]
    numbers[f"{activation}: greatest thickening"] = wall_thickening(runs["assisted"]).max()
    numbers[f"{activation}: greatest torsion (degrees)"] = max(torsion(runs["assisted"]), key=abs)
demo.finish(sheet, numbers)
