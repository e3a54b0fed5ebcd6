"""The cost of the gradient with respect to a contractility in every cell, beside that of the beat itself.

Each runs in a process of its own, after a short run that compiles its forms. The times include set-up.
"""

from pathlib import Path
from time import perf_counter
from typing import Any

import firecardiac
from benchmarks.launching import apart, serve
from firecardiac.core.parallel import peak_memory_mib, world

CASE = Path(__file__).resolve().parents[1] / "demos" / "healthy_heart.toml"
BEAT = 800
# The mesh spacings in mm, and the solver for each.
MESHES = ((10, "auto"), (10, "condensed_amg"), (7, "auto"))


def work(kind: str, spacing: float, solver: str, end: float) -> dict[str, float]:
    changes = {"mesh.spacing": spacing, "time.end": end, "circulation.0.settling_beats": 0}
    started = perf_counter()
    if kind == "forward":
        firecardiac.build(CASE, changes, solver=solver).advance(end)
    else:
        # The last volume depends on every step, so the adjoint covers the whole beat.
        firecardiac.gradient(
            CASE, "cavity_volume.lv.final", "mechanics.active.Tref", changes, by="cells", solver=solver
        )
    return {"seconds": perf_counter() - started, "mib": peak_memory_mib(world())}


def measure() -> dict[str, Any]:
    figures = {}
    for spacing, solver in MESHES:
        apart("gradient", "work", "gradient", spacing, solver, 10)
        forward, gradient = (
            apart("gradient", "work", kind, spacing, solver, BEAT) for kind in ("forward", "gradient")
        )
        for name in forward:
            figures[f"{spacing} mm, {solver}: the beat's {name}"] = forward[name]
            figures[f"{spacing} mm, {solver}: gradient over beat, in {name}"] = gradient[name] / forward[name]
    return figures


if __name__ == "__main__":
    serve({"work": work})
