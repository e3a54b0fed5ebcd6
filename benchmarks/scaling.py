"""Cost against ranks, cells and steps. Each figure comes from a fresh process."""

import tempfile
import threading
from time import perf_counter, sleep
from typing import Any

import firecardiac
from benchmarks.launching import apart, serve
from benchmarks.ventricle import DEMO, PLAIN, PLAIN_WAVE, SPACING, contracting
from firecardiac.core.parallel import peak_memory_mib, resident_mib, world


def coupled(mesh: str) -> dict[str, float]:
    """Time the demo's first 50 ms, in which the wavefront crosses the wall and the ventricle contracts."""
    finer = {"mesh.spacing": SPACING[47_000], "electrophysiology.refine": 1} if mesh == "fine" else {}
    simulation = firecardiac.build(DEMO, PLAIN | PLAIN_WAVE | finer)
    started = perf_counter()
    simulation.advance(50)
    assert simulation.mechanics and simulation.electrophysiology
    parts = {"mechanics s": simulation.mechanics.seconds, "waves s": simulation.electrophysiology.seconds}
    return {"s": perf_counter() - started, **parts}


def sized(cells: str) -> dict[str, float]:
    simulation = contracting(int(cells), "condensed_amg")
    simulation.advance(15)
    assert simulation.mechanics
    seconds = simulation.mechanics.seconds / simulation.mechanics.steps
    return {"cells": len(simulation.domain.data.cells), "s/step": seconds, "MiB": peak_memory_mib(world())}


def endurance() -> dict[str, float]:
    """Track the memory over 10,000 coupled steps of a small paced ventricle, with all of a run's output."""
    samples: list[float] = []

    def watch() -> None:
        while True:
            samples.append(resident_mib())
            sleep(0.5)

    changes = (
        PLAIN
        | PLAIN_WAVE
        | {
            "mesh.spacing": 4.0,
            "electrophysiology.refine": 1,
            "electrophysiology.dt": 0.1,
            "time.end": 10_000,
        }
    )
    changes |= {"stimulus.0.period": 500, "output.every": 100, "output.plots": False}
    firecardiac.check(DEMO, changes)
    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        firecardiac.run(DEMO, folder, changes, quiet=True)
    return {"MiB after a fifth": samples[len(samples) // 5], "MiB at the end": samples[-1]}


def measure() -> dict[str, Any]:
    runs = {
        **{
            f"{mesh} mechanics, {n} rank(s)": apart("scaling", "coupled", mesh, ranks=n)
            for mesh in ("fine", "demo")
            for n in (1, 2)
        },
        "small": apart("scaling", "sized", "47000"),
        "large": apart("scaling", "sized", "470000"),
        "10,000 steps": apart("scaling", "endurance"),
    }
    figures = {f"{name}: {key}": value for name, run in runs.items() for key, value in run.items()}
    ratios = {f"large / small: {key}": runs["large"][key] / runs["small"][key] for key in runs["small"]}
    return (
        figures
        | ratios
        | {
            f"{mesh} mechanics: speed-up on 2 ranks": runs[f"{mesh} mechanics, 1 rank(s)"]["s"]
            / runs[f"{mesh} mechanics, 2 rank(s)"]["s"]
            for mesh in ("fine", "demo")
        }
    )


if __name__ == "__main__":
    serve(globals())
