"""The closed circulation, alone and around 3D ventricles."""

import numpy as np
import pytest
from helpers import command, other_warnings, small_heart, write_case

import firecardiac
from firecardiac import InputError, Results

pytestmark = pytest.mark.slow


def blood(results):
    """With the 3D ventricles as the mesh measures them, and not as the loop counts them."""
    loop = results.case["circulation"][0]

    def column(name):
        return next(iter(results.series(name).values()))

    in_beds = sum(loop[f"C_{bed}"] * column(f"{bed}_pressure") for bed in ("sa", "sv", "pa", "pv"))
    lumped = {"la", "ra"} | ({"lv", "rv"} - {loop["in_3d"]} if loop["in_3d"] != "both" else set())
    cavities = [results.history[f"volume:{name}"] for name in results.series("pressure")]
    return in_beds + sum(column(f"{name}_volume") for name in lumped) + sum(cavities)


@pytest.fixture(scope="module")
def ten_beats(tmp_path_factory):
    case = small_heart(time__end=8000, output__plots=True)
    return firecardiac.run(case, tmp_path_factory.mktemp("heart") / "run", quiet=True)


def test_ten_coupled_beats_keep_their_blood(ten_beats):
    assert blood(ten_beats) == pytest.approx(ten_beats.case["circulation"][0]["blood_volume"], rel=1e-4)


def test_two_settling_beats_reach_what_ten_do(ten_beats):
    left, right = (ten_beats.summary["circulation"][name]["beats"] for name in ("lv", "rv"))
    assert len(left) == 10
    for key in ("end_diastolic_volume", "stroke_volume", "peak_pressure"):
        assert left[2][key] == pytest.approx(left[-1][key], rel=0.02)
    assert left[-1]["stroke_volume"] == pytest.approx(right[-1]["stroke_volume"], rel=0.005)


def test_the_summary_and_the_report_have_the_last_beat(ten_beats):
    for name, figures in ten_beats.summary["heart"].items():
        beat = ten_beats.summary["circulation"][name]
        assert 7200 < figures["end_diastole"] < 7600
        for key in ("end_diastolic_volume", "ejection_fraction", "peak_pressure"):
            assert figures[key] == pytest.approx(beat[key], rel=0.002)
    assert set(ten_beats.field("ventricles.segments")) == set(range(18))
    assert {"wiggers.png", "strains.png", "bullseye.png"} <= {
        path.name for path in (ten_beats.path / "plots").iterdir()
    }
    command("report", ten_beats.path)
    page = (ten_beats.path / "report.html").read_text(encoding="utf-8")
    assert (
        f"<td>{100 * ten_beats.summary['heart']['lv']['ejection_fraction']:.1f}" in page
        and "48 to 71" in page
    )


def test_two_ranks_resume_in_the_middle_of_a_settling_beat():
    """The heart is hardly held against turning, so the demo's tolerance would show in its rotations."""
    path = write_case(small_heart(time__end=900, mechanics__tolerance=1e-7))
    unbroken = firecardiac.run(path, "unbroken", quiet=True).history
    firecardiac.run(path, "out", {"time.end": 400}, quiet=True)
    command("run", path, "-o", "out", "--resume", ranks=2)
    resumed = Results("out").history
    for name, expected in unbroken.items():
        if "iterations" not in name:
            assert resumed[name] == pytest.approx(expected, abs=1e-3 * np.abs(expected).max()), name


@pytest.mark.parametrize("ventricle", ["lv", "rv"])
def test_either_ventricle_alone_may_be_3d(ventricle):
    case = small_heart(time__end=800, circulation__0__on=ventricle, circulation__0__in_3d=ventricle)
    results = firecardiac.run(case, "out", quiet=True)
    assert blood(results) == pytest.approx(case["circulation"][0]["blood_volume"], rel=1e-5)
    ((name, figures),) = results.summary["heart"].items()
    low, high = (10, 25) if ventricle == "lv" else (2, 8)
    assert name == ventricle and low < figures["peak_pressure"] < high


def test_each_kind_of_preset_takes_the_same_steps():
    volumes = []
    for preset in ("direct", "condensed_lu", "condensed_amg", "schur_inexact", "block_diagonal"):
        simulation = firecardiac.build(
            small_heart(calcium__activation_time=-80, mechanics__dt=4), solver=preset
        )
        simulation.advance(12)
        # A step that is halved has another time error.
        assert simulation.mechanics.retries == 0, preset
        volumes.append([state.volume for state in simulation.mechanics.circulation.states])
    assert np.ptp(volumes, axis=0) == pytest.approx(0, abs=1e-3 * np.mean(volumes))


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"on": "lv"}, "Give a boundary for each"),
        ({"blood_volume": 2663}, "Give it in mm³"),
        ({"period": 250}, "outlast the period"),
        ({"settling_beats": 1.5}, "whole number"),
        ({"R_shut": 1e-4}, "R_shut should be"),
    ],
)
def test_bad_constants_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        small_heart(**{f"circulation__0__{key}": value for key, value in changes.items()})


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"calcium__period": 600}, "calcium.period: should be the circulation's, 800 ms"),
        ({"calcium__period": 400, "circulation__0__period": 400}, "has not returned to rest"),
        ({"calcium__transient": None, "calcium__peak": 600}, "Check its unit"),
        ({"mechanics__dt": 30}, "does not divide"),
        ({"circulation__0__on": {"lv": "rv", "rv": "lv"}}, "the other's boundary"),
    ],
)
def test_settings_that_do_not_go_together_get_a_warning(changes, words):
    assert any(words in warning for warning in firecardiac.check(small_heart(**changes))["warnings"])


def test_a_run_says_when_its_readings_are_missing_or_unsteady(ten_beats):
    def doubts(end):
        nearly_empty_lungs = small_heart(
            time__end=end, circulation__0__start_pv=0.5, circulation__0__start_la=4e4
        )
        results = firecardiac.run(nearly_empty_lungs, "out", resume=True, quiet=True)
        return " ".join(other_warnings(results.summary))

    assert "lv completed no beat" in doubts(300)
    assert doubts(800).startswith("the two stroke volumes differ")
    assert other_warnings(ten_beats.summary) == []
