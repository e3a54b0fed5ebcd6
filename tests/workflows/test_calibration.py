"""Fitting a heart to measurements."""

import json
from pathlib import Path

import pytest
from helpers import ROOT, command, small_heart, write_case

import firecardiac
from firecardiac import InputError
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes

MEASURED = {"lv": {"end_diastolic_volume": 125e3, "end_systolic_volume": 60e3, "peak_pressure": 15.0}}


def test_regression_from_a_mesh_to_a_run_that_meets_the_measurements_it_was_fitted_to():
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
