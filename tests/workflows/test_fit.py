"""`firecardiac fit` on data that runs with known parameters have made, and sampled sweeps."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, command, run, write_case

import firecardiac
from firecardiac import InputError, ReducedFunctional
from firecardiac.adjoint.controls import Control, Controls
from firecardiac.case.build.mesh import build_mesh
from firecardiac.case.schema.fit import FreeParameterSection
from firecardiac.electrophysiology.ecg.leads import LEADS
from firecardiac.mesh.io.surfaces import write_obj
from firecardiac.output.ecg.writing import write_csv
from firecardiac.workflows.fitting.priors import Prior

TREF = "mechanics.active.Tref"
SITES = "electrophysiology.eikonal.sites"
COARSE = {"mesh.spacing": 16, "mechanics.degree": 0, "fibres.laplace": "primal", "output.plots": False}
BRIEF = {"mechanics.dt": 20, "time.end": 160, "calcium.activation_time": -60, TREF: 80}
VENTRICLE = firecardiac.load_case(ROOT / "demos" / "scarred_ventricle.toml", COARSE | BRIEF).to_dict()
STRIP = {
    "mesh": {"shape": "box", "size": [8, 1], "spacing": 0.5},
    "time": {"end": 20},
    "calcium": {"transient": "min(0.1 + 0.05 * t, 2)"},
    "mechanics": {
        "dt": 5,
        "material": {"a": 4.0, "b": 1, "af": 0, "as": 0, "afs": 0},
        "viscosity": False,
        "active": {"model": "land", "Tref": 40, "Aeff": 2},
        "boundary": [{"on": "x0", "type": "fixed"}, {"on": "x1", "type": "spring", "stiffness": 0.5}],
    },
    "output": {"plots": False},
}
HEART = {
    "mesh": {"shape": "biventricle", "endo_radii": [13, 34], "epi_radii": [19, 39], "spacing": 5},
    "time": {"end": 150},
    "electrophysiology": {"model": "eikonal", "eikonal": {"speeds": [0.6, 0.3]}},
    "ecg": {"torso": "unbounded"},
    "output": {"plots": False},
}


def with_fit(case, parameters, measurements, **more):
    return write_case(case | {"fit": {"parameter": parameters, "measurement": measurements, **more}})


def tracked(case, points, changes):
    """The times and positions of material points in a run."""
    kept = []

    def keep(results):
        kept.extend([results.times, results.points.value])
        return results.points[-1, 0, 0]

    functional = ReducedFunctional(case, keep, [TREF], changes, points=points)
    functional(functional.initial)
    return kept


def values(findings):
    return [own["value"] for own in findings["parameters"]]


def write_table(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


def test_curves_strains_and_surfaces_give_back_a_tension_and_an_afterload():
    truth = run(VENTRICLE, "truth", **{TREF: 60, "circulation.0.arterial_pressure": 7})
    history = truth.history
    write_table("v.csv", "t (s),V (mL)", history["time"] / 1000, history["volume:endo"] / 1000)
    write_table("p.csv", "t,p", history["time"], history["pressure:endo"] / 0.133322)
    strains = [
        100
        * (history[f"circumferential_stretch:{own}"][2:] / history[f"circumferential_stretch:{own}"][2] - 1)
        for own in (7, 10)
    ]
    write_table("s.csv", "time,seg 7 (%),seg 10 (%)", history["time"][2:] - 40, *strains)
    for index in range(len(truth.times)):
        write_obj(
            Path(f"endo_{index}.obj"),
            truth.mesh.points + truth.field("displacement", index),
            truth.mesh.facets[truth.mesh.on("endo")],
        )
    measurements = [
        {"type": "volume", "file": "v.csv"},
        {"type": "pressure", "file": "p.csv", "unit": "mmHg"},
        {"type": "strain", "file": "s.csv", "direction": "circumferential", "start": 40},
        {"type": "surface", "file": "endo_*.obj", "every": 40},
        {
            "type": "output",
            "output": "cavity_volume.endo.final",
            "value": history["volume:endo"][-1],
            "deviation": 1000,
        },
    ]
    free = [
        {"key": TREF},
        {"key": "circulation.0.arterial_pressure"},
        {"key": "circulation.0.venous_pressure"},
    ]
    printed = command("fit", with_fit(VENTRICLE, free, measurements)).stdout
    findings = json.loads(Path("results/case-fit/fit.json").read_text())
    assert values(findings)[:2] == pytest.approx([60, 7], rel=0.01)
    assert (
        findings["undetermined"] == ["circulation.0.venous_pressure"]
        and "do not determine 1 of the 3" in printed
    )
    assert all(own["error"] < 0.1 * own["deviation"] for own in findings["measurements"])
    assert run("case-fitted.toml").history["volume:endo"] == pytest.approx(history["volume:endo"], rel=2e-3)
    assert Path("results/case-fit/report.html").read_text().count("<img") == 6


def test_a_stopped_fit_goes_on_with_two_ranks_and_keeps_to_its_own_data():
    points = np.array([[2, 0.5], [5, 0.5], [8, 1]])
    times, positions = tracked(STRIP, points, {TREF: 25})
    rows = [
        [time, index, *place] for time, frame in zip(times, positions) for index, place in enumerate(frame)
    ]
    write_table("points.csv", "time,point,x,y", *np.transpose(rows))
    name = with_fit(
        STRIP, [{"key": TREF, "log": True}], [{"type": "points", "file": "points.csv", "deviation": 1e-3}]
    )
    assert (
        "larger fit.max_iterations" in command("fit", name, "--set", "fit.max_iterations=1", status=1).stdout
    )
    assert firecardiac.load_case("results/case-fit/best.toml").mechanics.active.Tref < 40
    assert (
        "Repeat the command"
        in command("fit", name, "--max-wall-time", "1s", status=75, new_process=True).stderr
    )
    resumed = json.loads(command("fit", name, "--json", ranks=2).stdout)
    assert values(resumed) == pytest.approx([25], rel=1e-3)
    assert firecardiac.fit(name)["runs"] == 0
    Path("points.csv").write_text(Path("points.csv").read_text() + "\n")
    assert "holds a fit of another case" in command("fit", name, status=2).stderr


def test_a_contractility_in_every_cell_finds_a_weak_half():
    mesh = build_mesh(firecardiac.load_case(STRIP).mesh)
    times, positions = tracked(STRIP, mesh.points, {TREF: "40 - 20 * (x > 4)"})
    np.savez("motion.npz", times=times, points=positions)
    free = [{"key": TREF, "by": "cells", "smoothing": 1.0}]
    findings = firecardiac.fit(
        with_fit(STRIP, free, [{"type": "points", "file": "motion.npz", "deviation": 2e-3}])
    )
    fitted, x = np.array(values(findings)), mesh.centroids[:, 0]
    assert [fitted[x < 3].mean(), fitted[x > 5].mean()] == pytest.approx([40, 20], rel=0.1)
    assert all(0 < own["deviation"] <= own["prior_deviation"] for own in findings["parameters"])
    assert run("case-fitted.toml").field("contraction.Tref") == pytest.approx(fitted, rel=1e-5)


def test_rigid_motion_of_the_data_can_be_ignored():
    mesh = build_mesh(firecardiac.load_case(STRIP).mesh)
    times, positions = tracked(STRIP, mesh.points, {TREF: 25})
    np.savez("motion.npz", times=times, points=positions + 0.02 * times[:, None, None])
    measurement = {"type": "points", "file": "motion.npz", "deviation": 1e-3, "ignore_rigid_motion": True}
    assert values(firecardiac.fit(with_fit(STRIP, [{"key": TREF}], [measurement]))) == pytest.approx(
        [25], rel=1e-3
    )


def test_measurements_with_the_wrong_unit_frame_or_mesh_are_refused_before_any_solve():
    mesh = build_mesh(firecardiac.load_case(VENTRICLE).mesh)
    time = np.array([0, 50, 100])
    write_table("ml.csv", "t,V", time, [120, 100, 80])
    write_table("seconds.csv", "t,V (mL)", time / 1000, [120, 100, 80])
    write_table("late.csv", "t,V (mL)", 2 * time, [120, 100, 80])
    write_table("percent.csv", "t,7,8", time, [0, -8, -15], [0, -9, -16])
    write_table("names.csv", "t,septal,lateral", time, [0, 0.1, 0.2], [0, 0.1, 0.2])
    write_table("frames.csv", "frame,V (mL)", range(16), np.linspace(120, 80, 16))
    write_table("stretches.csv", "t,7,8", time, [1, 1.1, 1.2], [1, 1.1, 1.2])
    write_table("twice.csv", "time,point,x,y,z", [0, 50, 50], [1, 1, 1], [27] * 3, [0] * 3, [0] * 3)
    moved = {"cm": mesh.points / 10, "shifted": mesh.points + [30, 0, 0], "turned": mesh.points[:, [2, 1, 0]]}
    for name, points in moved.items():
        np.savez(f"{name}.npz", times=time, points=[points] * 3, triangles=mesh.facets[mesh.on("endo")])
    cases = [
        ({"type": "volume", "file": "ml.csv"}, 'Set unit, such as "mL"'),
        ({"type": "pressure", "file": "ml.csv"}, 'Set unit, such as "mmHg"'),
        ({"type": "volume", "file": "seconds.csv"}, "Give them in ms"),
        ({"type": "volume", "file": "late.csv"}, "ends at 160 ms"),
        ({"type": "volume", "file": "ml.csv", "cavity": "rv"}, "has no cavity 'rv'"),
        ({"type": "volume", "file": "absent.csv"}, "no such file"),
        ({"type": "strain", "file": "percent.csv", "direction": "radial"}, 'Set unit to "%"'),
        ({"type": "strain", "file": "names.csv", "direction": "radial"}, "names no AHA segment"),
        ({"type": "volume", "file": "frames.csv"}, "look like frame numbers"),
        ({"type": "volume", "file": "late.csv", "unit": "mm3"}, "another unit"),
        ({"type": "strain", "file": "stretches.csv", "direction": "radial"}, "Subtract 1"),
        ({"type": "points", "file": "twice.csv"}, "line 4 repeats a point"),
        *(
            ({"type": kind, "file": f"{name}.npz"}, "in the coordinates of the mesh")
            for kind in ("points", "surface")
            for name in moved
        ),
    ]
    for measurement, words in cases:
        done = command("fit", with_fit(VENTRICLE, [{"key": TREF}], [measurement]), status=2)
        assert words in done.stderr
        assert not Path("results").exists()


def test_activation_points_give_back_the_velocities_and_a_site():
    true_site = {"points": [[14, 5, -8]], "times": [12]}
    truth = run(HEART, "truth", **{SITES: true_site, "electrophysiology.eikonal.speeds": [0.7, 0.35]})
    write_table("map.csv", "x,y,z,LAT", *truth.fine_points[::5].T, truth.maps["activation_time"][::5])
    free = [{"key": "electrophysiology.eikonal.speeds"}, {"key": SITES, "count": 1}]
    findings = firecardiac.fit(
        with_fit(HEART, free, [{"type": "activation", "file": "map.csv", "deviation": 0.5}], members=3)
    )
    assert values(findings)[:2] == pytest.approx([0.7, 0.35], rel=0.02)
    assert values(findings)[2:] == pytest.approx([14, 5, -8, 12], abs=1)
    write_table("map.csv", "x,y,z,LAT", *truth.fine_points[::5].T / 10, truth.maps["activation_time"][::5])
    assert "coordinates of the mesh" in command("fit", "case.toml", "--overwrite", status=2).stderr


@pytest.mark.parametrize("kind", ["activation", "ecg"])
def test_a_measurement_on_another_clock_gives_back_the_velocities(kind):
    speeds = "electrophysiology.eikonal.speeds"
    paced = firecardiac.load_case(HEART, {SITES: {"points": [[14, 5, -8]], "times": [25]}}).to_dict()
    truth = run(paced, "truth", **{speeds: [0.7, 0.35], "time.end": 220})
    points, times = truth.fine_points[::5], truth.maps["activation_time"][::5]
    write_table("activation.csv", "x,y,z,LAT", *points.T, times - 60)
    write_csv(Path("ecg.csv"), truth.leads)
    measurement = {"type": kind, "file": f"{kind}.csv"} | ({"window": [18, 140]} if kind == "ecg" else {})
    case = with_fit(paced | {"time": {"end": 220}}, [{"key": speeds}], [measurement])
    findings = firecardiac.fit(case)
    assert values(findings) == pytest.approx([0.7, 0.35], rel=0.02)
    assert findings["measurements"][0]["delay"] == pytest.approx(-18 if kind == "ecg" else -60, abs=0.5)

    Path("mine.toml").write_text("# mine")
    with pytest.raises(InputError, match="mine.toml: exists already"):
        firecardiac.fit(case, "mine.toml")
    if kind == "activation":
        with pytest.raises(InputError, match="Raise time.end"):
            firecardiac.fit(case, overrides={"time.end": 40}, overwrite=True)
        write_table("activation.csv", "x,y,z,LAT", *(points * [-1, -1, 1]).T, times)
        with pytest.raises(InputError, match="miss the mesh"):
            firecardiac.fit(case, overwrite=True)


def test_twelve_leads_give_an_ensemble_on_two_ranks_whose_best_case_has_that_ecg():
    paced = {SITES: {"points": [[12, 3, -10]], "times": [15]}, "time.end": 220}
    truth = run(HEART, "truth", **paced)
    write_csv(Path("ecg.csv"), truth.leads)
    free = [{"key": SITES, "count": 2, "on": "endo"}]
    measurement = {"type": "ecg", "file": "ecg.csv", "window": [0, 140], "fit_gain": False}
    findings = json.loads(
        command(
            "fit", with_fit(HEART, free, [measurement], members=4, max_iterations=100), "--json", ranks=2
        ).stdout
    )
    ensemble = np.load("results/case-fit/ensemble.npz")["activation_time"]
    assert (
        len(ensemble)
        == findings["ensemble"]["members"]
        == len(list(Path("results/case-fit/members").iterdir()))
    )
    fitted = run("case-fitted.toml")
    assert np.sort(fitted.maps["activation_time"]) == pytest.approx(np.sort(ensemble[0]), abs=1e-3)
    ours, theirs = (np.ravel([own.leads[name][:140] for name in LEADS]) for own in (fitted, truth))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.98


def test_a_sampled_sweep_gives_its_indices():
    """The arrival time is x / v."""
    line = {
        "mesh": {"shape": "box", "size": [10, 1], "spacing": 0.5},
        "time": {"end": 40},
        "electrophysiology": {"model": "eikonal", "eikonal": {"speeds": [0.5, 0.3]}},
        "stimulus": [{"on": "x0"}],
        "probe": [{"name": "end", "point": [10, 0.5]}],
        "output": {"plots": False, "every": 0},
    }
    key, output = "electrophysiology.eikonal.speeds.0", "probes.end.activation_time"
    command(
        "sweep", write_case(line), "--sample", f"{key}=0.4:0.8", "--samples", 4, "--of", output, "-o", "study"
    )
    indices = json.loads(Path("study/sensitivity.json").read_text())["indices"]
    assert indices[output][key]["rank_correlation"] == pytest.approx(-1)
    rows = json.loads(Path("study/table.json").read_text())["rows"]
    assert [row[output] for row in rows] == pytest.approx([10 / row[key] for row in rows])
    assert Path("study/sensitivity.png").exists()


@pytest.mark.parametrize("smoothing", [15, 40])
def test_a_smooth_prior_has_the_stated_deviation(smoothing):
    case = firecardiac.load_case(VENTRICLE)
    mesh = build_mesh(case.mesh)
    section = FreeParameterSection(key=TREF, by="cells", deviation=10, smoothing=smoothing)
    prior = Prior(Controls(case, [Control(TREF, "cells")], mesh), [section], mesh)
    covariance = np.linalg.inv((prior.matrix.T @ prior.matrix).toarray())
    assert np.median(prior.deviations * np.sqrt(covariance.diagonal())) == pytest.approx(10, rel=1e-3)
