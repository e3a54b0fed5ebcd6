"""A run on several ranks keeps nothing from its steps."""

import tracemalloc

from helpers import STRIP, python

import firecardiac
from firecardiac.core.parallel import world


def test_steps_on_two_ranks_leave_no_fields_behind():
    python(__file__, ranks=2)


if __name__ == "__main__":
    simulation = firecardiac.build(STRIP, {"electrophysiology.divisions": 16, "stimulus": None})
    tracemalloc.start()
    simulation.advance(10)
    before, _ = tracemalloc.get_traced_memory()
    simulation.advance(30)
    kept = tracemalloc.get_traced_memory()[0] - before
    assert world().size == 2 and kept < 5 * simulation.electrophysiology.v.nbytes, kept
