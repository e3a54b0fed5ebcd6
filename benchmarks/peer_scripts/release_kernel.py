"""Time an ionic model's kernel, on states spread evenly over a beat. It uses only what release 0.1.0 had."""

import json
import sys
from time import perf_counter

import numpy as np
from firecardiac.electrophysiology.cellml import CellMLModel
from firecardiac.electrophysiology.single_cell import KICK, pace

CELLS = 50_000
DT = 0.02

model = CellMLModel(json.loads(sys.argv[1])["file"])
beat = pace(model, KICK, 800, DT)
times = np.linspace(0, len(beat.v) - 1, CELLS).astype(int)
trials = []
for _ in range(5):
    v = beat.v[times]
    gates = np.ascontiguousarray(beat.gates[:, times])
    started = perf_counter()
    for _ in range(10):
        model.react(v, gates, DT)
    trials.append(1e9 * (perf_counter() - started) / 10 / CELLS)
print(json.dumps({"ns": min(trials), "apd90": beat.apd90}))
