"""Left bundle branch block in the coupled heart, and pacing both ventricles. Nothing is fitted again."""

from pathlib import Path

import numpy as np
from common import TINY_HEART, Demo

import firecardiac
from firecardiac.clinical.ranges import in_clinical_units
from firecardiac.figures.ecg_paper import draw_paper
from firecardiac.figures.pictures import figure
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.ventricles import Ventricles


def pacing_sites(mesh: MeshData) -> list[list[float]]:
    """The right cavity's apex, and the left ventricle's lateral epicardium: where a device's leads go."""
    ventricles = Ventricles(mesh)
    right, outer = (mesh.points[mesh.facets[mesh.on(name)]].mean(axis=1) for name in ("rv", "epi"))
    from_lateral = np.pi - np.abs(ventricles.rotational(outer))
    lateral = np.hypot(from_lateral / np.pi, ventricles.apicobasal(outer) - 0.6).argmin()
    return [right[ventricles.apicobasal(right).argmin()].tolist(), outer[lateral].tolist()]


demo = Demo(__doc__)
size = demo.sized(TINY_HEART, {"mesh.spacing": 12}, {})
case = firecardiac.load_case(Path(__file__).with_name("whole_heart.toml"), size).to_dict()
period = case["purkinje"]["period"]

runs = {"healthy": demo.run("healthy", case)}
block = {"purkinje.blocks": ["left"]}
runs["left bundle blocked"] = demo.run("blocked", case, block)
# The device fires when the healthy ventricles would have begun.
start = runs["healthy"].summary["ecg"]["onset"] % period
device = {"sites": pacing_sites(runs["healthy"].mesh), "radius": 4, "start": start, "period": period}
runs["blocked, and both ventricles paced"] = demo.run("paced", case, block | {"stimulus": [device]})

sheet, axes = figure(1, len(runs), size=(5, 6.5))
numbers = {}
for panel, (name, results) in zip(axes, runs.items()):
    heart = results.summary["heart"]["lv"]
    numbers[f"{name}: QRS (ms)"] = results.summary["ecg"]["qrs"]
    numbers[f"{name}: greatest dP/dt (mmHg/s)"] = rise = in_clinical_units("dpdt_max", heart["dpdt_max"])
    numbers[f"{name}: stroke volume (mL)"] = in_clinical_units("stroke_volume", heart["stroke_volume"])
    draw_paper(panel, results.leads)
    panel.set_title(f"{name.capitalize()}: {rise:,.0f} mmHg/s\n{panel.get_title()}", fontsize=10)
demo.finish(sheet, numbers)
