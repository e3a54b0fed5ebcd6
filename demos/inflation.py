"""Inflation and deflation with the patient-specific constants: fibre stress against stretch."""

from typing import Any

import numpy as np
from common import Demo

from firecardiac.output.analysis import loop_area
from firecardiac.output.figures.scene import figure

PATIENT = {
    "a": 0.2096,
    "b": 3.243,
    "af": 3.0634,
    "bf": 3.4595,
    "as": 0.7334,
    "bs": 1.5473,
    "afs": 0.3646,
    "bfs": 3.39,
}
MODELS: dict[str, dict[str, Any]] = {
    "hyperelastic, quasi-static": {"mechanics.viscosity": False, "mechanics.density": 0},
    **{
        f"δ = {delta:g}": {"mechanics.viscosity": {"delta": delta, "beta": 1.0}}
        for delta in (2.26, 22.6, 226.0)
    },
}

demo = Demo(__doc__, takes_mesh=True)
spacing, step = demo.sized((4.0, 15.0), (2.0, 2.5), (0.6, 0.5))
heart = demo.ventricle(spacing)
case = heart.case(300, pressure=1.0, period=300, dt=step, zeta=1.0, material=PATIENT)
case["probe"] = [{"name": side, "point": heart.point(side, 0.8)} for side in ("endo", "epi")]

sheet, axes = figure(1, 3, (4.2, 3.6))
numbers: dict[str, Any] = {}
for name, change in MODELS.items():
    results = demo.run(name.replace("δ", "delta"), case, change)
    for panel, (side, trace) in zip(axes, results.probes.items()):
        panel.plot(trace["fibre_stretch"], trace["fibre_stress"], label=name)
        panel.set(title=f"{side}cardium", xlabel="fibre stretch", ylabel="fibre stress (kPa)")
        numbers[f"{name}: {side} loop area (kPa)"] = loop_area(trace["fibre_stretch"], trace["fibre_stress"])
    volume, pressure = results.series("volume")["endo"], np.sin(np.pi * results.history["time"] / 300) ** 2
    axes[2].plot(volume, pressure)
    numbers[f"{name}: pressure-volume loop area (kPa mm³)"] = loop_area(volume, pressure)
axes[2].set(title="cavity", xlabel="volume (mm³)", ylabel="pressure (kPa)")
axes[0].legend(fontsize=8)
demo.finish(sheet, numbers)
