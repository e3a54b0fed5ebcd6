"""One beat of the case that `init --pump` writes, on real hearts, beside the generated one.

MESHES names the folder that holds bivme_cine, patient_lv, benchmark_biv and kit_four_chamber.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.heart import BEAT, stepped
from benchmarks.peers import Skipped

SPACINGS = (8, 10, 12, 14, 16, 18)


def _command(*arguments: object) -> None:
    subprocess.run(
        [sys.executable, "-m", "firecardiac", *map(str, arguments)], check=True, capture_output=True
    )


def _meshes(samples: Path, folder: Path) -> dict[str, list[object]]:
    """Return the arguments that give each mesh to `init`."""
    meshes: dict[str, list[object]] = {}
    for spacing in SPACINGS:
        path = folder / f"{spacing}.msh"
        _command("mesh", "build", *sorted(samples.glob("bivme_cine/*.obj")), "--spacing", spacing, "-o", path)
        meshes[f"bivme_cine at {spacing} mm"] = [path]
    return meshes | {
        "patient_lv": [samples / "patient_lv" / "mesh.msh"],
        "benchmark_biv": [samples / "benchmark_biv" / "bi_ventricular.xdmf", "--unit", "m"],
        "kit_four_chamber": [samples / "kit_four_chamber" / "heartT4.node", "--keep", "30,31"],
    }


def _microseconds_an_unknown(run: dict[str, Any]) -> float:
    return 1e6 * sum(row["seconds"] for row in run["rows"]) / run["unknowns"]


def measure() -> dict[str, Any]:
    if not os.environ.get("MESHES"):
        raise Skipped("give the folder of sample meshes as MESHES.")
    generated = _microseconds_an_unknown(stepped(5, released=False))
    figures: dict[str, Any] = {"generated heart at 5 mm: µs an unknown": generated}
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "case.toml")
        for name, arguments in _meshes(Path(os.environ["MESHES"]).resolve(), Path(folder)).items():
            _command("init", *arguments, "--pump", "--overwrite", "-o", case)
            run = stepped(0, released=False, case=str(case), changes={}, windows=[(0, BEAT)])
            cost = _microseconds_an_unknown(run) / generated
            print(f"{name}: {cost:.2f}", file=sys.stderr)
            figures[f"{name}: unknowns"] = run["unknowns"]
            figures[f"{name}: cost an unknown, over the generated heart's"] = cost
    return figures
