"""The wall coordinate, the stress along the fibres, and the warning for a stress that is not resolved."""

import numpy as np
import pytest
from helpers import STRIP, VENTRICLE, python

import firecardiac
from firecardiac.anatomy.rule_based_fibres import rule_fibres
from firecardiac.core.parallel import world
from firecardiac.mesh.domain import Domain
from firecardiac.meshing import shapes

pytestmark = pytest.mark.slow


def depth_errors():
    """In a hemisphere whose wall has two cells across it, the harmonic depth is linear in 1/r."""
    mesh = shapes.ellipsoid(5.0, (20, 20), (30, 30), 0.0)
    exact = (1 / 20 - 1 / np.linalg.norm(mesh.centroids, axis=1)) / (1 / 20 - 1 / 30)
    errors = []
    for quadratic in (False, True):
        depth = rule_fibres(Domain(mesh), quadratic=quadratic).depth_at(np.arange(len(exact)), mesh.centroids)
        # Flat facets move the whole wall inwards.
        errors.append(np.sqrt(np.cov(depth - exact, aweights=mesh.volumes)))
    return errors


def test_a_quadratic_depth_is_accurate_with_two_cells_across_the_wall():
    linear, quadratic = depth_errors()
    assert quadratic < 0.006 and linear > 1.8 * quadratic
    assert float(python(__file__, ranks=2).stdout.split()[0]) == pytest.approx(quadratic, rel=1e-6)


def test_the_mean_fibre_stress_is_taken_where_the_fibres_turn():
    supports = [{"on": side, "type": "slip"} for side in ("x0", "y0")]
    mechanics = {
        "degree": 1,
        "density": 0,
        "viscosity": False,
        "material": {"model": "guccione", "bf": 1, "bt": 1, "bfs": 1},
        "boundary": [*supports, {"on": "x1", "type": "pressure", "value": -0.001}],
    }
    case = {
        "mesh": {"shape": "box", "size": [1, 1], "spacing": 0.5},
        "time": {"end": 1},
        "mechanics": mechanics,
    }
    results = firecardiac.run(case, "out", {"fibres.angles": [60, -60], "output.plots": False}, quiet=True)
    # The mean of cos² from −60° to 60°.
    share = 0.5 + np.sin(2 * np.pi / 3) / (4 * np.pi / 3)
    assert results.history["mean_fibre_stress"][-1] == pytest.approx(0.001 * share, rel=2e-3)
    assert results.summary["stress_roughness"] < 1e-4 and not results.summary["warnings"]


def test_a_rough_stress_is_warned_of():
    rough = firecardiac.run(VENTRICLE, "rough", {"time.end": 30}, quiet=True).summary
    assert rough["stress_roughness"] > 0.4 and "mechanics.degree = 1" in rough["warnings"][-1]


def test_a_resumed_run_remembers_its_roughness_and_warns_once():
    pulse = {"on": "x1", "type": "traction", "value": [0, [[0, 0], [3, 1], [6, 0]]]}
    still = {"density": 0, "viscosity": False, "boundary": [{"on": "x0", "type": "fixed"}, pulse]}
    case = {"mesh": STRIP["mesh"], "time": {"end": 12}, "mechanics": still, "output": {"plots": False}}
    whole = firecardiac.run(case, "whole", quiet=True).summary
    firecardiac.run(case, "parts", {"time.end": 9}, quiet=True)
    parts = firecardiac.run(case, "parts", resume=True, quiet=True).summary
    assert parts["stress_roughness"] == pytest.approx(whole["stress_roughness"])
    assert len(whole["warnings"]) == 1 and parts["warnings"] == whole["warnings"]


if __name__ == "__main__":
    error = depth_errors()[1]
    if world().rank == 0:
        print(error)
