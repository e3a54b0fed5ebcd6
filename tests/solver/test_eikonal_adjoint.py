"""Sites of earliest activation, and the adjoint of the eikonal model and its ECG."""

import json

import numpy as np
import pytest
from helpers import command, run, write_case

import firecardiac
from firecardiac import InputError, ReducedFunctional, Results
from firecardiac.electrophysiology.ecg.leads import LEADS

SPEEDS = "electrophysiology.eikonal.speeds"
SITES = "electrophysiology.eikonal.sites"
SHEET = {
    "mesh": {"shape": "box", "size": [20, 20], "spacing": 1},
    "time": {"end": 120},
    "electrophysiology": {
        "model": "eikonal",
        "divisions": 4,
        "eikonal": {"speeds": [0.6, 0.3], "sites": {"points": [[4.1, 5.2]], "times": [3]}},
    },
    "probe": [{"name": "far", "point": [16.1, 14.2]}],
    "output": {"plots": False},
}
HEART = {
    "mesh": {"shape": "biventricle", "endo_radii": [13, 34], "epi_radii": [19, 39], "spacing": 5},
    "time": {"end": 120},
    "electrophysiology": {
        "model": "eikonal",
        "divisions": 2,
        "fast_layer": {"speed": 1.5},
        "eikonal": {
            "speeds": [0.67, 0.3, 0.17],
            "sites": {"points": [[12, 2, -10], [-9, 3, -22]], "times": [5, 9]},
        },
    },
    "stimulus": [{"sphere": {"centre": [0, 16, 0], "radius": 3}, "start": 7}],
    "ecg": {"torso": "unbounded"},
    "output": {"plots": False},
}


def test_the_gradient_is_that_of_an_elliptical_wavefront():
    """T = t₀ + √((12 / v_f)² + (9 / v_s)²)"""
    output = "probes.far.activation_time"
    keys = [word for key in (SPEEDS, f"{SITES}.points", f"{SITES}.times") for word in ("--wrt", key)]
    found = json.loads(command("gradient", write_case(SHEET), "--of", output, *keys, "--json").stdout)
    arm, speeds = np.array([12, 9]), np.array([0.6, 0.3])
    travel = np.linalg.norm(arm / speeds)
    gradients = found["gradients"][output]
    assert found["values"][output] == pytest.approx(3 + travel, rel=0.02)
    assert gradients[SPEEDS] == pytest.approx(-(arm**2) / speeds**3 / travel, rel=0.05)
    assert gradients[f"{SITES}.times"] == pytest.approx([1])
    # The derivative in a position ripples between the nodes, so it is averaged over one fine cell.
    functional = ReducedFunctional(SHEET, output, [f"{SITES}.points"])
    offsets = np.stack(np.meshgrid(*[np.arange(8) / 32] * 2), axis=-1).reshape(-1, 2)
    mean = np.mean([functional.gradient(functional.initial + own) for own in offsets], axis=0)
    assert mean == pytest.approx(-arm / speeds**2 / travel, abs=0.15)


@pytest.mark.slow
def test_sites_repeat_and_give_the_same_map_on_two_ranks():
    case = firecardiac.load_case(HEART, {f"{SITES}.period": 300, "time.end": 400, "stimulus": []}).to_dict()
    maps = run(case).maps
    assert maps["last_activation_time"] == pytest.approx(maps["activation_time"] + 300, abs=1e-4)
    command("run", write_case(case), "-o", "two", ranks=2)
    assert Results("two").maps["activation_time"] == pytest.approx(maps["activation_time"], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "key, largest",
    [
        (SPEEDS, 1e-4),
        (f"{SITES}.points", 5e-6),
        (f"{SITES}.times", 1e-4),
        ("electrophysiology.fast_layer.speed", 1e-4),
        ("stimulus.0.start", 1e-4),
    ],
)
def test_the_ecgs_taylor_remainder_is_of_second_order(key, largest):
    functional = ReducedFunctional(HEART, lambda found: np.sum(found.leads(np.arange(80.0), 4.0) ** 2), [key])
    value, gradient = functional.value_and_gradient(functional.initial)
    direction = functional.initial * np.random.default_rng(0).uniform(0.5, 1.5, len(gradient))
    # The times are piecewise smooth, so the steps are small enough to stay within one piece.
    remainders = [
        functional(functional.initial + step * direction) - value - step * gradient @ direction
        for step in (largest, largest / 4)
    ]
    assert remainders[0] / remainders[1] == pytest.approx(16, rel=0.2)


@pytest.mark.slow
def test_the_differentiable_ecg_is_the_runs():
    recorded = run(HEART).leads
    expected = np.array([recorded[name] for name in LEADS])
    error = ReducedFunctional(
        HEART, lambda found: np.linalg.norm(found.leads(recorded["time"]) - expected), [SPEEDS]
    )
    assert error(error.initial) < 0.01 * np.linalg.norm(expected)


def test_an_uncovered_key_is_refused_by_name():
    with pytest.raises(InputError, match="electrophysiology.D0: the eikonal model's adjoint does not cover"):
        firecardiac.gradient(SHEET, "probes.far.activation_time", "electrophysiology.D0")
