from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from helpers import WAVE
from scipy.integrate import solve_ivp

import firecardiac
from firecardiac import InputError, SolverError
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import UniformFibres
from firecardiac.meshing import shapes
from firecardiac.models.ionic.minimal import CELL_TYPES, MinimalModel
from firecardiac.models.ionic.single_cell import pace
from firecardiac.verification import cable


def advanced(overrides):
    simulation = firecardiac.build(WAVE, overrides)
    simulation.advance(firecardiac.load_case(WAVE, overrides).time.end)
    return simulation.electrophysiology


@pytest.mark.parametrize("problem", [cable.cell, cable.cable])
def test_reference_values_within_one_percent(problem):
    checks = problem()
    assert all(check.passed for check in checks), checks


@pytest.mark.parametrize(
    ("spacing", "dt", "speed"), [(0.4, 0.05, 0.598), (0.2, 0.02, 0.727), (0.1, 0.01, 0.777)]
)
def test_coarse_waves_are_as_slow_as_with_finite_differences(spacing, dt, speed):
    computed = cable.plane_wave_velocity(Conductivity(D1=0), False, spacing, dt, length=16)
    assert computed == pytest.approx(speed, rel=0.03)


def test_gates_in_the_cells_make_coarse_waves_faster_and_converge_to_the_same_speed():
    def speed(spacing, dt):
        return cable.plane_wave_velocity(Conductivity(D1=0), False, spacing, dt, gates="cells")

    assert speed(0.4, 0.005) > 0.797
    assert speed(0.025, 0.001) == pytest.approx(0.797, rel=0.01)


@pytest.mark.parametrize(("stretch", "stress"), [(1, 60.0), (1, -40.0), (1.2, 0.0), (0.9, 30.0)])
def test_uniform_stress_and_stretch_change_the_speed_as_the_square_root_of_the_conductivity(stretch, stress):
    F, kirchhoff = np.diag([stretch, 1 / stretch]), np.diag([stress, 7.0])
    speed = cable.plane_wave_velocity(Conductivity(D1=0, D2=1e-3), True, F=F, stress=kirchhoff)
    conductivity = (0.1171 + 1e-3 * stress) / stretch**2 + 0.1171 / 2
    assert speed == pytest.approx(0.797 * np.sqrt(conductivity / 0.1171), rel=0.01)


@pytest.mark.parametrize("divisions", [1, 3])
def test_the_stored_matrices_give_the_energy_of_the_ufl_form(divisions):
    domain, conductivity = Domain(shapes.ellipsoid(5.0)), Conductivity(D2=0.01)
    rng = np.random.default_rng(0)
    F, stress, fibre = (
        np.eye(3) + 0.1 * rng.normal(size=(3, 3)),
        np.cov(rng.normal(size=(3, 9))),
        [0.6, 0, 0.8],
    )
    tissue = Monodomain(domain, conductivity=conductivity, fibres=UniformFibres(fibre), divisions=divisions)
    tissue.deform(F, stress)
    values = rng.normal(size=len(domain.data.points))
    w = tissue.grid.at_nodes(values)
    gradient = fd.grad(tissue.as_function(w))
    for v in (0.0, 1.0):
        tissue.stiffness.linearise(np.full(len(w), v))
        flux = (tissue.stiffness.apply(v + 1e-7 * w) / 1e-7).copy()
        assert tissue.stiffness.jacobian_times(w) == pytest.approx(flux, abs=1e-5 * np.abs(flux).max())
        D = conductivity.form(fd.Constant(v), *map(fd.Constant, (F, stress, fibre)))
        assert flux @ w == pytest.approx(fd.assemble(fd.dot(D * gradient, gradient) * fd.dx))
    assert tissue.grid.mass.sum() == pytest.approx(domain.data.volumes.sum())


def test_an_indefinite_conductivity_stops_with_the_safe_D2_or_is_floored():
    compressed = np.eye(2), np.diag([0.0, -200.0])
    with pytest.raises(SolverError, match=r"t = 0 ms.*near \[.*largest safe D2 is 0.000585"):
        firecardiac.build(WAVE, {"electrophysiology.D2": 1e-3}).electrophysiology.deform(*compressed)
    tissue = firecardiac.build(
        WAVE, {"electrophysiology": {"D2": 1e-3, "indefinite": "floor"}}
    ).electrophysiology
    tissue.deform(*compressed)
    tissue.advance(12)
    assert tissue.floored_at == 0 and tissue.activated_fraction() == 1


