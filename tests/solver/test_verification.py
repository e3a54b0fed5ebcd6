"""A quick form of each problem of `firecardiac verify`. Cell, cable and land1 are beside their subjects."""

import numpy as np
import pytest
from helpers import python
from scipy.ndimage import laplace

from firecardiac.models.ionic.cellml.model import CellMLModel
from firecardiac.verification import arostica, convergence, land, niederer
from firecardiac.verification.land import unstructured_ventricle


def assert_passed(checks):
    assert checks and not [check for check in checks if not check.passed]


@pytest.mark.parametrize(
    ("dimension", "degree", "activation", "meshes"),
    [
        (2, 0, "stress", (16, 32)),
        pytest.param(2, 1, "strain", (8, 16), marks=pytest.mark.slow),
        pytest.param(2, 1, "stress", (8, 16), marks=pytest.mark.slow),
        pytest.param(3, 0, "strain", (4, 8), marks=pytest.mark.slow),
        pytest.param(3, 0, "stress", (4, 8), marks=pytest.mark.slow),
    ],
)
def test_orders_in_space(dimension, degree, activation, meshes):
    assert_passed(convergence.space_orders(dimension, degree, activation, meshes))


@pytest.mark.parametrize("activation", ["strain", "stress"])
@pytest.mark.slow
def test_order_of_the_coupled_step(activation):
    assert_passed(convergence.coupled_time_orders(2, activation, 12))


@pytest.mark.slow
def test_orders_on_two_ranks():
    python(__file__, ranks=2)


@pytest.mark.slow
def test_land_problem_2():
    assert_passed(land.land2(spacing=land.PULSE_SPACING))


@pytest.mark.slow
def test_land_problem_3():
    assert_passed(land.land3(spacings=[1.5]))


@pytest.mark.slow
def test_land_problems_solve_on_meshes_that_nobody_picked():
    assert_passed(land.land_meshes(land.TEN_SPACINGS[7::2]))


@pytest.mark.slow
def test_land_problem_3_solves_with_linear_elements_on_every_mesh():
    for spacing in land.TEN_SPACINGS:
        assert land.contraction(unstructured_ventricle(spacing), degree=0).cells.J.min() > 0.2


def finite_difference_slab(cell_model, spacing, dt):
    """Niederer's slab on a grid of points, by forward Euler. Only the cell's kernel is the solver's."""
    model = CellMLModel(cell_model)
    shape = [round(length / spacing) + 1 for length in (20, 7, 3)]
    v = np.full(shape, model.initial_potential)
    gates = np.repeat(model.initial_gates[:, None], v.size, axis=1)
    arrivals = np.full(shape, np.inf)
    corner = (slice(round(1.5 / spacing) + 1),) * 3
    t = 0.0
    while np.isinf(arrivals).any() and t < 200:
        model.react(v.reshape(-1), gates, dt)
        v[corner] += dt * (t < 2 - dt / 2) * 50_000 / 1400 / 85.7
        mirrored = np.concatenate([v[1:2], v, v[-2:-1]])
        along = mirrored[2:] - 2 * v + mirrored[:-2]
        flux = 0.017606 * laplace(v, mode="mirror") + (0.133418 - 0.017606) * along
        v += dt * flux / 1.4 / spacing**2
        t += dt
        arrivals[(v > 84 / 85.7) & np.isinf(arrivals)] = t
    return np.array([arrivals[tuple(round(x / spacing) for x in point)] for point in niederer.POINTS])


@pytest.mark.slow
def test_niederers_nine_points_on_a_coarse_mesh_are_those_of_finite_differences(samples):
    cell_model = samples / "cell_models" / "TenTusscher2006Epi.cellml"
    expected = finite_difference_slab(cell_model, 0.5, 0.025)
    assert niederer.activation_times(cell_model, 0.5, 0.025) == pytest.approx(
        expected, abs=0.05 * expected.max()
    )


@pytest.mark.slow
def test_arostica_until_contraction_begins(samples):
    reference = arostica.read_reference(samples / "results" / "arostica_step_1_mean_sd.csv")
    early = reference[reference[:, 0] <= 150]
    assert_passed(arostica.compared(arostica.displacements(spacing=7.0, end=150), early))


@pytest.mark.slow
def test_a_peer_that_is_not_installed_is_skipped_with_the_reason(monkeypatch):
    monkeypatch.setenv("FIRECARDIAC_PEERS", "nowhere")
    printed = python("-m", "benchmarks", "pulse", "finitewave").stdout
    assert printed.count("skipped: there is no nowhere/") == 2 and "scripts/install-peers" in printed


if __name__ == "__main__":
    assert_passed(convergence.space_orders(2, 1, "stress", (8, 16)))
    assert_passed(convergence.coupled_time_orders(2, "strain", 12))


def test_the_second_benchmarks_loads_have_their_published_peaks():
    curves = [
        arostica.tension_curve(0.163, 0.5),
        arostica.pressure_curve(5, 15, 12, 16),
        arostica.pressure_curve(1, 10, 3, 4),
    ]
    assert [curve.values.max() for curve in curves] == pytest.approx([120.11, 16.49, 4.163], rel=1e-3)


def test_the_second_benchmarks_band_holds_the_groups_own_mean_and_no_shifted_one(samples):
    table = arostica.read_reference(samples / "results" / "arostica_benchmark_2_coarse_mean_sd.csv", points=3)
    assert table[50, 1:4] == pytest.approx([8.12, -4.16, 1.54], abs=0.01)
    means = table[:, 1:10]
    assert_passed(arostica.compared(means, table, dt=10))
    shifted = arostica.compared(means + 3 * np.eye(9)[8], table, dt=10)
    assert [check.passed for check in shifted] == [True] * 8 + [False]
