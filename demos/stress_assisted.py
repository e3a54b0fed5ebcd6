"""The effect of stress-assisted diffusion on a spiral, and on conduction velocity along and across fibres."""

from typing import Any

import numpy as np
from common import Demo, s1_s2_slab

from firecardiac import Scene
from firecardiac.output.analysis import conduction_velocity, line_profile
from firecardiac.output.figures.scene import figure

demo = Demo(__doc__)
side, spacing, divisions, end = demo.sized((2, 1, 8, 36), (12, 0.5, 6, 444), (12, 0.125, 2, 444))
case = s1_s2_slab(side, spacing, divisions, end)
# The paper's three values in our units, then one large enough to see.
strengths = demo.sized([1e-9, 2e-4], [1e-9, 7.5e-7, 5e-6, 2e-4], [1e-9, 7.5e-7, 5e-6, 2e-4])
across = {"fibres.direction": [0, 1], "stimulus.1": None, "time.end": min(end, 200)}

sheet, axes = figure(2, len(strengths), (3.1, 3.0))
speeds: dict[str, list[float]] = {"along": [], "across": []}
numbers: dict[str, Any] = {"D2": strengths}
for D2, panel in zip(strengths, axes):
    change = {"electrophysiology.D2": D2, "electrophysiology.indefinite": "floor"}
    runs = {
        "along": demo.run(f"along {D2:g}", case, change),
        "across": demo.run(f"across {D2:g}", case, change | across),
    }
    for direction, results in runs.items():
        speeds[direction].append(conduction_velocity(results, [0.3 * side, side / 2], [0.8 * side, side / 2]))
    Scene(runs["along"], "v").draw(panel)
    panel.set_title(f"D2 = {D2:g}, {end} ms")
    axes[-1].plot(
        *line_profile(runs["along"], "v", [0, 7 * side / 12], [side, 7 * side / 12]), label=f"{D2:g}"
    )
axes[-1].set(xlabel="x (mm), at 7/12 of the height", ylabel="v")
axes[-1].legend(fontsize=8)
for direction, values in speeds.items():
    numbers[f"speed {direction} the fibres (mm/ms)"] = values
    numbers[f"gain {direction} the fibres (%)"] = gains = 100 * (np.array(values) / values[0] - 1)
    axes[len(strengths)].semilogx(strengths, gains, "o-", label=direction)
axes[len(strengths)].set(xlabel="D2", ylabel="change in speed (%)")
axes[len(strengths)].legend()
for panel in axes[len(strengths) + 1 : -1]:
    panel.set_axis_off()
demo.finish(sheet, numbers)
