import numpy as np
import pytest
from helpers import STRIP, VENTRICLE
from scipy.integrate import solve_ivp

import firecardiac
from firecardiac import SolverError
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.models.ionic.minimal import MinimalModel
from firecardiac.models.ionic.single_cell import pace

EVERYWHERE = {"stimulus": [{"where": "1", "duration": 1, "amplitude": 0.5}], "mesh.spacing": 1.0}


def advanced(overrides, end=12.0, case=STRIP):
    simulation = firecardiac.build(case, overrides)
    simulation.advance(end)
    return simulation


def displacement(overrides, end=12.0):
    return advanced(overrides, end).mechanics.displacement.dat.data_ro


@pytest.mark.parametrize(
    ("case", "change"), [(STRIP, {"mechanics.degree": 1}), (VENTRICLE, {"mechanics.boundary.2.value": 0})]
)
@pytest.mark.slow
def test_quiet_unloaded_tissue_stays_still_with_activation_off(case, change):
    simulation = advanced({"stimulus": None, "mechanics.activation": "none"} | change, 5, case)
    assert np.abs(simulation.mechanics.displacement.dat.data_ro).max() < 1e-12
    assert np.abs(simulation.mechanics.cells.stress).max() < 1e-10
    assert np.abs(simulation.electrophysiology.v).max() == 0


@pytest.mark.parametrize(
    ("change", "law"),
    [
        ({}, lambda xi, r3: -0.015 * r3 / (1 + r3) - 0.15 * xi),
        (
            {"mechanics.degree": 1, "electrophysiology.gates": "cells"},
            lambda xi, r3: -0.015 * r3 / (1 + r3) - 0.15 * xi,
        ),
        (
            {"mechanics.active": {"K1": -0.01, "K2": -0.2, "as_printed": True}},
            lambda xi, r3: -0.01 / (1 + r3) - 0.2 * xi,
        ),
        (
            {"mechanics.activation": "stress", "mechanics.active": {"alpha2": 8, "alpha3": 0}},
            lambda Ta, r3: 8 * r3 - Ta,
        ),
    ],
)
def test_activation_follows_its_law(change, law):
    trace = pace(MinimalModel(), Stimulus(duration=1, amplitude=0.5), 30, 0.05)
    exact = solve_ivp(
        lambda t, y: law(y, np.interp(t, trace.times, trace.calcium)), (0, 30), [0], max_step=0.1
    )
    level = advanced(EVERYWHERE | change, 30).mechanics.cells.level
    assert level == pytest.approx(exact.y[0, -1], rel=0.01)


def test_tension_as_printed_grows_without_bound():
    printed = {"mechanics.activation": "stress", "mechanics.active.as_printed": True, "mechanics.dt": 0.1}
    early, late = (advanced(EVERYWHERE | printed, end).mechanics.cells.level.mean() for end in (1, 3))
    assert abs(late) > 5 * abs(early) > 0


@pytest.mark.parametrize("degree", [0, 1])
def test_the_drive_reaches_the_right_corners_of_the_right_cells(degree):
    simulation = firecardiac.build(STRIP, {"mechanics.degree": degree, "mechanics.active.as_printed": True})
    tissue = simulation.electrophysiology
    linear = 0.5 + tissue.grid.points @ [0.02, 0.3]
    tissue.membrane.population.gates = np.array([linear, linear, 1 / linear - 1])
    corners = 0.5 + simulation.domain.data.points[simulation.domain.cell_vertices] @ [0.02, 0.3]
    assert simulation._drive(0.0) == pytest.approx(corners if degree else corners.mean(axis=1, keepdims=True))


def test_stress_feeds_back_on_the_wave():
    pulled = {
        "mechanics.boundary": [
            {"on": "x0", "type": "fixed"},
            {"on": "x1", "type": "traction", "value": [20, 0]},
        ]
    }
    pulled |= {"mechanics.density": 0, "mechanics.viscosity": False}
    without, assisted = (
        advanced(pulled | {"electrophysiology.D2": D2}).electrophysiology.times.first.max()
        for D2 in (0, 5e-3)
    )
    assert assisted < 0.9 * without


