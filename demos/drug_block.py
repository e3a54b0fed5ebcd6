"""Sinus rhythm with the ToR-ORd ionic model, and its QT interval when the potassium current IKr is halved."""

from pathlib import Path

from common import Demo

import firecardiac
from firecardiac.output.figures.ecg import PAPER_SIZE, draw_paper
from firecardiac.output.figures.scene import figure

demo = Demo(
    __doc__, cell_model="ToR-ORd in CellML, such as ToRORd_dynCl_endo.cellml of jtmff/torord on GitHub"
)
# This gradient is calibrated for upright T waves. The drug block then scales IKr everywhere.
gradient = {"name": "IKr.IKr", "transmural": [0.85, 1.25], "apicobasal": [1.06, 0.94]}
changes = {
    "time.end": 750,
    "electrophysiology.cell_type": None,
    "electrophysiology.cellml": demo.cell_model,
    "electrophysiology.dt": 0.05,
    "electrophysiology.divisions": demo.sized(1, 3, 4),
    "electrophysiology.gradient": demo.sized(None, gradient | {"levels": 5}, gradient),
}
case = firecardiac.load_case(Path(__file__).with_name("sinus_rhythm.toml"), changes).to_dict()
usual = demo.run("usual", case)
blocked = demo.run("IKr halved", case, {"electrophysiology.scale": {"IKr.IKr": 0.5}})

sheet, (axes,) = figure(size=PAPER_SIZE)
draw_paper(axes, blocked.leads, beside=usual.leads)
axes.set_title(f"IKr halved, beside the usual in blue\n{axes.get_title()}", fontsize=10)
numbers = {
    f"{name}: {key.upper()} (ms)": results.summary["ecg"][key]
    for name, results in (("usual", usual), ("IKr halved", blocked))
    for key in ("qrs", "qt")
}
demo.finish(sheet, numbers)
