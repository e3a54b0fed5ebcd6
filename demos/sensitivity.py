"""Sensitivity to α1, α2 and η, and the range of D2 in which the diffusivity stays positive definite."""

from typing import Any

import numpy as np
from common import Demo, s1_s2_slab

from firecardiac import build
from firecardiac.output.analysis import line_profile
from firecardiac.output.figures.scene import figure

PARAMETERS = {
    "α1": ("mechanics.active.alpha1", 10.0),
    "α2": ("mechanics.active.alpha2", 5.0),
    "η": ("mechanics.boundary.0.stiffness", 0.01),
}

demo = Demo(__doc__)
side, spacing, divisions, end = demo.sized((2, 1, 8, 4), (12, 0.5, 5, 432), (12, 0.125, 2, 432))
case = s1_s2_slab(side, spacing, divisions, end)
case["mechanics"]["zeta"] = 0.25 * (0.085 / spacing) ** 2  # the paper's ζ h²
reference = demo.run("reference", case)

sheet, axes = figure(2, 2, (5, 3.3))
numbers: dict[str, Any] = {}
for panel, (name, (key, usual)) in zip(axes, PARAMETERS.items()):
    field, label = ("displacement", "x displacement (mm)") if name == "η" else ("activation", "Ta (kPa)")
    for value in (usual / 10, usual, usual * 10):
        results = reference if value == usual else demo.run(f"{key} {value:g}", case, {key: value})
        x, values = line_profile(
            results, field, [0, side / 2], [side, side / 2], count=round(2 * side / spacing)
        )
        panel.plot(x, values[:, 0] if name == "η" else values, label=f"{name} = {value:g}")
        numbers[f"{name} = {value:g}: largest Ta, |u|, stress norm"] = [
            np.abs(results.field(quantity)).max()
            for quantity in ("activation", "displacement", "stress_norm")
        ]
    panel.set(xlabel=f"x (mm), half way up, at {end} ms", ylabel=label)
    panel.legend()

for name, viscous in (("viscoelastic", True), ("hyperelastic", False)):
    simulation = build(case, {"mechanics.viscosity": viscous})
    times, low, high = np.array([(time, *simulation.safe_D2()) for time in simulation.steps(end)]).T
    axes[3].semilogy(times, high, label=name)
    numbers[f"{name}: safe D2 throughout"] = [low.max(), high.min()]
axes[3].axhline(2.1e-6, color="grey", linestyle=":", label="the paper's limit")
axes[3].set(xlabel="time (ms)", ylabel="largest safe D2 (mm²/(ms kPa))", ylim=(1e-6, 1e-1))
axes[3].legend()
demo.finish(sheet, numbers)
