"""The CellML kernels of ten Tusscher's model and of ToR-ORd, against those of release 0.1.0."""

from pathlib import Path
from typing import Any

from benchmarks.release import model_file, run_script
from firecardiac.models.ionic.cellml.model import CellMLModel

# The two take turns, and the best of each counts, since a machine's speed drifts.
ROUNDS = 3


def _fastest(path: Path) -> list[dict[str, float]]:
    """Return the fastest trial of the release, and that of this checkout."""
    rounds = [
        [run_script("release_kernel", {"file": str(path)}, released) for released in (True, False)]
        for _ in range(ROUNDS)
    ]
    return [min(trials, key=lambda trial: trial["ns"]) for trials in zip(*rounds)]


def measure() -> dict[str, Any]:
    figures: dict[str, float] = {}
    for path in (model_file("CELL_MODEL"), model_file("LARGE_CELL_MODEL")):
        old, new = _fastest(path)
        figures |= {
            f"{path.stem}: ns/cell/step in 0.1.0": old["ns"],
            f"{path.stem}: ns/cell/step": new["ns"],
            f"{path.stem}: speed-up": old["ns"] / new["ns"],
            f"{path.stem}: APD90 in 0.1.0": old["apd90"],
            f"{path.stem}: APD90": new["apd90"],
            f"{path.stem}: APD90 by LSODA": CellMLModel(path).exact.apd90,
        }
    return figures
