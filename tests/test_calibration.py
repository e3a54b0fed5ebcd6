"""Fitting a heart to measurements."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, command, small_heart, write_case

import firecardiac
from firecardiac import InputError
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes
from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.models.circulation.emulator import Emulator
from firecardiac.models.circulation.lumped import steady_beat
from firecardiac.workflows.calibration.active import TrustRegion, figures_of, fit_pumping
from firecardiac.workflows.calibration.outcome import best_trial
from firecardiac.workflows.calibration.targets import Klotz, Target

pytestmark = pytest.mark.slow

MEASURED = {"lv": {"end_diastolic_volume": 125e3, "end_systolic_volume": 60e3, "peak_pressure": 15.0}}


def test_klotzs_curve():
    klotz = Klotz(120e3, 8 * 0.133322)
    assert (klotz.unloaded_volume, klotz.volume_at_30, klotz.exponent) == pytest.approx(
        (66240, 150640, 5.812), rel=1e-4
    )
    assert klotz.pressure_at(150640) == pytest.approx(30 * 0.133322, rel=1e-3)


def test_fits_on_stand_ins_recover_the_constants_behind_a_beat():
    """The elastances play the 3D ventricles."""
    times = np.arange(0, 808, 8.0)

    def traces(loop):
        beat = steady_beat(loop, loop.at_start(), times)
        return beat.end, {
            own: (beat.columns[f"{own}_pressure"], beat.columns[f"{own}_volume"]) for own in ("lv", "rv")
        }

    truth = ClosedLoop(EA_lv=2.6e-4, EA_rv=9e-5, R_sa=0.08, R_pa=0.008, blood_volume=2900e3)
    targets = {
        name: {key: Target(value, False) for key, value in figures_of(*trace).items()}
        for name, trace in traces(truth)[1].items()
    }
    loop = ClosedLoop()
    stride = TrustRegion()
    for _ in range(7):
        vessels, found = traces(loop)
        stand_ins = {name: Emulator(*trace) for name, trace in found.items()}
        strengths, loop, _ = fit_pumping(loop, vessels, times, stand_ins, targets, stride)
        loop = replace(loop, EA_lv=strengths["lv"] * loop.EA_lv, EA_rv=strengths["rv"] * loop.EA_rv)
    for key in ("EA_lv", "EA_rv", "R_sa", "R_pa", "blood_volume"):
        assert getattr(loop, key) == pytest.approx(getattr(truth, key), rel=0.03), key


def test_from_a_mesh_to_a_run_that_meets_its_measurements():
    """It stops after two beats, and goes on with two ranks."""
    shape = {
        "shape": "ellipsoid",
        "endo_radii": [25.5, 70],
        "epi_radii": [35, 78],
        "base_height": 16,
        "spacing": 14,
    }
    command("mesh", "convert", write_case(small_heart(mesh=shape), "shape.toml"), "lv.msh")
    command("init", "lv.msh", "--pump")
    coarse = {"mechanics.degree": 0, "mechanics.dt": 20, "output.plots": False, "measured": MEASURED}
    path = write_case(firecardiac.load_case("case.toml", coarse).to_dict(), "measured.toml")

    early = firecardiac.calibrate(path, "early.toml", folder="work", most_beats=2, tolerance=0.001)
    assert not early["met"] and "MISSES" in Path("early.toml").read_text(encoding="utf-8")
    done = command("calibrate", path, "--folder", "work", "--json", ranks=2)
    findings = json.loads(done.stdout)
    assert "Going on after 2 beat(s)" in done.stderr and "Beat 1:" not in done.stderr
    figures = {figure["name"]: figure for figure in findings["figures"]}
    assert findings["met"] and figures["lv.unloaded_volume"]["miss"] == pytest.approx(0, abs=0.04)

    heart = firecardiac.run("measured-calibrated.toml", "out", quiet=True).summary["heart"]
    assert {key: heart["lv"][key] for key in MEASURED["lv"]} == pytest.approx(MEASURED["lv"], rel=0.05)
    with pytest.raises(InputError, match="other measurements"):
        firecardiac.calibrate(path, "other.toml", {"measured.lv.peak_pressure": 17.0}, folder="work")


def test_the_starter_has_the_demos_tissue_and_loop():
    command("mesh", "convert", write_case(small_heart()), "heart.msh")
    command("init", "heart.msh", "--pump", "-o", "pump.toml")
    starter, demo = map(firecardiac.load_case, ("pump.toml", ROOT / "demos" / "healthy_heart.toml"))
    assert starter.circulation == demo.circulation and starter.calcium.transient == demo.calcium.transient
    for table in ("material", "viscosity", "active"):
        assert getattr(starter.mechanics, table) == getattr(demo.mechanics, table)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"measured": None}, "measured: is missing"),
        ({"measured.rv": None}, "one table for each 3D ventricle: lv and rv"),
        ({"measured.lv": {"end_diastolic_volume": 125, "end_systolic_volume": 60}}, "Multiply mL by 1000"),
        ({"measured.lv.peak_pressure": 120}, "Divide mmHg by 7.5"),
        ({"measured.lv.end_systolic_volume": 2e5}, "should be below"),
        ({"circulation": [{"on": "lv"}]}, "--pump"),
        ({"calcium.period": 600}, "calcium.period: should be the circulation's"),
    ],
)
def test_what_cannot_be_calibrated_is_refused_at_once(changes, words):
    path = write_case(small_heart(measured=MEASURED | {"rv": MEASURED["lv"]}))
    with pytest.raises(InputError) as error:
        firecardiac.calibrate(path, "fitted.toml", changes)
    assert words in str(error.value) and path in str(error.value)
    assert not Path("results").exists()


def test_a_constant_that_swings_back_and_forth_is_reined_in():
    stride = TrustRegion()
    for sign in (1, -1, 1):
        stride.take(np.array([sign, 1]) * stride.reach)
    assert stride.reach == pytest.approx(np.log(1.6) * np.array([0.25, 1]))


def test_a_tension_that_is_overshot_gets_aitkens_part_of_the_change():
    stride = TrustRegion()
    logarithm = 0.1
    for _ in range(2):
        # The stand-in asks for 2.5 times what is needed.
        logarithm += np.log(stride.relaxed({"lv": np.exp(-2.5 * logarithm)})["lv"])
    assert logarithm == pytest.approx(0, abs=1e-12)


def test_the_nearest_beat_is_kept():
    targets = {"lv": {"end_systolic_volume": Target(60.0, False)}}
    progress = {
        "beats": [{"lv": {"end_systolic_volume": own}} for own in (60, 66, 58, 70)],
        "changes": {"Tref": 3},
    }
    progress["trials"] = {str(index): {"changes": {"Tref": index}} for index in range(4)}
    assert best_trial(progress, targets, 0.05) == (2, {"changes": {"Tref": 2}})


@pytest.mark.slow
def test_a_sensitive_heart_converges_and_a_new_mesh_gets_a_new_fit():
    def convert(epi_radii):
        write_mesh(shapes.ellipsoid(16, [25.5, 70], epi_radii, 16), Path("lv.msh"))

    convert([35, 78])
    command("init", "lv.msh", "--pump")
    measured = {"end_diastolic_volume": 120e3, "end_systolic_volume": 60e3, "peak_pressure": 15.0}
    changes = {"mechanics.degree": 0, "mechanics.dt": 20, "measured.lv": measured}
    thin = firecardiac.calibrate("case.toml", "fitted.toml", changes, folder="work", tolerance=0.02)
    assert thin["met"] and not thin["warnings"]
    convert([44, 88])
    thick = firecardiac.calibrate("case.toml", "fitted.toml", changes, folder="work", most_beats=2)
    assert (
        thick["beats"] == 2
        and thick["fitted"]["mechanics.material.a"] < thin["fitted"]["mechanics.material.a"]
    )
    assert json.loads(Path("work/earlier/calibration.json").read_text())["beats"] == thin["beats"]
