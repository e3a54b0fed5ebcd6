"""The law of active tension, and its loop with the fibres' stretch."""

import firedrake as fd
import numpy as np
import pytest
from helpers import STRIP
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from test_mechanics import static

import firecardiac
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.mesh.fields import node_positions
from firecardiac.meshing import shapes
from firecardiac.models.contraction.activation import ActiveStress
from firecardiac.models.contraction.propp import TensionLaw
from firecardiac.models.ionic.minimal import MinimalModel
from firecardiac.models.ionic.single_cell import pace

# A free neo-Hookean block, with μ = 10, that is stimulated all at once.
BLOCK = {
    "mesh": {"shape": "box", "size": [2, 1], "spacing": 0.5},
    "time": {"end": 30},
    "electrophysiology": {},
    "stimulus": [{"where": "1", "duration": 1, "amplitude": 0.5}],
    "mechanics": {
        "activation": "stress",
        "density": 0,
        "viscosity": False,
        "material": {"a": 10, "b": 1e-9, "af": 0, "as": 0, "afs": 0},
        "boundary": [{"on": ["x0", "y0"], "type": "slip"}],
    },
}


def one_step(law, mesh, degree, drive, displacement):
    """Ta at the nodes after a step of 1 ms from 0, and their positions."""
    mechanics = static([], mesh, activation=ActiveStress(), degree=degree, density=1.0)
    x = node_positions(mechanics.equations.nodal_space)
    corners = drive(mesh.points[mechanics.domain.cell_vertices])
    law.bind(mechanics).aim(corners if degree else corners.mean(axis=1, keepdims=True), 1.0, displacement(x))
    return mechanics.level.target, x


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.slow
def test_a_linear_drive_gives_a_linear_tension_exactly(dimension):
    cube = shapes.box([1] * dimension, 0.5)
    tension, x = one_step(TensionLaw(0.0, 2.0, 0.0), cube, 1, lambda x: x[..., 0], np.zeros_like)
    assert tension == pytest.approx(x[:, 0], abs=1e-8)


@pytest.mark.slow
def test_a_stretch_that_varies_within_cells_is_integrated_as_well():
    def displacement(x):
        return 1e-4 * x**2 * [1, 0]

    tension, x = one_step(
        TensionLaw(0.0, 0.0, 1e4), shapes.box([1, 1], 0.5), 1, lambda x: x[..., 0], displacement
    )
    assert tension == pytest.approx(-2 * x[:, 0], abs=1e-3)


def test_tension_spreads_as_its_diffusivity_says():
    def wave(x):
        return np.cos(np.pi * x[..., 0] / 4)

    tension, x = one_step(TensionLaw(3.0, 1.0, 0.0), shapes.box([4, 0.1], 0.1), 1, wave, np.zeros_like)
    assert tension == pytest.approx(wave(x) / (2 + 3 * (np.pi / 4) ** 2), abs=1e-3)


def block_error(alpha3, changes):
    """The largest error in Ta as a part of its peak, against SciPy on the block's own equations."""
    trace = pace(MinimalModel(), Stimulus(duration=1, amplitude=0.5), 31, 0.05)

    def rate(t, state):
        s = brentq(lambda s: 10 * (s**2 - s**-2) + state[0] * s, 0.3, 2)
        return [5 * np.interp(t, trace.times, trace.calcium) - state[0] - alpha3 * (s**2 - 1)]

    simulation = firecardiac.build(BLOCK, {"mechanics.active.alpha3": alpha3} | changes)
    times, tensions = np.transpose(
        [(t, simulation.mechanics.cells.level.mean()) for t in simulation.steps(30)]
    )
    exact = solve_ivp(rate, (0, 30), [0], "LSODA", times, rtol=1e-8, atol=1e-10).y[0]
    return np.abs(tensions - exact).max() / exact.max()


@pytest.mark.parametrize("alpha3", [5.0, -20.0])
def test_stretch_changes_the_tension_as_the_law_says(alpha3):
    assert block_error(alpha3, {"mechanics.dt": 0.125}) < 0.01


@pytest.mark.parametrize(
    "change",
    [{}, {"coupling.tolerance": 1e-3}, {"mechanics.degree": 1}, {"mechanics.scheme": "generalised_alpha"}],
)
@pytest.mark.slow
def test_tension_far_stiffer_than_the_tissue_is_smooth_and_converges(change):
    coarse, fine = (block_error(-200.0, change | {"mechanics.dt": dt}) for dt in (2.0, 0.5))
    assert coarse < 0.1 and fine < coarse / 3


@pytest.mark.slow
def test_a_stiff_tension_that_travels_converges_with_and_without_iterating():
    stiff = {"mechanics.activation": "stress", "mechanics.active.alpha3": -200, "mechanics.density": 0}
    stiff |= {"mechanics.viscosity": False}

    def displacement(changes):
        simulation = firecardiac.build(STRIP, stiff | changes)
        simulation.advance(16)
        return simulation.mechanics.displacement.dat.data_ro

    settled = displacement({"mechanics.dt": 0.1})
    for change in ({}, {"coupling.tolerance": 1e-3}):
        assert displacement(change) == pytest.approx(settled, abs=0.03 * np.abs(settled).max())


@pytest.mark.parametrize(("alpha3", "tolerance"), [(-200, 1e-5), (-500, 1e-3), (-2000, 1e-3)])
@pytest.mark.slow
def test_the_coupling_iteration_converges_where_a_stiff_tension_bends(alpha3, tolerance):
    bent = [{"on": "x0", "type": "fixed"}, {"on": "x1", "type": "traction", "value": [0, 0.05]}]
    common = {"mechanics.active.alpha3": alpha3, "mechanics.boundary": bent, "mechanics.material": {}}
    ends = []
    for coupling in ({"tolerance": tolerance}, {"tolerance": 1e-6, "max_iterations": 100}):
        simulation = firecardiac.build(BLOCK, common | {"mechanics.dt": 2, "coupling": coupling})
        simulation.advance(20)
        ends.append(simulation.mechanics.displacement.dat.data_ro)
    assert ends[0] == pytest.approx(ends[1], abs=0.01 * np.abs(ends[1]).max())


@pytest.mark.slow
def test_a_laws_constants_may_be_firedrakes():
    law = TensionLaw(0.0, fd.Constant(2.0), fd.Constant(-0.5))
    tension, x = one_step(law, shapes.box([1, 1], 0.5), 1, lambda x: x[..., 0], np.zeros_like)
    assert tension == pytest.approx(x[:, 0], abs=1e-8)
    assert ActiveStress(fd.Constant(0.6)).is_handed
