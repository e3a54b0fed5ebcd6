"""Fit two ventricles to the first half of systole in a cine scan, and predict the second half.

MESHES names the folder that holds bivme_cine. Its scan has no frame times, so a cycle of 800 ms is assumed.
The case is the one that `init --pump` writes, and only its contractilities and its time of activation are
fitted.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import firecardiac
from benchmarks.peers import Skipped
from firecardiac.adjoint.beat import DifferentiableBeat
from firecardiac.case.schema.fit import MeasurementSection
from firecardiac.core.parallel import world
from firecardiac.workflows.fitting.motion import MovingSurface

SPACING = 14
# The time between frames, and the time in the run of the first, in ms.
EVERY = 32.0
END_DIASTOLE = 192.0
VENTRICLES = ("lv", "rv")


def _command(*arguments: object) -> None:
    subprocess.run(
        [sys.executable, "-m", "firecardiac", *map(str, arguments)], check=True, capture_output=True
    )


def _surfaces(scan: Path, last_frame: int) -> list[dict[str, Any]]:
    timing = {"every": EVERY, "start": END_DIASTOLE, "window": [0, EVERY * last_frame]}
    return [
        {"type": "surface", "file": str(scan / "motion.npz"), "field": f"{own}_points", "on": own, **timing}
        for own in VENTRICLES
    ]


def forecast(scan: Path, folder: Path) -> dict[str, Any]:
    walls = sorted(scan.glob("*.obj"))
    _command("mesh", "build", *walls, "--spacing", SPACING, "-o", folder / "heart.msh", "--overwrite")
    _command("init", folder / "heart.msh", "--pump", "-o", folder / "case.toml", "--overwrite")
    # Only the left ventricle's, since the table's right volumes count the septum's bulge with the wrong sign.
    volumes = np.loadtxt(scan / "volumes.csv", delimiter=",", skiprows=1)[:, 1]
    end_systole = int(volumes.argmin())
    half = end_systole // 2
    case = firecardiac.load_case(folder / "case.toml").to_dict()
    # It comes first, so that the annuli stay passive.
    right = {"ventricle": "rv", "mechanics": {"active": {"Tref": case["mechanics"]["active"]["Tref"]}}}
    free = [
        {"key": "mechanics.active.Tref"},
        {"key": "region.0.mechanics.active.Tref"},
        {"key": "calcium.activation_time", "deviation": 30.0},
    ]
    changes = {
        "time.end": 800,
        "region": [right, *case["region"]],
        "circulation.0.settling_beats": 0,
        "fit": {"parameter": free, "measurement": _surfaces(scan, half)},
    }
    findings = firecardiac.fit(
        folder / "case.toml",
        overrides=changes,
        folder=folder / "fit",
        overwrite=True,
        say=lambda line: print(line, file=sys.stderr),
    )

    fitted = firecardiac.load_case(findings["case"])
    beat = DifferentiableBeat(fitted, ["mechanics.active.Tref"], world(), lambda *progress: None)
    surfaces = [
        MovingSurface(MeasurementSection(**own), fitted, beat.mesh) for own in _surfaces(scan, end_systole)
    ]
    beat.track(np.vstack([own.points for own in surfaces]))
    times = END_DIASTOLE + EVERY * np.arange(end_systole + 1)
    run = beat.run(beat.initial, times[-1], keep=False)
    points = np.split(run.points, [len(surfaces[0].points)], axis=1)
    figures: dict[str, Any] = {"frames fitted": half + 1, "frames predicted": end_systole - half}
    for name, surface, own in zip(VENTRICLES, surfaces, points):
        errors = surface.modelled(run, own)
        frozen = np.where((run.times > times[half])[:, None, None], run.at([times[half]], own), own)
        modelled = run.at(times, run.history[f"volume:{name}"])
        figures |= {
            f"{name}: surface error where fitted, in mm": np.sqrt(np.mean(errors[:half] ** 2)),
            f"{name}: surface error where predicted, in mm": np.sqrt(np.mean(errors[half:] ** 2)),
            f"{name}: that error with no further motion, in mm": np.sqrt(
                np.mean(surface.modelled(run, frozen)[half:] ** 2)
            ),
            f"{name}: predicted ejection fraction": 1 - modelled[-1] / modelled[0],
        }
    return figures | {"lv: measured ejection fraction": 1 - volumes[end_systole] / volumes[0]}


def measure() -> dict[str, Any]:
    if not os.environ.get("MESHES"):
        raise Skipped("give the folder of sample meshes as MESHES.")
    with tempfile.TemporaryDirectory() as folder:
        return forecast(Path(os.environ["MESHES"]).resolve() / "bivme_cine", Path(folder))
