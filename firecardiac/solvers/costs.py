"""Counters and timers for the work done by Newton's method."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Protocol

from firecardiac.solvers.petsc_log import event

# The name of each timed stage in PETSc's log.
_EVENTS = {
    "residual": "MechResidual",
    "jacobian": "MechJacobian",
    "setup": "MechPCSetUp",
    "total": "MechSolve",
}


class Costs(Protocol):
    """An object with iteration counts and timings.

    Restoring a checkpoint may replace either attribute, so keep a reference to the object and not to them.
    """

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
