"""One coupled beat of the human ventricle, with ten Tusscher's model at 0.5 mm and P2 displacement (l = 1).

It is timed on one rank against samples of release 0.1.0, whose mechanics is left out of its time.
`heartbeat_steps` compares its results with those of fixed steps.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import firecardiac
from benchmarks.release import model_file, run_script
from firecardiac.case.schema.case import Case

HUMAN = Path(__file__).resolve().parents[1] / "demos" / "human_ventricle.toml"
END = 800
# The start of each phase in ms, and a time to sample it: filling, activation, plateau, recovery and rest.
PHASES = {0: 60, 120: 140, 170: 300, 400: 440, 500: 700}


def beat(divisions: int = 14) -> Case:
    changes = {
        "time.end": END,
        "electrophysiology.cellml": model_file("CELL_MODEL"),
        "electrophysiology.dt": 0.02,
        "electrophysiology.divisions": divisions,
        "stimulus.0.start": 120,
        "output": {"every": 0, "checkpoint_every": 0, "plots": False},
    }
    return firecardiac.load_case(HUMAN, changes)


def _released_case(case: Case) -> dict[str, Any]:
    wave = case.electrophysiology
    assert wave
    keys = {"cellml": str(wave.cellml), "dt": wave.dt, "divisions": wave.divisions, "D2": 0, "fast_layer": {}}
    mesh = case.mesh.model_dump(exclude_defaults=True)
    return {"mesh": mesh, "time": {"end": END}, "electrophysiology": keys}


def measure() -> dict[str, Any]:
    case = beat()
    simulation = firecardiac.build(case)
    tissue = simulation.electrophysiology
    assert tissue and tissue.multirate and simulation.mechanics
    population = tissue.membrane.population
    names = [name.lower().rstrip("_") for name in population.models[0].gate_names]
    with tempfile.TemporaryDirectory() as folder:
        states = [f"{folder}/{time}.npz" for time in PHASES.values()]
        for time, path in zip(PHASES.values(), states):
            simulation.advance(time)
            np.savez(
                path, v=tissue.grid.gather(tissue.v), gates=tissue.grid.gather(population.gates), names=names
            )
        simulation.advance(END)
        costs = run_script("release_wave", {"case": _released_case(case), "states": states}, released=True)
    released = np.diff([*PHASES, END]) @ costs
    seconds = tissue.seconds + simulation.mechanics.seconds
    return {
        "nodes": tissue.grid.size,
        "s in the wave": tissue.seconds,
        "s in the mechanics": simulation.mechanics.seconds,
        "steps of the mechanics": simulation.mechanics.steps,
        "part of the short steps that were taken": np.divide(*tissue.multirate.short_share),
        "s a ms in 0.1.0, by phase": costs,
        "s in the wave in 0.1.0": released,
        "speed-up": released / seconds,
    }
