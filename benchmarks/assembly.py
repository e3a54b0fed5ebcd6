"""The healthy heart's residual and Jacobian at 5 mm: batched assembly against Firedrake's own loops."""

from time import process_time
from typing import Any

import firedrake as fd

import firecardiac
from benchmarks.heart import DEMO
from firecardiac.firedrake_internals import assembler

REPEATS = 5


def measure() -> dict[str, Any]:
    simulation = firecardiac.build(DEMO, {"mesh.spacing": 5})
    simulation.advance(10)
    assert simulation.mechanics
    interior = simulation.mechanics.system.forms[0]
    unknown = simulation.mechanics.problem.u
    figures: dict[str, float] = {}
    for name, form in (("residual", interior), ("Jacobian", fd.derivative(interior, unknown))):
        # Firedrake keeps one assembler for each form object, so each gets a form of its own.
        assemblers = [assembler(type(form)(form.integrals()), batched=batched) for batched in (False, True)]
        tensor = assemblers[0].allocate()
        seconds: list[list[float]] = [[], []]
        for _ in range(REPEATS):
            for each, times in zip(assemblers, seconds):
                began = process_time()
                each.assemble(tensor=tensor)
                times.append(process_time() - began)
        plain, batched = map(min, seconds)
        figures |= {
            f"{name}: Firedrake's s": plain,
            f"{name}: s": batched,
            f"{name}: speed-up": plain / batched,
        }
    return figures
