"""Volumetric locking: Cook's membrane and the Guccione beam with four elements, against mesh size and ζ."""

from typing import Any

import numpy as np
from common import Demo

from firecardiac import SolverError, build
from firecardiac.meshing.shapes import box, mapped
from firecardiac.output.figures.scene import figure
from firecardiac.verification.land import beam_tip

ELEMENTS: dict[str, dict[str, Any]] = {
    "l = 0": {"degree": 0},
    "l = 1": {"degree": 1},
    "Taylor-Hood": {"element": "taylor_hood"},
    "P2-P1dc": {"element": "p2_p1dc"},
}
ZETAS = {f"l = {l}, ζ = {zeta}": {"degree": l, "zeta": zeta} for l in (0, 1) for zeta in (0.025, 0.25, 2.5)}
# The paper's shear load is 100, with no unit. 100 kPa turns cells at the clamped corner inside out.
COOK = {
    "mesh": {"shape": "box", "size": [1, 1], "spacing": 1},
    "time": {"end": 1},
    "mechanics": {
        **{
            "density": 0,
            "viscosity": False,
            "activation": "stress",
            "active": {"prescribed": 0.7},
            "max_halvings": 12,
        },
        "boundary": [{"on": "x0", "type": "fixed"}, {"on": "x1", "type": "traction", "value": [0, 1.0]}],
    },
}


def cook_corner(across: int, **element: Any) -> float:
    def taper(p: np.ndarray) -> np.ndarray:
        return np.stack([48 * p[:, 0], 44 * p[:, 0] + p[:, 1] * (44 - 28 * p[:, 0])], axis=1)

    mesh = mapped(box([1, 1], 1 / across), taper)
    simulation = build(COOK, {f"mechanics.{key}": value for key, value in element.items()}, mesh=mesh)
    simulation.advance(1)
    assert simulation.mechanics
    return simulation.domain.by_vertex(simulation.mechanics.displacement)[mesh.points.sum(axis=1).argmax(), 1]


def or_nan(solve: Any, across: int, element: dict[str, Any]) -> float:
    try:
        return solve(across, **element)
    except SolverError as error:
        print(f"{element} with {across} cells across: {error}")
        return np.nan


demo = Demo(__doc__)
problems = {
    "Cook's corner, vertical displacement (mm)": (
        cook_corner,
        demo.sized([2, 4], [4, 8, 16, 32], [4, 8, 16, 32, 64, 128]),
    ),
    "beam's tip, z (mm)": (beam_tip, demo.sized([], [1, 2, 3, 4], [1, 2, 3, 4, 6, 8])),
}
sheet, axes = figure(2, 2, (5, 3.8))
numbers: dict[str, Any] = {}
for column, (title, (solve, meshes)) in enumerate(problems.items()):
    numbers[f"{title}: cells across"] = meshes
    for panel, variants in zip(axes[column::2], (ELEMENTS, ZETAS)):
        for name, element in list(variants.items())[: demo.sized(1, None, None)]:
            numbers[f"{title}: {name}"] = values = [or_nan(solve, across, element) for across in meshes]
            panel.plot(meshes, values, "o-", label=name)
        panel.set(xlabel="cells across", ylabel=title)
        panel.legend(fontsize=8)
for panel in axes[1::2]:
    panel.axhline(4.17, color="grey", linestyle=":")
demo.finish(sheet, numbers)
