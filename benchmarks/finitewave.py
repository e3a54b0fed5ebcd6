"""Ten Tusscher's model against finitewave, on the same grid and step. CELL_MODEL names the CellML file."""

import os
from pathlib import Path
from typing import Any

from benchmarks.peers import Skipped, environment, run_peer
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.meshing.shapes import box
from firecardiac.models.ionic.cellml.model import CellMLModel

SIZE, SPACING, DT, D, END = [20.0, 7.0, 3.0], 0.2, 0.02, 0.1, 10.0


def _ours(cell_model: Path, solver: str) -> dict[str, float]:
    tissue = Monodomain(
        box(SIZE, 1.0),
        conductivity=Conductivity(D0=D, D1=0.0, fibre_gain=0.0),
        cells=CellMLModel(cell_model),
        dt=DT,
        divisions=round(1 / SPACING),
        solver=solver,
    )
    x = tissue.grid.points[:, 0]
    tissue.v[x < 1.5] = 1.0
    tissue.advance(END)
    return {"seconds": tissue.seconds, "nodes": len(x), "front": x[tissue.v > 0.5].max()}


def measure() -> dict[str, Any]:
    folder = environment("finitewave")
    cell_model = Path(os.environ.get("CELL_MODEL", ""))
    if not cell_model.is_file():
        raise Skipped("it needs CELL_MODEL=TenTusscher2006Epi.cellml; see docs/validation/verification.md.")
    precisions = ("float64", "float32")
    slab = {"size": SIZE, "spacing": SPACING, "dt": DT, "D": D, "end": END}
    theirs = run_peer(folder, "finitewave_slab", [slab | {"precision": name} for name in precisions])
    results = {f"finitewave, {name}": result for name, result in zip(precisions, theirs)}
    results |= {name: _ours(cell_model, name) for name in ("ep_auto", "ep_explicit")}
    best = min(result["seconds"] for result in theirs)
    figures: dict[str, float] = {}
    for name, result in results.items():
        figures |= {
            f"{name}: ns/node/step": 1e9 * result["seconds"] / result["nodes"] / round(END / DT),
            f"{name}: front (mm)": result["front"],
            f"{name}: speed-up over finitewave's best": best / result["seconds"],
        }
    return figures
