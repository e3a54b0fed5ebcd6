"""Time a ms of the monodomain from each of some stored states. It uses only what release 0.1.0 had."""

import json
import sys

import numpy as np

given = json.loads(sys.argv.pop())

import firecardiac  # noqa: E402

tissue = firecardiac.build(given["case"]).electrophysiology
assert tissue
population = tissue.membrane.population
names = [name.lower().rstrip("_") for name in population.models[0].gate_names]
costs = []
for path in given["states"]:
    stored = np.load(path)
    rows = [stored["names"].tolist().index(name) for name in names]
    tissue.v[:] = stored["v"][tissue.grid.node_ids]
    population.gates = stored["gates"][rows][:, tissue.grid.node_ids]
    # The first steps give the solver its first guess.
    tissue.advance(tissue.time + 0.1)
    before = tissue.seconds
    tissue.advance(tissue.time + 0.3)
    costs.append((tissue.seconds - before) / 0.3)
print(json.dumps(costs))
