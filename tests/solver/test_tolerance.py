"""What `tolerance` promises, whatever came before."""

import numpy as np
import pytest
from scipy.optimize import brentq
from test_mechanics import ROLLERS, SQUARE, NeoHookean, stretch, tension

from firecardiac.mechanics.boundary_conditions import Fixed, Pressure, Traction
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.meshing import shapes

pytestmark = pytest.mark.slow


def after(loads, boundaries, mesh=SQUARE, solver="auto", tolerance=1e-4, **model):
    def load(t, points):
        return loads[round(t) - 1]

    model = MechanicsModel(NeoHookean(), boundaries=boundaries(load), density=0.0, **model)
    mechanics = Mechanics(mesh, model, solver=solver, tolerance=tolerance)
    for step in range(len(loads)):
        mechanics.advance(step + 1.0)
    return mechanics


@pytest.mark.parametrize("solver", ["auto", "schur_amg"])
@pytest.mark.parametrize("history", [[], [-20.0], [-20.0, 0.0], [-20.0, -0.0011]])
def test_a_small_load_has_its_closed_form_after_any_history(history, solver):
    mechanics = after([*history, -0.001], lambda load: [*ROLLERS, Pressure("x1", load)], solver=solver)
    expected = brentq(lambda s: tension(s) - 0.001, 1, 2, xtol=1e-14)
    assert stretch(mechanics) - 1 == pytest.approx(expected - 1, rel=1e-3)


def test_a_slender_beam_bends_as_far_after_a_larger_load_as_theory_says():
    # Its stresses are hundreds of times its load.
    # The tip goes P L³ / 3 E I, with E = 4 μ in plane strain.
    beam = shapes.box([50, 1], 0.5)
    mechanics = after([1e-4, 1e-5], lambda load: [Fixed("x0"), Traction("x1", [0.0, load])], beam, degree=1)
    tip = np.abs(mechanics.displacement.dat.data_ro[:, 1]).max()
    assert tip == pytest.approx(1e-5 * 50**3 / (3 * 40 / 12), rel=0.01)
