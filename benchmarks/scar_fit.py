"""Recover a scar, and the contractility of all 17 segments, from noisy motion that a finer mesh has made.

The motion is that of points 6 mm apart in the wall, as tagged MRI gives it. Each heart has its own scar, its
own healthy contractilities and its own noise. The fit starts from a uniform heart.
"""

import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import firecardiac
from firecardiac.adjoint.beat import DifferentiableBeat
from firecardiac.case.build.mesh import build_mesh
from firecardiac.core.parallel import world
from firecardiac.mesh.search import containing_cells

CASE = Path(__file__).resolve().parents[1] / "demos" / "scarred_ventricle.toml"
KEY = "mechanics.active.Tref"
HEALTHY = 80.0
# The territories of the left anterior descending, the right and the circumflex coronary artery.
SCARS = ([7, 8, 13, 14], [3, 4, 9, 10], [5, 6, 11, 12])
# The mesh spacings of the fit and of the data, the spacing of the tags and their noise, in mm.
SPACING = 7.0
FINE_SPACING = 4.0
TAG_SPACING = 6.0
NOISE = 0.5
FRAMES = np.arange(100, 401, 30.0)


def true_contractilities(heart: int) -> np.ndarray:
    values = HEALTHY * np.random.default_rng(heart).uniform(0.85, 1.15, 17)
    values[np.subtract(SCARS[heart % len(SCARS)], 1)] *= 0.35
    return values


def write_motion(path: Path, heart: int) -> None:
    case = firecardiac.load_case(CASE, {"mesh.spacing": FINE_SPACING})
    mesh = build_mesh(case.mesh)
    axes = [
        np.arange(low, high, TAG_SPACING)
        for low, high in zip(mesh.points.min(axis=0), mesh.points.max(axis=0))
    ]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3) + TAG_SPACING / 3
    tags = grid[containing_cells(mesh.points[mesh.cells], grid)[1].min(axis=1) > 0]
    beat = DifferentiableBeat(case, [KEY], world(), lambda *progress: None, tags)
    run = beat.run(true_contractilities(heart), FRAMES[-1], keep=False)
    points = run.at(FRAMES, run.points)
    # Tracking starts from known places, so the first frame has no error.
    points[1:] += NOISE * np.random.default_rng([1, heart]).standard_normal(points[1:].shape)
    np.savez(path, points=points, reference=tags, times=FRAMES)


def fitted(folder: Path, heart: int) -> dict[str, Any]:
    motion = folder / f"motion_{heart}.npz"
    if not motion.exists():
        write_motion(motion, heart)
    section = {
        "parameter": [{"key": KEY, "by": "segments"}],
        "measurement": [
            {"type": "points", "file": str(motion), "deviation": NOISE, "ignore_rigid_motion": True}
        ],
    }
    return firecardiac.fit(
        CASE,
        folder / f"fitted_{heart}.toml",
        {"mesh.spacing": SPACING, KEY: HEALTHY, "fit": section},
        folder=folder / f"fit_{heart}",
        overwrite=True,
        say=lambda line: print(line, file=sys.stderr),
    )


def measure(hearts: range = range(3, 6), folder: Path | None = None) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        firecardiac.gradient(CASE, "cavity_volume.endo.final", KEY, {"mesh.spacing": SPACING, "time.end": 20})
        started = perf_counter()
        firecardiac.build(CASE, {"mesh.spacing": SPACING}).advance(800)
        beat = perf_counter() - started
        findings = [fitted(folder or Path(name), heart) for heart in hearts]
    truths = np.array([true_contractilities(heart) for heart in hearts])
    values, deviations = (
        np.array([[own[key] for own in found["parameters"]] for found in findings])
        for key in ("value", "deviation")
    )
    errors = np.abs(values - truths)
    return {
        "seconds for one beat": beat,
        "each fit, in beats' time": [round(found["wall_seconds"] / beat, 1) for found in findings],
        "segments below 60% of healthy are the scar's": [
            bool(own) for own in ((values < 0.6 * HEALTHY) == (truths < 0.6 * HEALTHY)).all(axis=1)
        ],
        "largest relative error in each heart": (errors / truths).max(axis=1).round(3).tolist(),
        "median relative error": float(np.median(errors / truths)),
        "share within 15%": float(np.mean(errors < 0.15 * truths)),
        "share within one deviation, of 0.68": float(np.mean(errors < deviations)),
        "share within two deviations, of 0.95": float(np.mean(errors < 2 * deviations)),
    }
