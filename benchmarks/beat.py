"""The monodomain solver against fenicsx-beat at equal accuracy.

Each runs at its cheapest settings that give conduction velocities within 5%.
"""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.peers import environment, run_peer
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.meshing.shapes import box

Trial = dict[str, Any]
Solver = Callable[[list[Trial]], list[Any]]

ALLOWED_ERROR = 0.05
# The resolved conduction velocity in mm/ms, by D across and along the fibres, from `verify cable`.
RESOLVED = {0.1171: 0.797, 0.17565: 0.976}
SPACINGS = (1 / 2, 1 / 3, 1 / 4, 1 / 5, 1 / 6, 1 / 7, 1 / 8, 1 / 10)
STEPS = (0.1, 0.05, 0.025, 0.0125)
SLAB = {"size": [20, 7, 3], "D": 0.1171, "end": 10.0}


def _our_trial(size: list[float], spacing: float, dt: float, D: float, end: float, **settings: Any) -> Any:
    conductivity = Conductivity(D0=D, D1=0.0, fibre_gain=0.0)
    # As a case would have it: a coarse mesh, with each edge divided.
    coarse = min(1.0, *size)
    tissue = Monodomain(
        box(size, coarse), conductivity=conductivity, dt=dt, divisions=round(coarse / spacing), **settings
    )
    x = tissue.grid.points[:, 0]
    tissue.v[x < 1.5] = 1.0
    planes = [np.flatnonzero(np.isclose(x, place)) for place in (8, 16)]
    traces = []
    started = perf_counter()
    for step in range(round(end / dt)):
        tissue.advance((step + 1) * dt)
        traces.append([tissue.v[plane].mean() for plane in planes])
    return {"seconds": perf_counter() - started, "nodes": len(x), "traces": traces}


def _ours(trials: list[Trial], **settings: Any) -> list[Any]:
    return [_our_trial(**trial, **settings) for trial in trials]


def _speed(traces: list[list[float]], dt: float) -> float:
    arrivals = []
    for trace in np.transpose(traces):
        after = int(np.argmax(trace > 0.5))
        if not after:
            return 0.0
        arrivals.append(dt * (after - (trace[after] - 0.5) / (trace[after] - trace[after - 1])))
    return 8 / (arrivals[1] - arrivals[0])


def _cheapest_accurate(solver: Solver) -> tuple[float, float, float]:
    """Return the accurate spacing and step with the fewest nodes × steps, and their error in velocity.

    The velocity is measured on thin bars.
    """
    ladder = sorted(((h, dt) for h in SPACINGS for dt in STEPS), key=lambda pair: -(pair[0] ** 3) * pair[1])
    for spacing, dt in ladder:
        bar = {"size": [20, 2 * spacing, 2 * spacing], "spacing": spacing, "dt": dt, "end": 25.0}
        results = solver([bar | {"D": D} for D in RESOLVED])
        errors = [_speed(found["traces"], dt) / speed - 1 for found, speed in zip(results, RESOLVED.values())]
        worst = max(errors, key=abs)
        if abs(worst) <= ALLOWED_ERROR:
            return spacing, dt, worst
    raise RuntimeError("no spacing and step that were tried give speeds within the allowed error.")


def measure() -> dict[str, Any]:
    solvers: dict[str, Solver] = {
        "fenicsx-beat": partial(run_peer, environment("fenicsx"), "beat_slab"),
        "ep_auto": _ours,
        "ep_explicit": partial(_ours, solver="explicit"),
        "ep_auto, correct_speed": partial(_ours, correct_speed=True),
    }
    figures: dict[str, Any] = {}
    for name, solver in solvers.items():
        spacing, dt, error = _cheapest_accurate(solver)
        accurate, alike = solver([SLAB | {"spacing": spacing, "dt": dt}, SLAB | {"spacing": 0.2, "dt": 0.05}])
        figures |= {
            f"{name}: spacing": spacing,
            f"{name}: dt": dt,
            f"{name}: error in speed": error,
            f"{name}: s": accurate["seconds"],
            f"{name}: ns/node/step at h = 0.2": 1e9
            * alike["seconds"]
            / alike["nodes"]
            / len(alike["traces"]),
        }
        figures[f"{name}: speed-up at equal accuracy"] = figures["fenicsx-beat: s"] / accurate["seconds"]
    return figures
