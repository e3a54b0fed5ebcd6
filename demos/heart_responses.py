"""The healthy heart's response to more blood volume, more resistance and a scar, with nothing refitted."""

from pathlib import Path

from common import TINY_PUMP, Demo

import firecardiac
from firecardiac.anatomy.coordinates import SEGMENTS
from firecardiac.output.clinical.normal_ranges import PER_OUR_UNIT
from firecardiac.output.figures.scene import figure
from firecardiac.output.recording.checkpoint import Checkpoint

SCARRED = [5, 6, 11, 12]
SCAR = {"segments": SCARRED, "mechanics": {"active": {"Tref": 0}, "material": {"a": 10}}}
ML = PER_OUR_UNIT["mL"]
MMHG = PER_OUR_UNIT["mmHg"]

demo = Demo(__doc__)
size = demo.sized(TINY_PUMP, {"mesh.spacing": 12}, {})
case = firecardiac.load_case(Path(__file__).with_name("healthy_heart.toml"), size).to_dict()
loop = case["circulation"][0]
conditions = {
    "usual": {},
    "10% more blood": {"circulation.0.blood_volume": 1.1 * loop["blood_volume"]},
    "lateral scar": {"region": [*case["region"], SCAR]},
}

sheet, (loops, strains) = figure(1, 2, size=(5.5, 4))
numbers = {}
runs = {name: demo.run(name, case, changes) for name, changes in conditions.items()}
for name, results in runs.items():
    history = results.history
    last = history["time"] >= results.summary["time"] - loop["period"]
    loops.plot(ML * history["volume:lv"][last], MMHG * history["pressure:lv"][last], label=name)
    heart = results.summary["heart"]["lv"]
    by_segment = [100 * heart["segments"][str(number)]["circumferential_strain"] for number in SEGMENTS[:-1]]
    strains.plot(SEGMENTS[:-1], by_segment, "o")
    numbers[f"{name}: stroke volume (mL)"] = ML * heart["stroke_volume"]
    numbers[f"{name}: circumferential strain by segment (%)"] = by_segment

# Raise the resistance abruptly, starting from the final state of the usual run.
simulation = firecardiac.build(case, {"circulation.0.R_sa": 1.5 * loop["R_sa"]})
Checkpoint.read(runs["usual"].path / "checkpoint.h5").restore(simulation)
assert simulation.mechanics
circulation = simulation.mechanics.circulation
before = len(circulation.states[0].beats)
steps = simulation.steps(simulation.time + demo.sized(1, 3, 3) * loop["period"])
course = [(ML * circulation.states[0].volume, MMHG * circulation.states[0].pressure) for _ in steps]
loops.plot(*zip(*course), label="50% more resistance, the next beats")
after = circulation.states[0].beats[before:]
numbers["50% more resistance: stroke volumes (mL)"] = [ML * beat["stroke_volume"] for beat in after]

loops.set(xlabel="volume (mL)", ylabel="pressure (mmHg)")
for number in SCARRED:
    strains.axvspan(number - 0.5, number + 0.5, color="0.9", linewidth=0)
strains.set(
    xlabel="AHA segment, shaded where scarred", ylabel="circumferential strain (%)", xticks=SEGMENTS[:-1]
)
sheet.legend(loc="outside lower center", ncols=4)
demo.finish(sheet, numbers)
