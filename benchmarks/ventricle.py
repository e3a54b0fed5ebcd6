"""The contracting ventricle that the mechanics benchmarks share."""

from pathlib import Path
from typing import Any

import firecardiac
from firecardiac.simulation import Simulation

DEMO = Path(__file__).resolve().parents[1] / "demos" / "ventricle.toml"
# Uniform refinements of one coarse mesh, by roughly how many cells they give.
COARSEST_SPACING = 4.0
HALVINGS = {7_000: 1, 47_000: 2, 400_000: 3}

# The demo with the paper's lowest order, and fixed steps.
PLAIN = {"mechanics.degree": 0, "mechanics.adaptive": False, "fibres.laplace": "primal"}
PLAIN_WAVE = {
    "mesh.spacing": 1.5,
    "electrophysiology.adaptive": False,
    "electrophysiology.correct_speed": False,
}

# Mesh spacings, by roughly how many cells they give.
SPACING = {7_000: 1.45, 47_000: 0.705, 400_000: 0.338, 470_000: 0.32}

# Shortening that sweeps from apex to base as in the demo, but needs no electrophysiology.
SWEEP = "-0.044 * (1 - exp(-(max(t - (z + 20) / 1.1, 0) / 20)^2))"


def contracting(cells: int, solver: str, halved: bool = False, **mechanics: Any) -> Simulation:
    overrides = {"electrophysiology": None, "stimulus": None, "mesh.spacing": SPACING[cells]} | PLAIN
    if halved:
        overrides |= {"mesh.spacing": COARSEST_SPACING, "mesh.refine": HALVINGS[cells]}
    settings = {
        f"mechanics.{key}": value for key, value in ({"active.prescribed": SWEEP} | mechanics).items()
    }
    return firecardiac.build(DEMO, overrides | settings, solver=solver, divided=True)
