"""A beat of the healthy heart against release 3a9b09f, in CPU seconds.

At 3 mm, both take only a few steps from each of eight states of the current version's beat.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.release import HEART_COMMIT, run_script

DEMO = Path(__file__).resolve().parents[1] / "demos" / "healthy_heart.toml"
BEAT = 800
# The times of the states in ms. They are evenly spread, since an upstroke step costs several plateau steps.
STATES = tuple(range(50, BEAT, 100))
DT = 5
# The first steps from a state build a Jacobian and have nothing to extrapolate from, so they do not count.
WARM_UP = 2
TIMED = 2


def stepped(spacing: float, released: bool, **task: Any) -> dict[str, Any]:
    posed = {"case": str(DEMO), "changes": {"mesh.spacing": spacing}, "solver": "auto"}
    return run_script("release_heart", posed | {"windows": [(0, BEAT)]} | task, released, HEART_COMMIT)


def _side_by_side(ours: dict[str, Any], theirs: dict[str, Any], counted: np.ndarray) -> dict[str, Any]:
    seconds = [np.array([row["seconds"] for row in run["rows"]])[counted].mean() for run in (ours, theirs)]
    found, expected = (np.array([row["readings"] for row in run["rows"]]) for run in (ours, theirs))
    gaps = np.abs(found - expected).max(axis=0) / np.abs(expected).max(axis=0)
    return {
        "unknowns": ours["unknowns"],
        "solvers": f"{ours['solver']}, {theirs['solver']}",
        "s a step": seconds[0],
        "release, s a step": seconds[1],
        "speed-up": seconds[1] / seconds[0],
        "largest gap in volume": gaps[:-1].max(),
        "largest gap in mean fibre stress": gaps[-1],
        "peak MiB": ours["peak_mib"],
        "release, peak MiB": theirs["peak_mib"],
    }


def whole_beat(spacing: float) -> dict[str, Any]:
    return _side_by_side(stepped(spacing, False), stepped(spacing, True), np.arange(BEAT // DT))


def sampled(spacing: float) -> dict[str, Any]:
    steps = WARM_UP + TIMED
    counted = np.arange(steps * len(STATES)) % steps >= WARM_UP
    with tempfile.TemporaryDirectory() as folder:
        stepped(spacing, False, windows=[(0, STATES[-1])], states=folder, saves=STATES)
        task: dict[str, Any] = {
            "windows": [(start, start + steps * DT) for start in STATES],
            "states": folder,
        }
        return _side_by_side(stepped(spacing, False, **task), stepped(spacing, True, **task), counted)


def measure() -> dict[str, Any]:
    tables = {f"{spacing} mm": whole_beat(spacing) for spacing in (10, 5)} | {"3 mm": sampled(3)}
    return {f"{name}: {key}": value for name, table in tables.items() for key, value in table.items()}
