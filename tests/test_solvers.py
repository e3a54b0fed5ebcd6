from functools import cache

import numpy as np
import pytest
from helpers import STRIP, VENTRICLE

import firecardiac
from firecardiac.solvers.presets import load_preset, preset_names


def presets_for(physics):
    return [name for name in preset_names() if load_preset(name).setting("physics") == physics]


@cache
def solution(case, solver):
    simulation = firecardiac.build(
        *{"3D": (VENTRICLE, {}), "l1": (STRIP, {"mechanics.degree": 1})}[case], solver=solver
    )
    simulation.advance(5)
    assert simulation.mechanics.newton.unread_options() == []
    return [simulation.mechanics.history[name].dat.data_ro for name in ("stress", "displacement", "pressure")]


@pytest.mark.parametrize("solver", [name for name in presets_for("mechanics") if name != "direct"])
@pytest.mark.parametrize("case", ["3D", "l1"])
def test_every_mechanics_preset_gives_the_direct_solution(case, solver):
    for computed, expected in zip(solution(case, solver), solution(case, "direct")):
        assert np.abs(computed - expected).max() < 1e-4 * np.abs(expected).max()
