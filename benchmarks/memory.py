"""The largest of eight ranks against one rank, in memory above the imports, with frames and checkpoints."""

import tempfile
from pathlib import Path
from typing import Any

from benchmarks.launching import apart, serve
from firecardiac.case.build.estimates import estimate
from firecardiac.case.schema.mesh import FibresSection, MeshSection
from firecardiac.core.parallel import resident_mib, world
from firecardiac.workflows.mesh_conversion import convert_mesh

RANKS = 8
SPACING = 0.25
# The number of cubes along each side of a box, by its number of cells.
SIDES = {"1 million": 56, "4 million": 88}

WAVES = {
    "time": {"end": 1},
    "electrophysiology": {},
    "stimulus": [{"sites": [[0, 0, 0]], "radius": 2}],
}
MECHANICS = {
    "time": {"end": 1},
    "mechanics": {
        "boundary": [{"on": "z0", "type": "fixed"}, {"on": "z1", "type": "pressure", "value": 0.01}],
        "tolerance": 1e-3,
    },
}


def _case(physics: dict[str, Any], mesh: str) -> dict[str, Any]:
    common = {"probe": [{"name": "corner", "point": [0.5, 0.5, 0.5]}], "output": {"plots": False}}
    return physics | common | {"mesh": {"file": mesh}}


def convert(side: int, path: str) -> None:
    box = MeshSection(shape="box", size=[side * SPACING] * 3, spacing=SPACING)
    convert_mesh(box, FibresSection(), Path(path))


def run(physics: dict[str, Any], mesh: str, folder: str) -> dict[str, float]:
    import firecardiac.workflows.run

    imports = resident_mib()
    summary = firecardiac.run(_case(physics, mesh), folder, quiet=True, overwrite=True).summary
    estimated = estimate(firecardiac.load_case(_case(physics, mesh)), world().size)
    return {
        "cells": summary["mesh"]["cells"],
        "MiB above the imports": summary["largest_rank_mib"] - imports,
        "MiB in all": summary["largest_rank_mib"],
        "MiB by check": estimated.largest_rank / 2**20,
        "MB on disk": sum(path.stat().st_size for path in Path(folder).rglob("*.h5")) / 1e6,
        "MB on disk by check": estimated.disk / 1e6,
    }


def compared(name: str, physics: dict[str, Any], side: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        # The small run fills the caches, since compiling takes memory too.
        for cubes in (3, side):
            apart("memory", "convert", cubes, f"{folder}/box.h5")
            one, many = (
                apart("memory", "run", physics, f"{folder}/box.h5", f"{folder}/out", ranks=ranks)
                for ranks in ((1, RANKS) if cubes == side else (1, 2))
            )
    figures = {f"{name}, 1 rank: {key}": value for key, value in one.items()}
    figures |= {f"{name}, largest of {RANKS}: {key}": value for key, value in many.items()}
    return figures | {f"{name}: share": many["MiB above the imports"] / one["MiB above the imports"]}


def measure() -> dict[str, Any]:
    figures: dict[str, float] = {}
    for cells, side in SIDES.items():
        figures |= compared(f"waves, {cells}", WAVES, side)
    return figures


if __name__ == "__main__":
    serve(globals())
