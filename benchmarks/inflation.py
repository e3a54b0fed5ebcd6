"""Land problem 2 on about 2,300 cells: l = 1 and the default, against Taylor-Hood with MUMPS in 20 load
steps.
"""

from typing import Any

from firecardiac.geometry.shapes import ellipsoid
from firecardiac.verification.land import APEX, final_z, inflation


def measure() -> dict[str, Any]:
    mesh = ellipsoid(2.2)
    ours, plain = inflation(mesh), inflation(mesh, "direct", isochoric=True, element="taylor_hood")
    ours.advance(1.0)
    for step in range(1, 21):
        plain.advance(step / 20)
    figures = {"cells": len(mesh.cells), "speed-up": plain.seconds / ours.seconds}
    for name, mechanics in (("ours", ours), ("Taylor-Hood", plain)):
        figures |= {
            f"{name} s": mechanics.seconds,
            f"{name} apex z": final_z(mechanics, [APEX["mid-wall"]])[0],
        }
    return figures