def minimal_rates(t, state, p):
    """The equations as they are published, with their branches."""
    v, r1, r2, r3 = state

    def between(low, high, k, middle):
        return low + (high - low) * (1 + np.tanh(k * (v - middle))) / 2

    current, r3_inf = 0.5 * (t < 1), between(0, 1, p.k3, p.v3)
    if v >= p.theta1:
        current, d1 = current + r1 * (v - p.theta1) * (p.v_v - v) / p.tau_fi, -r1 / p.tau1_plus
    else:
        d1 = (1 - r1) / p.tau11_minus if v < p.theta1_minus else -r1 / p.tau12_minus
    if v >= p.theta2:
        current += r2 * r3 / p.tau_si - 1 / between(p.tau_so1, p.tau_so2, p.k_so, p.v_so)
        return current, d1, -r2 / p.tau2_plus, (r3_inf - r3) / p.tau32
    tau_o, r2_inf = (p.tau_o1, 1 - v / p.tau2_inf) if v < p.theta_o else (p.tau_o2, p.r2_inf)
    d2 = (r2_inf - r2) / between(p.tau21_minus, p.tau22_minus, p.k2_minus, p.v2_minus)
    return current - (v - p.v0) / tau_o, d1, d2, (r3_inf - r3) / p.tau31


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_kernel_follows_scipy_for_every_parameter_set(cell_type):
    model = MinimalModel(cell_type)
    trace = pace(model, Stimulus(duration=1, amplitude=0.5), 550, 0.01)
    parameters = [SimpleNamespace(**model.parameters)]
    exact = solve_ivp(
        minimal_rates, (0, 551), [0, 1, 1, 0], t_eval=trace.times, args=parameters, max_step=0.2, rtol=1e-7
    )
    assert trace.v.max() > 1.2 and np.abs(trace.v - exact.y[0])[1000:].max() < 0.01


def test_stimuli_repeat_and_the_maps_count_each_beat():
    tissue = advanced(
        {
            "time.end": 1100,
            "mesh.spacing": 0.5,
            "electrophysiology.dt": 0.1,
            "stimulus.0": WAVE["stimulus"][0] | {"period": 400, "count": 2},
        }
    )
    assert (tissue.times.count == 2).all()
    assert tissue.times.last - tissue.times.first == pytest.approx(400, abs=3)
    assert tissue.times.apd90 == pytest.approx(272, abs=8)


def test_a_stimulus_delivers_its_charge_wherever_the_steps_fall():
    pulses = Stimulus(start=0.33, duration=0.5, amplitude=2, period=1.7, count=3)
    assert sum(pulses.charge(t, t + 0.4) for t in np.arange(0, 20, 0.4)) == pytest.approx(3)


@pytest.mark.parametrize(
    ("key", "value", "slower"),
    [
        ("electrophysiology.D0", 0.08, True),
        ("electrophysiology.D1", 0.0, True),
        ("electrophysiology.fibre_gain", 2.0, False),
        ("electrophysiology.chi", 1.2, True),
        ("electrophysiology.refine", 1, False),
        ("electrophysiology.divisions", 3, False),
        ("electrophysiology.dt", 0.01, False),
        ("electrophysiology.cell_type", "mid", False),
        ("electrophysiology.cell.tau_fi", 0.15, True),
        ("electrophysiology.activation_threshold", 1.0, True),
        ("fibres.direction", [0, 1], True),
        ("stimulus.0.start", 0.5, True),
        ("stimulus.0.amplitude", 0.7, True),
        ("stimulus.0", {"sphere": {"centre": [0, 0.5], "radius": 3}}, False),
        ("stimulus.0", {"where": "x < 3"}, False),
        ("stimulus.0", {"on": "y0"}, False),
    ],
)
@pytest.mark.slow
def test_each_option_moves_the_arrival_the_right_way(key, value, slower):
    plain, changed = (advanced({"time.end": 16} | change).times.first.max() for change in ({}, {key: value}))
    assert (changed - plain) * (1 if slower else -1) > 0.05


def test_a_coarse_mesh_gets_a_warning_whose_advice_works():
    coarse = {"mesh.spacing": 4.0, "mesh.size": [24, 4], "stimulus.0.box": [[0, 0], [4, 4]], "time.end": 80}
    assert (
        "electrophysiology.refine = 2 for waves to propagate"
        in firecardiac.check(WAVE, coarse)["warnings"][0]
    )
    assert advanced(coarse).activated_fraction() < 0.5
    refined = coarse | {"electrophysiology.refine": 2}
    assert advanced(refined).activated_fraction() == 1
    (slow,) = firecardiac.check(WAVE, refined)["warnings"]
    assert "correct_speed = true" in slow
    mended = coarse | {"electrophysiology.divisions": 6, "electrophysiology.correct_speed": True}
    assert not firecardiac.check(WAVE, mended)["warnings"]


def test_failures_are_not_silent():
    with pytest.raises(SolverError, match="electrophysiology failed at t ="):
        advanced({"electrophysiology.dt": 1.0, "stimulus.0.amplitude": 50})
    with pytest.raises(InputError, match="electrophysiology.cell: unknown key 'tau_f1'"):
        advanced({"electrophysiology.cell.tau_f1": 1})
