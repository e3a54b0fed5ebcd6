"""Krylov iterations of the multigrid presets for each Newton iteration, to 1e-6, in mid-contraction."""

import gc
from collections.abc import Sequence
from typing import Any

import firecardiac
from benchmarks.ventricle import DEMO, PLAIN_WAVE, SPACING, contracting
from firecardiac.mechanics.problem import Mechanics

# With a new preconditioner for each solve.
TIGHT = {"ksp_rtol": 1e-6, "ksp_atol": 0, "reuse": False, "snes_ksp_ew": False}
# The presets for meshes from Gmsh (False), and for uniformly refined ones (True).
PRESETS = {
    False: [
        "condensed_amg",
        "schur_amg",
        "schur_full",
        "schur_inexact",
        "block_triangular",
        "block_diagonal",
    ],
    True: ["condensed_gmg"],
}
SIZES = (7_000, 47_000, 400_000)
# A diffusivity in mm²/ms. D dt / h² is then in the thousands, which is what ep_amg is for.
LARGE_DIFFUSIVITY = 1e5
MID_CONTRACTION = 30.0

VARIANTS: dict[str, dict[str, Any]] = {
    "no viscosity": {"viscosity": False},
    "quasi-static": {"density": 0},
    "quasi-static, no viscosity": {"density": 0, "viscosity": False},
    "l = 1": {"degree": 1},
    "zeta = 0.25": {"zeta": 0.25},
    "zeta = 2.5": {"zeta": 2.5},
}


def krylov_per_newton(cells: int, presets: Sequence[str], halved: bool, **changes: Any) -> dict[str, float]:
    simulation = contracting(cells, "auto", halved, **{"dt": 3.0, "tolerance": 1e-4, **changes})
    simulation.advance(MID_CONTRACTION)
    assert simulation.mechanics
    state, model = simulation.mechanics.snapshot(), simulation.mechanics.model
    found = {"cells": float(simulation.domain.data.cell_count)}
    for preset in presets:
        # Free the previous preset's matrices first, or the largest mesh does not fit.
        simulation.mechanics = mechanics = None
        gc.collect()
        simulation.mechanics = mechanics = Mechanics(
            simulation.domain, model, fibres=simulation.fibres, solver={"extends": preset, **TIGHT}
        )
        mechanics.roll_back(state)
        simulation.time = MID_CONTRACTION
        simulation.advance(MID_CONTRACTION + 1)
        counts = mechanics.newton.counts
        found[preset] = counts["krylov_iterations"] / counts["newton_iterations"]
    return found


def in_the_wave(cells: int) -> dict[str, float]:
    """Count the monodomain's iterations with ep_amg, over the first ms of the stimulus."""
    changes = PLAIN_WAVE | {"mechanics": None, "mesh.spacing": SPACING[cells], "fibres.laplace": "primal"}
    changes |= {"electrophysiology.refine": 0, "electrophysiology.D0": LARGE_DIFFUSIVITY}
    simulation = firecardiac.build(DEMO, changes, solver="ep_amg", petsc={"ksp_rtol": 1e-6}, divided=True)
    simulation.advance(1)
    assert simulation.electrophysiology
    solver = simulation.electrophysiology.costs()
    count = float(simulation.domain.data.cell_count)
    return {"cells": count, "ep_amg": solver["krylov_iterations"] / solver["newton_iterations"]}


def _growth(sizes: Sequence[dict[str, float]], presets: Sequence[str]) -> dict[str, float]:
    figures: dict[str, float] = {}
    for preset in presets:
        figures |= {f"{preset}, {found['cells']:.0f} cells": found[preset] for found in sizes}
        figures[f"{preset}, growth"] = sizes[-1][preset] / sizes[0][preset]
    return figures


def measure() -> dict[str, Any]:
    figures = _growth([in_the_wave(cells) for cells in SIZES], ["ep_amg"])
    for halved, presets in PRESETS.items():
        figures |= _growth([krylov_per_newton(cells, presets, halved) for cells in SIZES], presets)
    for name, changes in VARIANTS.items():
        figures[f"schur_amg, {name}"] = krylov_per_newton(7_000, ["schur_amg"], False, **changes)["schur_amg"]
    return figures
