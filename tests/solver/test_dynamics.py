import numpy as np
import pytest
from helpers import STRIP
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from test_mechanics import ROLLERS, quarter_ring, static, stretch

import firecardiac
from firecardiac.case.schema.formula import Formula
from firecardiac.mechanics.boundary_conditions import Dashpot, Fixed, Pressure, Slip, Spring, Traction
from firecardiac.models.materials.green_rate import GreenRate
from firecardiac.verification.time_order import cantilever_order, creep_error


def oscillator_error(dt, **scheme):
    """Between two walls the square cannot deform, so it is a mass on a spring and a dashpot."""
    held = [Slip(["y0", "y1"]), Spring("x0", 0.5, normal_only=True), Dashpot("x0", 0.1, normal_only=True)]
    mechanics = static(
        [*held, Traction("x1", [Formula("0.01 * sin(t / 2)^2"), 0.0])], density=2.0, zeta=1e-7, **scheme
    )
    for time in np.arange(1, round(10 / dt) + 1) * dt:
        mechanics.advance(time)
    exact = solve_ivp(
        lambda t, y: [y[1], (0.01 * np.sin(t / 2) ** 2 - 0.5 * y[0] - 0.1 * y[1]) / 2],
        (0, 10),
        [0, 0],
        rtol=1e-11,
        atol=1e-14,
    )
    return abs(mechanics.displacement.dat.data_ro[:, 0].mean() - exact.y[0, -1])


def test_generalised_alpha_is_second_order_on_a_damped_oscillator():
    coarse, fine = (oscillator_error(dt, generalised_alpha=(0.2, 0.4)) for dt in (0.1, 0.05))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)
    assert oscillator_error(0.1) > 5 * coarse


@pytest.mark.slow
def test_generalised_alpha_is_second_order_in_creep():
    coarse, fine = (creep_error(dt, generalised_alpha=(0.2, 0.4)) for dt in (0.5, 0.25))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("change", [{}, {"zeta": 0.025}, {"degree": 1}, {"bulk_modulus": 100.0}])
@pytest.mark.slow
def test_generalised_alpha_stays_second_order_where_the_pressure_jumps(change):
    assert cantilever_order((0.02, 0.01, 0.005), **change) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_generalised_alpha_keeps_the_total_volume_at_the_end_of_each_step():
    mechanics = static([Fixed("x0"), Traction("x1", [0.0, 2.0])], density=1.0, generalised_alpha=(0.2, 0.4))
    for time in (1.0, 2.0):
        mechanics.advance(time)
        assert mechanics.cells.J.mean() == pytest.approx(1, abs=1e-8)


@pytest.mark.slow
def test_a_normal_spring_lets_a_surface_slide_and_a_linear_one_does_not():
    shifts = []
    for kind in ({"normal_only": True}, {"linear": True}):
        mechanics = static([Spring("y0", 5.0, **kind), Spring("x0", 1.0, linear=True), Pressure("x1", 0.01)])
        mechanics.advance(1.0)
        shifts.append(-mechanics.displacement.dat.data_ro[:, 0].mean())
    assert shifts[0] == pytest.approx(0.01, rel=0.03) and shifts[1] < shifts[0] / 2


@pytest.mark.parametrize("bulk", [20.0, 2000.0])
@pytest.mark.slow
def test_near_incompressibility_has_its_closed_form(bulk):
    def imbalance(stretches):
        J = np.prod(stretches)
        return 10 * stretches**2 / J - 10 + bulk / 2 * (J - 1 / J) - [3, 0]

    mechanics = static([*ROLLERS, Pressure("x1", -3.0)], bulk_modulus=bulk, solver="schur_amg")
    mechanics.advance(1.0)
    assert np.allclose(mechanics.cells.F, np.diag(fsolve(imbalance, [1.1, 0.9])))


@pytest.mark.slow
def test_the_green_viscosity_creeps_as_its_equation_says():
    mechanics = static([*ROLLERS, Pressure("x1", -5.0)], viscosity=GreenRate(100.0))
    for time in np.arange(1, 201) / 20:
        mechanics.advance(time)
    exact = solve_ivp(
        lambda t, s: (5 - 10 * (s**2 - s**-2)) / (100 * (s**3 + s**-5)), (0, 10), [1.0], rtol=1e-9
    )
    assert stretch(mechanics) - 1 == pytest.approx(exact.y[0, -1] - 1, rel=0.005)


@pytest.mark.slow
def test_smooth_normals_let_a_curved_surface_slide_more_freely():
    shifts = []
    for smooth in (False, True):
        held = [Spring("x1", 1000.0, normal_only=True, smooth_normal=smooth), Spring("y0", 0.1, linear=True)]
        mechanics = static([*held, Pressure("y1", 1e-4)], quarter_ring(1 / 8))
        mechanics.advance(1.0)
        shifts.append(np.abs(mechanics.displacement.dat.data_ro).mean())
    assert shifts[1] > 2 * shifts[0]


@pytest.mark.slow
def test_the_case_keys_of_dynamics_each_change_the_motion():
    moving = {"scheme": "generalised_alpha", "bulk_modulus": 500, "viscosity": {"model": "green"}}
    moving["boundary"] = [{"on": "x0", "type": "fixed"}, {"on": "x1", "type": "dashpot", "damping": 5}]
    ends = []
    for change in ({}, {"alpha_m": 0.0}, {"alpha_f": 0.3}, {"bulk_modulus": 50}, {"boundary.1.damping": 500}):
        simulation = firecardiac.build(
            STRIP | {"mechanics": moving}, {f"mechanics.{k}": v for k, v in change.items()}
        )
        simulation.advance(6)
        ends.append(simulation.mechanics.displacement.dat.data_ro)
    assert all(np.abs(end - ends[0]).max() > 1e-4 * np.abs(ends[0]).max() for end in ends[1:])
