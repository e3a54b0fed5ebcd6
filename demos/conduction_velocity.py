"""Conduction velocity along the fibres against h and Δt, with gating variables at nodes or in mesh cells."""

from typing import Any

import numpy as np
from common import PRINTED_SCALE, Demo

from firecardiac import SolverError
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.output.figures.scene import figure
from firecardiac.verification.cable import plane_wave_velocity

# The paper's cell diameters, and its conduction velocities at Δt = 0.01 ms.
PAPER = {0.3817: 0.0994, 0.1909: 0.0637, 0.1527: 0.0620, 0.1273: 0.0589, 0.0849: 0.0550, 0.0768: 0.0547}


def speed(diameter: float, dt: float, gates: str) -> float:
    spacing, conductivity = diameter / np.sqrt(2), Conductivity(PRINTED_SCALE["D0"], PRINTED_SCALE["D1"])
    try:
        return plane_wave_velocity(
            conductivity, spacing=spacing, dt=dt, length=40 * spacing if spacing > 0.05 else 2.0, gates=gates
        )
    except SolverError:
        return np.nan


demo = Demo(__doc__)
diameters = demo.sized([0.1273], [*PAPER, 0.03, 0.01], [*PAPER, 0.03, 0.01, 0.003])
sheet, axes = figure(1, 2, (5, 3.8), sharey=True)
numbers: dict[str, Any] = {"h (mm)": diameters}
for panel, gates in zip(axes, ("nodes", "cells")):
    for dt in demo.sized([0.1], [0.3, 0.1, 0.05, 0.01], [0.3, 0.1, 0.05, 0.01, 0.002]):
        numbers[f"{gates}, Δt = {dt}"] = speeds = [speed(diameter, dt, gates) for diameter in diameters]
        panel.plot(diameters, speeds, "o-", label=f"Δt = {dt} ms")
    panel.plot(list(PAPER), list(PAPER.values()), "ks--", label="the paper, Δt = 0.01 ms")
    panel.axhline(0.1149, color="grey", linestyle=":", label="resolved cable")
    panel.set(title=f"gates: {gates}", xlabel="cell diameter h (mm)", ylabel="speed (mm/ms)")
axes[0].legend(fontsize=8)
demo.finish(sheet, numbers)
