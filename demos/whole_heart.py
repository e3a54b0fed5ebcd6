"""The last beat of whole_heart.toml: the potential on the moving wall, pressure-volume loops and the ECG."""

from pathlib import Path

from common import TINY_HEART, Demo

import firecardiac
from firecardiac.output.clinical.normal_ranges import PER_OUR_UNIT
from firecardiac.output.figures.ecg import draw_paper
from firecardiac.output.figures.scene import Scene, figure

demo = Demo(__doc__)
case = firecardiac.load_case(Path(__file__).with_suffix(".toml"), demo.sized(TINY_HEART, {}, {})).to_dict()
results = demo.run("heart", case)
left = results.summary["heart"]["lv"]
ecg = results.summary["ecg"]

sheet, (blank,) = figure(size=(13, 6))
blank.remove()
panels = sheet.subplot_mosaic("abcE;LLLE", width_ratios=[1, 1, 1, 2.2])
emptied = left["end_diastole"] + left["contraction_time"] + left["ejection_time"]
moments = {
    "activation": ecg["onset"] + 0.75 * ecg["qrs"],
    "end of ejection": emptied,
    "filling": results.summary["time"],
}
scene = Scene(results, "v", turn=180)
for key, (title, time) in zip("abc", moments.items()):
    scene.draw(panels[key], results.frame_at(time))
    panels[key].set_title(title)
scene.add_colour_bar(sheet, panels["c"])

history = results.history
last = history["time"] >= results.summary["time"] - case["purkinje"]["period"]
for name, title in (("lv", "left"), ("rv", "right")):
    volume = PER_OUR_UNIT["mL"] * history[f"volume:{name}"][last]
    pressure = PER_OUR_UNIT["mmHg"] * history[f"pressure:{name}"][last]
    fraction = results.summary["heart"][name]["ejection_fraction"]
    panels["L"].plot(volume, pressure, label=f"{title}: ejection fraction {fraction:.0%}")
panels["L"].set(xlabel="volume (mL)", ylabel="pressure (mmHg)")
panels["L"].legend(loc="center")
draw_paper(panels["E"], results.leads)
demo.finish(
    sheet, {"ejection fraction": left["ejection_fraction"], "QRS (ms)": ecg["qrs"], "QT (ms)": ecg["qt"]}
)
