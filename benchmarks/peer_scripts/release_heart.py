"""Steps of a case, timed one by one. It uses only what release 3a9b09f had."""

import json
import pickle
import resource
import sys
from pathlib import Path
from time import process_time

import firecardiac

asked = json.loads(sys.argv.pop())
simulation = firecardiac.build(asked["case"], asked["changes"], solver=asked["solver"])
assert simulation.mechanics
mechanics = simulation.mechanics
stress = next(variable for variable in mechanics.variables() if variable.name == "mean_fibre_stress")
rows = []
for start, end in asked["windows"]:
    if start:
        simulation.roll_back(pickle.loads(Path(asked["states"], f"{start:g}").read_bytes()))
        simulation.restored()
    began = process_time()
    for time in simulation.steps(end):
        seconds = process_time() - began
        volumes = [state.volume for state in mechanics.circulation.states]
        rows.append({"time": time, "seconds": seconds, "readings": [*volumes, stress.read()]})
        if time in asked.get("saves", ()):
            Path(asked["states"], f"{time:g}").write_bytes(pickle.dumps(simulation.snapshot()))
        began = process_time()
outcome = {
    "rows": rows,
    "solver": mechanics.preset.name,
    "unknowns": sum(mechanics.equations.spaces[name].dim() for name in mechanics.system.fields),
    "counts": dict(mechanics.newton.counts),
    "peak_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
}
print(json.dumps(outcome))
