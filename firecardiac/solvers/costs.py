"""The running totals of the work that Newton's method has done."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Protocol

from firecardiac.solvers.petsc_log import event

# Their names in PETSc's log.
_EVENTS = {
    "residual": "MechResidual",
    "jacobian": "MechJacobian",
    "setup": "MechPCSetUp",
    "total": "MechSolve",
}


class Costs(Protocol):
    """The owner of the totals. A checkpoint may replace either, so keep the owner and not the totals."""

    counts: Counter[str]
    seconds: dict[str, float]


@contextmanager
def timed(costs: Costs, stage: str) -> Iterator[None]:
    """Add the wall time of a block to a stage's seconds, even if the block fails."""
    started = perf_counter()
    try:
        with event(_EVENTS.get(stage, stage)):
            yield
    finally:
        costs.seconds[stage] += perf_counter() - started