def test_a_stretch_from_the_mechanics_slows_the_wave_as_the_conductivity_says():
    pull = 10 * (1.3**2 - 1.3**-2) / 1.3
    stretched = {"activation": "none", "density": 0, "viscosity": False}
    stretched["material"] = {"a": 10, "b": 1e-9, "af": 0, "as": 0, "afs": 0}
    stretched["boundary"] = [
        {"on": ["x0", "y0"], "type": "slip"},
        {"on": "x1", "type": "traction", "value": [pull, 0]},
    ]
    tissue = {"divisions": 20, "dt": 0.002, "D1": 0, "D2": 2e-3}
    changes = {"mechanics": stretched, "electrophysiology": tissue, "mesh.size": [8, 0.5], "probe": None}
    tissue = advanced(changes | {"stimulus.0.start": 1}, 10).electrophysiology
    near, far = (tissue.times.first[np.isclose(tissue.grid.points[:, 0], x)].mean() for x in (4, 6))
    conductivity = (0.1171 + 2e-3 * pull * 1.3) / 1.3**2 + 0.1171 / 2
    assert 2 / (far - near) == pytest.approx(0.797 * np.sqrt(conductivity / 0.1171), rel=0.01)


def test_fixed_point_iterations_converge_and_their_effect_vanishes_with_the_step():
    pulled = [{"on": "x0", "type": "fixed"}, {"on": "x1", "type": "traction", "value": ["5 * t", 0]}]
    strong = {"electrophysiology.D2": 1e-2, "mechanics.activation": "stress", "mechanics.boundary": pulled}
    gaps = []
    for dt in (1.0, 0.25):
        lagged, iterated = (
            advanced(strong | {"mechanics.dt": dt} | extra, 8) for extra in ({}, {"coupling.tolerance": 1e-4})
        )
        assert iterated.coupling_iterations >= 2 * lagged.coupling_iterations
        assert (iterated.mechanics.steps, iterated.electrophysiology.steps) == (8 / dt, 160)
        gaps.append(
            abs(lagged.electrophysiology.times.first.max() - iterated.electrophysiology.times.first.max())
        )
    assert 0 < gaps[1] < gaps[0] / 2
    with pytest.raises(SolverError, match="coupling iteration did not converge"):
        advanced(strong | {"coupling": {"tolerance": 1e-14, "max_iterations": 2}})


@pytest.mark.parametrize(
    ("activation", "key", "value"),
    [
        *(("strain", f"material.{key}", 1.0) for key in ("a", "b", "af", "bf", "as", "bs", "afs", "bfs")),
        ("strain", "material", {"model": "guccione"}),
        ("strain", "viscosity.delta", 100),
        ("strain", "viscosity.beta", 100),
        ("strain", "density", 5),
        ("strain", "zeta", 2.5),
        ("strain", "dt", 0.5),
        ("strain", "tolerance", 0.1),
        ("strain", "body_force", [0, "0.01 * x"]),
        ("strain", "active.prescribed", "-0.001 * t"),
        ("stress", "active.alpha1", 100),
        ("stress", "active.alpha3", -20),
        ("stress", "active.stress_form", "second_piola"),
    ],
)
@pytest.mark.slow
def test_each_option_changes_the_motion(activation, key, value):
    common = {"mechanics.activation": activation, "fibres.direction": [1, 0.8]}
    common |= {
        "mechanics.boundary": [
            *STRIP["mechanics"]["boundary"],
            {"on": "y1", "type": "traction", "value": [0, "0.2 * t * sin(x)"]},
        ]
    }
    plain, changed = displacement(common), displacement(common | {f"mechanics.{key}": value})
    assert np.abs(changed - plain).max() > 1e-5 * np.abs(plain).max()
