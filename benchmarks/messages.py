"""The MPI traffic of the busiest of eight ranks for each simulated ms, by PETSc's own counters."""

from collections.abc import Callable
from typing import Any

import firecardiac
from benchmarks.launching import apart, serve
from benchmarks.ventricle import DEMO, PLAIN_WAVE, SPACING, contracting
from firecardiac.core.parallel import largest, world

RANKS = 8
# The interval that is counted, in ms.
START = 5
END = 15


def _traffic(advance: Callable[[float], None]) -> dict[str, float]:
    from firedrake.petsc import PETSc

    advance(START)
    PETSc.Log.begin()
    event = PETSc.Log.Event("counted")
    with event:
        advance(END)
    counts = event.getPerfInfo()
    # PETSc adds what a rank receives to what it sends.
    own = {
        "messages": counts["numMessages"] / 2,
        "bytes": counts["messageLength"] / 2,
        "reductions": counts["numReductions"],
    }
    return {f"{key}/ms": largest(world(), value) / (END - START) for key, value in own.items()}


def mechanics() -> dict[str, float]:
    simulation = contracting(47_000, "condensed_amg")
    return {"cells on a rank": simulation.domain.data.cell_count / RANKS, **_traffic(simulation.advance)}


def waves() -> dict[str, float]:
    changes = PLAIN_WAVE | {"mechanics": None, "mesh.spacing": SPACING[47_000], "fibres.laplace": "primal"}
    tissue = firecardiac.build(DEMO, changes, divided=True).electrophysiology
    assert tissue
    return {"nodes on a rank": tissue.grid.node_count / RANKS, **_traffic(tissue.advance)}


def measure() -> dict[str, Any]:
    counted = {task: apart("messages", task, ranks=RANKS) for task in ("mechanics", "waves")}
    return {f"{task}: {key}": value for task, found in counted.items() for key, value in found.items()}


if __name__ == "__main__":
    serve(globals())
