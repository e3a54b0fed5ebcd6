"""Land's problem 2 on about 2,300 cells: three fields with P2 displacement (l = 1) against Taylor-Hood.

Both use the same solver and load steps.
"""

from typing import Any

from firecardiac.verification.land import (
    APEX,
    PULSE_SPACING,
    final_z,
    inflated,
    inflation,
    unstructured_ventricle,
)

# Without the isochoric energy this element fails at a fifth of the load.
TAYLOR_HOOD: dict[str, Any] = {"element": "taylor_hood", "isochoric": True}


def measure() -> dict[str, Any]:
    mesh = unstructured_ventricle(PULSE_SPACING)
    plain = inflation(mesh, "direct", **TAYLOR_HOOD)
    for step in range(1, 21):
        plain.advance(step / 20)
    solved = {
        "l = 1": inflated(mesh),
        "Taylor-Hood": inflated(mesh, **TAYLOR_HOOD),
        "Taylor-Hood, direct, 20 load steps": plain,
    }
    figures: dict[str, Any] = {"cells": len(mesh.cells)}
    for name, mechanics in solved.items():
        figures[f"{name}: s"] = mechanics.seconds
        figures[f"{name}: mid-wall apex z"] = final_z(mechanics, [APEX["mid-wall"]])[0]
    return figures | {"speed-up over Taylor-Hood": solved["Taylor-Hood"].seconds / solved["l = 1"].seconds}
