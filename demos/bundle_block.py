"""Left bundle branch block and biventricular pacing, in a still and a beating heart, without refitting."""

from pathlib import Path
from typing import Any

import numpy as np
from common import TINY_HEART, Demo

import firecardiac
from firecardiac.anatomy.coordinates import Ventricles
from firecardiac.mesh.meshdata import MeshData
from firecardiac.output.clinical.normal_ranges import in_clinical_units
from firecardiac.output.figures.ecg import draw_paper
from firecardiac.output.figures.scene import figure

demo = Demo(__doc__)


def pacing_sites(mesh: MeshData) -> list[list[float]]:
    """Return the sites of a pacemaker's leads: the right ventricle's apex and the left lateral epicardium."""
    ventricles = Ventricles(mesh)
    right, outer = (mesh.points[mesh.facets[mesh.on(name)]].mean(axis=1) for name in ("rv", "epi"))
    from_lateral = np.pi - np.abs(ventricles.rotational(outer))
    lateral = np.hypot(from_lateral / np.pi, ventricles.apicobasal(outer) - 0.6).argmin()
    return [right[ventricles.apicobasal(right).argmin()].tolist(), outer[lateral].tolist()]


def three_runs(name: str, size: dict[str, Any]) -> dict[str, Any]:
    """Run a demo's case as it is, with the block, and with the block and a pacemaker."""
    case = firecardiac.load_case(Path(__file__).with_name(f"{name}.toml"), size).to_dict()
    healthy = demo.run(f"{name} healthy", case)
    block = {"purkinje.blocks": ["left"]}
    # The device fires when the healthy ventricles would have begun.
    device = {"sites": pacing_sites(healthy.mesh), "radius": 4, "start": healthy.summary["ecg"]["onset"]}
    if period := case["purkinje"].get("period"):
        device |= {"start": device["start"] % period, "period": period}
    return {
        "healthy": healthy,
        "left bundle blocked": demo.run(f"{name} blocked", case, block),
        "blocked and paced": demo.run(f"{name} paced", case, block | {"stimulus": [device]}),
    }


tiny_still = {
    "electrophysiology.model": "eikonal",
    "electrophysiology.divisions": 2,
    "ecg.torso": "unbounded",
}
hearts = {
    "still": three_runs("sinus_rhythm", demo.sized(tiny_still, {}, {})),
    "beating": three_runs("whole_heart", demo.sized(TINY_HEART, {"mesh.spacing": 12}, {})),
}

sheet, axes = figure(len(hearts), 3, size=(5, 6))
panels = iter(np.ravel(axes))
numbers = {}
for heart, runs in hearts.items():
    for state, results in runs.items():
        name = f"{heart}, {state}"
        title = name.capitalize()
        numbers[f"{name}: QRS (ms)"] = results.summary["ecg"]["qrs"]
        if heart == "beating":
            left = results.summary["heart"]["lv"]
            rise = in_clinical_units("dpdt_max", left["dpdt_max"])
            numbers[f"{name}: greatest dP/dt (mmHg/s)"] = rise
            numbers[f"{name}: stroke volume (mL)"] = in_clinical_units("stroke_volume", left["stroke_volume"])
            title += f": {rise:,.0f} mmHg/s"
        panel = next(panels)
        draw_paper(panel, results.leads)
        panel.set_title(f"{title}\n{panel.get_title()}", fontsize=10)
demo.finish(sheet, numbers)
