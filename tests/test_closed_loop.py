"""The closed circulation, alone and around 3D ventricles."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import command, other_warnings, small_heart, write_case

import firecardiac
from firecardiac import InputError, Results
from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.models.circulation.emulator import Emulator
from firecardiac.models.circulation.law import CirculationLaw
from firecardiac.models.circulation.lumped import beats_alone, one_beat, steady_beat
from firecardiac.output.tables import read_table
from firecardiac.solvers.presets import load_preset

pytestmark = pytest.mark.slow

MMHG = 0.133322
# From SciPy's integration of Regazzoni's equations: the greatest and least of each, in mL and mmHg.
HEALTHY = {"lv_volume": (131.61, 52.13), "rv_volume": (119.47, 39.99), "sa_pressure": (134.92, 84.95)}
HEALTHY |= {"pa_pressure": (18.36, 12.95), "lv_pressure": (135.99,), "rv_pressure": (21.65,)}
HYPERTENSIVE = {"lv_volume": (121.69, 48.81), "rv_volume": (150.67, 77.78), "sa_pressure": (125.36, 79.49)}
HYPERTENSIVE |= {"pa_pressure": (40.44, 34.69), "lv_pressure": (126.35,), "rv_pressure": (43.48,)}
HIGH_RESISTANCE = ClosedLoop(R_pa=0.1625 * MMHG, R_pv=0.1625 * MMHG, blood_volume=3025e3)


def assert_extremes(columns, expected, rel):
    for name, figures in expected.items():
        values = columns[name] / (1000 if "volume" in name else MMHG)
        assert (values.max(), values.min())[: len(figures)] == pytest.approx(figures, rel=rel), name


def test_the_command_gives_the_reference_beat():
    heart = json.loads(command("loop", "-o", "beat.csv", "--json").stdout)["heart"]
    assert_extremes(read_table(Path("beat.csv")), HEALTHY, rel=0.002)
    assert heart["lv"]["ejection_fraction"] == pytest.approx(1 - 52.13 / 131.61, rel=0.002)
    assert heart["lv"]["ejection_time"] == pytest.approx(190, abs=10)


@pytest.mark.parametrize("dt, rel", [(0.5, 0.002), (8, 0.01)])
def test_the_steady_beat_of_another_reference(dt, rel):
    loop = HIGH_RESISTANCE
    beat = steady_beat(loop, loop.at_start(), np.arange(0, 800 + dt, dt))
    assert_extremes(beat.columns, HYPERTENSIVE, rel)
    assert sum(loop.volumes(beat.end).values()) == pytest.approx(3025e3, rel=1e-10)


def test_it_is_stable_for_any_step_and_without_inertia():
    loop = ClosedLoop(L_sa=0, L_sv=0, L_pa=0, L_pv=0)
    before, last = beats_alone(loop, 200, dt=100)[-2:]
    assert last.end.state == pytest.approx(before.end.state, rel=1e-6)


@pytest.mark.parametrize("surplus", [-3e4, -300, 0, 2e3])
def test_the_closed_form_balance_is_the_root_of_its_flows(surplus):
    loop = ClosedLoop()
    arguments = (1, [5.0, 1.0], surplus, 700.0, loop.at_start(), 100.0, 4.0)
    assert loop.balance(*arguments) == pytest.approx(CirculationLaw.balance(loop, *arguments), rel=1e-9)


def test_stand_ins_find_the_steady_beat_from_any_other():
    """Here the true ventricles are the elastances, whose steady beat is known."""
    loop = ClosedLoop()
    times = np.arange(0, 804, 4.0)
    exact = steady_beat(loop, loop.at_start(), times).columns
    beat = beats_alone(replace(loop, start_sa=8, start_pv=3), 1, dt=4)[0]
    assert np.ptp(beat.columns["lv_volume"]) > 1.2 * np.ptp(exact["lv_volume"])
    for _ in range(5):
        columns = beat.columns
        walls = {
            own: Emulator(columns[f"{own}_pressure"], columns[f"{own}_volume"]).walls()
            for own in ("lv", "rv")
        }
        steady = steady_beat(loop, beat.end, times, walls).end
        beat = one_beat(
            loop, loop.around(steady, [columns["lv_volume"][-1], columns["rv_volume"][-1]], 0), times
        )
    assert beat.columns["lv_volume"] == pytest.approx(exact["lv_volume"], rel=0.01)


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


def test_every_preset_takes_the_same_steps():
    folder = Path(firecardiac.__file__).parents[1] / "solver_options"
    presets = [
        path.stem
        for path in folder.glob("*.json")
        if load_preset(path.stem).setting("physics") == "mechanics"
    ]
    volumes = []
    for preset in sorted(set(presets) - {"condensed_gmg"}):
        simulation = firecardiac.build(
            small_heart(calcium__activation_time=-80, mechanics__dt=4), solver=preset
        )
        simulation.advance(12)
        # A step that is halved has another time error.
        assert simulation.mechanics.retries == 0, preset
        volumes.append([state.volume for state in simulation.mechanics.circulation.states])
    assert len(volumes) > 8 and np.ptp(volumes, axis=0) == pytest.approx(0, abs=1e-3 * np.mean(volumes))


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
