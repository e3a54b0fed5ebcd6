"""Pressure-volume loops of the human ventricle under a raised afterload and a raised preload."""

from pathlib import Path
from typing import Any

from common import Demo

from firecardiac import load_case
from firecardiac.case.tables.columns import KPA_PER_MMHG
from firecardiac.output.figures.scene import figure

CONDITIONS: dict[str, dict[str, Any]] = {
    "usual": {},
    "afterload raised": {"circulation.0.resistance": 0.2, "circulation.0.arterial_pressure": 16.0},
    "preload raised": {"circulation.0.filling_pressure": 2.0},
}
# Without --full, the whole wall is stimulated at once, which needs no fine mesh.
AT_ONCE = {
    "electrophysiology.divisions": 1,
    "stimulus": [{"where": "1", "start": 400, "period": 800, "duration": 1, "amplitude": 0.5}],
}

demo = Demo(__doc__)
size = demo.sized(AT_ONCE | {"mesh.spacing": 16, "time.end": 4}, AT_ONCE | {"time.end": 1600}, {})
case = load_case(Path(__file__).with_name("human_ventricle.toml"), size).to_dict()
sheet, (axes,) = figure(size=(5.5, 4))
numbers = {}
for name, change in CONDITIONS.items():
    results = demo.run(name, case, change)
    last = results.history["time"] >= results.summary["time"] - 800
    axes.plot(
        results.series("volume")["endo"][last] / 1000,
        results.series("pressure")["endo"][last] / KPA_PER_MMHG,
        label=name,
    )
    numbers[f"{name}: stroke volumes (mL)"] = [
        beat["stroke_volume"] / 1000 for beat in results.summary["circulation"]["endo"]["beats"]
    ]
axes.set(xlabel="volume (mL)", ylabel="pressure (mmHg)")
axes.legend()
demo.finish(sheet, numbers)
