"""The human demo's ventricle in a static systole, by element, transmural coordinate and mesh spacing."""

import tempfile
from typing import Any

import firecardiac
from benchmarks.heartbeat import HUMAN

# mechanics.degree (the paper's l), fibres.laplace and the spacing in mm.
MESHES = (
    (0, "primal", 7),
    (0, "quadratic", 3.5),
    (1, "primal", 7),
    (1, "quadratic", 10),
    (1, "quadratic", 7),
    (1, "quadratic", 5),
    (1, "quadratic", 3.5),
)


def systole() -> dict[str, Any]:
    """Return the case of a static systole at 15 kPa, with the fibres shortened by 19%."""
    case = firecardiac.load_case(HUMAN).to_dict()
    mechanics = case["mechanics"] | {"density": 0, "viscosity": False, "dt": 1, "adaptive": False}
    mechanics["active"] = {"K0": 1.5, "prescribed": -0.19}
    mechanics["boundary"].append({"on": "endo", "type": "pressure", "value": 15})
    return {"mesh": case["mesh"], "time": {"end": 1}, "mechanics": mechanics, "output": {"plots": False}}


def measure() -> dict[str, Any]:
    figures: dict[str, float] = {}
    for degree, laplace, spacing in MESHES:
        changes = {"mechanics.degree": degree, "fibres.laplace": laplace, "mesh.spacing": spacing}
        with tempfile.TemporaryDirectory() as folder:
            results = firecardiac.run(systole(), folder, changes, quiet=True)
            found = {
                "cells": results.summary["mechanics"]["cells"],
                "mean fibre stress": results.history["mean_fibre_stress"][-1],
                "mean fibre stretch": results.history["mean_fibre_stretch"][-1],
                "cavity (mL)": results.series("volume")["endo"][-1] / 1000,
                "roughness": results.summary["stress_roughness"],
                "s": results.summary["mechanics"]["seconds"],
            }
        figures |= {f"l = {degree}, {laplace}, {spacing} mm: {key}": value for key, value in found.items()}
    return figures
