"""Krylov iterations to 1e-4 throughout systole of the healthy heart, with a new preconditioner each time.

The right-hand side is a random force, which has every wavelength in it.
"""

import sys
from typing import Any

import numpy as np

import firecardiac
from benchmarks.heart import DEMO
from benchmarks.launching import apart, serve
from firecardiac.mechanics.problem import Mechanics

# The sampled times in ms, from the rise of tension to the fall of pressure.
SYSTOLE = range(240, 601, 40)
# The mesh spacings in mm, for about 20,000, 90,000 and 400,000 unknowns.
SPACINGS = (10, 5, 2.72)
VARIANTS: dict[str, dict[str, Any]] = {
    "no viscosity": {"mechanics.viscosity": False},
    "Tref 200": {"mechanics.active.Tref": 200},
    "Tref 400": {"mechanics.active.Tref": 400},
}


def _iterations(mechanics: Mechanics) -> int:
    system = mechanics.system
    random = np.random.default_rng(system.comm.rank)
    force = np.zeros(system.size)
    force[system.slices["displacement"]] = random.standard_normal(system.sizes["displacement"])
    with mechanics.as_last_solved():
        mechanics.newton.solve_linear(system.read(), force, 1e-4)
    return mechanics.solver.snes.getKSP().getIterationNumber()


def through_systole(spacing: float, changes: dict[str, Any], three_fields: bool = False) -> dict[str, Any]:
    """Count the iterations at each sampled time. With `three_fields`, count those of schur_amg too."""
    simulation = firecardiac.build(DEMO, {"mesh.spacing": spacing, **changes}, solver="condensed_amg")
    mechanics = simulation.mechanics
    assert mechanics
    found: dict[str, Any] = {"unknowns": mechanics.problem.u.function_space().dim(), "condensed_amg": []}
    if three_fields:
        other = Mechanics(simulation.domain, mechanics.model, fibres=simulation.fibres, solver="schur_amg")
        other.newton.tolerance = mechanics.newton.tolerance
        found["schur_amg"] = []
    for time in SYSTOLE:
        simulation.advance(time - simulation.dt)
        state = mechanics.snapshot()
        simulation.advance(time)
        found["condensed_amg"].append(_iterations(mechanics))
        if three_fields:
            assert mechanics.last_activation
            other.roll_back(state)
            mechanics.last_activation.apply(other.level, other.equations.stiffening)
            other.advance(time)
            found["schur_amg"].append(_iterations(other))
    if simulation.domain.comm.rank == 0:
        print(spacing, changes, found, file=sys.stderr)
    return found


def _summary(name: str, counts: list[int]) -> dict[str, float]:
    return {f"{name}: mean": float(np.mean(counts)), f"{name}: most": max(counts)}


def measure() -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for spacing in SPACINGS:
        found = apart("heart_iterations", "through_systole", spacing, {}, spacing in SPACINGS[:2])
        unknowns = found.pop("unknowns")
        for preset, counts in found.items():
            figures |= _summary(f"{preset}, {unknowns} unknowns", counts)
    on_eight = apart("heart_iterations", "through_systole", SPACINGS[1], {}, ranks=8)
    figures |= _summary(f"{SPACINGS[1]} mm, 8 ranks", on_eight["condensed_amg"])
    for name, changes in VARIANTS.items():
        for spacing in SPACINGS[:2]:
            found = apart("heart_iterations", "through_systole", spacing, changes)
            figures |= _summary(f"{name}, {spacing} mm", found["condensed_amg"])
    return figures


if __name__ == "__main__":
    serve(globals())
