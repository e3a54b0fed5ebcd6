from pathlib import Path

import numpy as np
import pytest
from helpers import STRIP, VENTRICLE, WAVE, assert_same_run, refusal, resumed_on_two_ranks, run

import firecardiac
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes
from firecardiac.models.ionic.minimal import MinimalModel
from firecardiac.models.ionic.single_cell import DEFAULT_STIMULUS, pace
from firecardiac.verification import eikonal

MODELS = ["eikonal", "reaction_eikonal"]
FRONT = WAVE | {
    "time": {"end": 30},
    "electrophysiology": {"model": "eikonal", "eikonal": {"speeds": [0.5, 0.25]}},
}


def speed(results):
    near, far = (results.summary["probes"][name]["activation_time"] for name in ("near", "far"))
    return 4 / (far - near)


def test_a_plane_wave_is_exact():
    assert eikonal.plane_wave(2.0) < 1e-6


@pytest.mark.parametrize("problem", [eikonal.point_source, eikonal.rising_speed, eikonal.head_wave])
def test_a_curved_front_meets_its_closed_form(problem):
    assert problem(0.8) < 0.02


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("fibre", "expected"), [([1, 0], 0.5), ([0, 1], 0.25)])
def test_a_front_has_its_speed_and_fires_the_cells_on_time(model, fibre, expected):
    results = run(FRONT, electrophysiology__model=model, fibres__direction=fibre)
    x = results.fine_points[:, 0]
    assert results.maps["activation_time"][x > 1] == pytest.approx((x[x > 1] - 1) / expected, abs=0.3)
    assert not results.summary["warnings"]


@pytest.mark.parametrize(("fibre", "expected"), [([1, 0], 1.149), ([0, 1], 1.002)])
def test_by_default_it_has_the_resolved_speed_of_the_monodomain(fibre, expected):
    results = run(WAVE, electrophysiology__model="eikonal", fibres__direction=fibre)
    assert speed(results) == pytest.approx(expected, rel=0.01)


def test_the_third_speed_is_across_the_sheets():
    changes = {"mesh.size": [8, 1, 1], "fibres": {"direction": [0, 1, 0], "sheet": [0, 0, 1]}, "probe": None}
    changes |= {"stimulus.0.box": [[0, 0, 0], [1, 1, 1]], "electrophysiology.eikonal.speeds": [1, 0.7, 0.35]}
    assert run(FRONT, **changes).maps["activation_time"].max() == pytest.approx(7 / 0.35, rel=1e-6)


def test_a_region_slows_a_front_by_the_root_of_its_conductivity_and_a_scar_stops_it():
    region = {"box": [[2, 0], [8, 1]], "electrophysiology": {"D0": 0.1171 / 4}}
    assert speed(run(FRONT | {"region": [region]})) == pytest.approx(0.25)
    scar = {"box": [[4, 0], [5, 1]], "electrophysiology": {"D0": 0}}
    results = run(FRONT | {"region": [scar]}, "scar")
    assert (np.isnan(results.maps["activation_time"]) == (results.fine_points[:, 0] > 4)).all()


def test_a_fast_layer_has_its_speed():
    assert speed(run(FRONT, electrophysiology__fast_layer={"on": "y0", "speed": 2.5})) == pytest.approx(2.5)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("stretch", "stress", "feedback", "factor"),
    [(1.25, 0, True, 0.8), (1, 1171 * 0.44, True, 1.2), (1.25, 500, False, 1)],
)
def test_speeds_feel_stretch_and_stress_as_the_conductivity_does(model, stretch, stress, feedback, factor):
    wave = {"model": model, "D1": 0, "fibre_gain": 0, "eikonal": {"speeds": [0.5, 0.5], "feedback": feedback}}
    tissue = firecardiac.build(FRONT | {"electrophysiology": wave}).electrophysiology
    tissue.deform(np.diag([stretch, 1 / stretch]), np.diag([stress, 0.0]))
    tissue.advance(25)
    assert tissue.times.first.max() == pytest.approx(7 / (0.5 * factor), abs=0.3)


@pytest.mark.parametrize(("model", "diffusion"), [(MODELS[0], True), (MODELS[1], True), (MODELS[1], False)])
def test_each_node_has_its_cells_beat_and_refuses_an_early_one(model, diffusion):
    changes = {"model": model, "eikonal": {"speeds": [0.5, 0.25], "diffusion": diffusion}, "adaptive": True}
    results = run(FRONT, electrophysiology=changes, time__end=500, stimulus__0__period=200, output__every=0)
    one_cell = pace(MinimalModel(), DEFAULT_STIMULUS, 400, 0.05)
    assert results.maps["apd90"] == pytest.approx(one_cell.apd90, rel=0.02)
    assert (results.maps["activations"] == 2).all()
    assert results.maps["last_activation_time"].max() == pytest.approx(414, abs=0.2)
    assert results.probes["far"]["calcium"].max() == pytest.approx(one_cell.calcium.max(), rel=0.03)


def test_waves_that_follow_closely_all_arrive():
    slow = {"speeds": [0.1, 0.1], "refractory": 20}
    results = run(
        FRONT, electrophysiology__eikonal=slow, stimulus__0__period=25, stimulus__0__count=3, time__end=125
    )
    assert (results.maps["activations"] == 3).all()
    assert results.maps["last_activation_time"].max() == pytest.approx(120)


def test_diffusion_smooths_repolarisation_and_nothing_else():
    region = {"box": [[4, 0], [8, 1]], "electrophysiology": {"cell_type": "mid"}}
    case = FRONT | {"region": [region], "time": {"end": 500}, "output": {"plots": False, "every": 0}}
    changes = {"electrophysiology.model": "reaction_eikonal", "electrophysiology.adaptive": True}
    smooth = run(case, "smooth", **changes).maps
    sharp = run(case, "sharp", **changes, electrophysiology__eikonal__diffusion=False).maps
    durations = [pace(MinimalModel(kind), DEFAULT_STIMULUS, 600, 0.05).apd90 for kind in ("epi", "mid")]
    assert np.ptp(sharp["apd90"]) == pytest.approx(np.ptp(durations), rel=0.05)
    steps = [np.diff(np.sort(maps["apd90"])).max() for maps in (smooth, sharp)]
    assert steps[0] < 0.3 * steps[1]
    assert smooth["activation_time"] == pytest.approx(sharp["activation_time"], abs=0.3)


def test_the_eikonal_drives_contraction_as_the_monodomain_does():
    case = STRIP | {"time": {"end": 120}}
    wave, front = (run(case, model, electrophysiology__model=model) for model in ("monodomain", "eikonal"))
    assert wave.probes["far"]["ux"][-1] < -0.1
    assert front.probes["far"]["ux"][-1] == pytest.approx(wave.probes["far"]["ux"][-1], rel=0.03)


def test_a_front_starts_a_given_transient():
    case = STRIP | {
        "electrophysiology": FRONT["electrophysiology"],
        "calcium": {"transient": "0.1 + min(t, 50) / 50"},
    }
    far = run(case, time__end=30).probes["far"]
    assert far["calcium_uM"] == pytest.approx(0.1 + np.maximum(far["time"] - 12, 0) / 50, abs=2e-3)


def from_file(times, **changes):
    return run(FRONT, stimulus=None, electrophysiology__eikonal__times=times, **changes)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", ["by vertex", "seconds", "titled", "points", "spreadsheet", "mesh", "run"])
def test_times_come_from_a_file_and_are_kept(model, form):
    mesh = shapes.box([8, 1], 0.25)
    x = mesh.points[:, 0]
    # Slower than the tissue, so a front would overrule them.
    times = 2 + 3 * x
    source = {"file": "times.csv"}
    if form == "by vertex":
        np.savetxt("times.csv", times)
    elif form == "seconds":
        np.savetxt("times.csv", times / 1000, header="t (s)", comments="")
    elif form == "titled":
        rows = np.column_stack([mesh.points, times]) / 1000
        np.savetxt("times.csv", rows, delimiter=",", header="x_m,y_m,time_s")
    elif form == "points":
        np.savetxt(
            "times.csv", np.column_stack([mesh.points / 10, times])[::-1], delimiter=",", header="x,y,t"
        )
        source["unit"] = "cm"
    elif form == "spreadsheet":
        rows = [f"{a:.4f};{b:.4f};{t:.4f}".replace(".", ",") for (a, b), t in zip(mesh.points, times)]
        Path("times.csv").write_text("\r\n".join(["x;y;t", *rows]), encoding="utf-16")
    elif form == "mesh":
        mesh.point_data["lat"] = times
        write_mesh(mesh, "times.vtu")
        source = {"file": "times.vtu", "field": "lat"}
    else:
        run(
            FRONT,
            "first",
            electrophysiology__eikonal__speeds=[1 / 3, 1 / 3],
            stimulus=[{"on": "x0", "start": 2}],
        )
        source = "first"
    results = from_file(source, electrophysiology__model=model)
    assert results.maps["activation_time"] == pytest.approx(times, abs=0.3)


def test_the_front_does_not_slip_between_the_points_of_a_coarser_map():
    points = shapes.box([8, 1], 0.25).points
    np.savetxt("times.csv", np.column_stack([points, 2 + 3 * points[:, 0]]), delimiter=",")
    results = from_file("times.csv", electrophysiology__divisions=3)
    assert results.maps["activation_time"] == pytest.approx(2 + 3 * results.fine_points[:, 0])


def test_diffusion_does_not_outrun_times_far_slower_than_the_tissue():
    times = 2 + 10 * shapes.box([8, 1], 0.25).points[:, 0]
    np.savetxt("times.csv", times)
    results = from_file("times.csv", electrophysiology__model="reaction_eikonal", time__end=85)
    assert results.maps["activation_time"] == pytest.approx(times, abs=0.3)


def test_the_front_fills_in_what_a_file_leaves_out_in_every_beat():
    x = shapes.box([8, 1], 0.25).points[:, 0]
    np.savetxt("times.dat", np.where(x <= 2, x, np.where(x < 5, np.nan, -1)))
    results = from_file(
        {"file": "times.dat", "start": 5, "period": 300}, time__end=330, electrophysiology__divisions=2
    )
    x = results.fine_points[:, 0]
    expected = 5 + np.where(x <= 2, x, 2 + (x - 2) / 0.5)
    assert results.maps["activation_time"] == pytest.approx(expected)
    assert results.maps["last_activation_time"] == pytest.approx(expected + 300)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1\n2\n3\n", "165 vertices"),
        ("500,0,1\n", "miss the tissue"),
        ("1,0,-1\n", "no time"),
        ("a,b\n", "no row"),
        ("1,0,1\n2,0\n", "Write NaN"),
    ],
)
def test_a_bad_file_of_times_is_refused(text, words):
    Path("times.csv").write_text(text)
    message = refusal(FRONT, electrophysiology__eikonal__times="times.csv")
    assert words in message and "electrophysiology.eikonal.times" in message


def test_the_default_fibre_gain_lessens_the_effect_of_stretch():
    tissue = firecardiac.build(FRONT, {"electrophysiology.D1": 0}).electrophysiology
    tissue.deform(np.diag([1.25, 0.8]), np.zeros((2, 2)))
    tissue.advance(25)
    assert tissue.times.first.max() == pytest.approx(7 / 0.5 * np.sqrt(1.5 / (1.25**-2 + 0.5)))


def test_a_site_that_misses_the_tissue_is_refused():
    assert "misses the mesh" in refusal(FRONT, stimulus=[{"sites": [[20, 0]], "radius": 1}])


@pytest.mark.slow
def test_a_contracting_ventricle_resumes_in_mid_activation_from_two_ranks():
    """test_purkinje.py does this for the plain eikonal model."""
    wave = {
        "model": "reaction_eikonal",
        "refine": 1,
        "dt": 0.1,
        "eikonal": {"speeds": [0.6, 0.3]},
        "fast_layer": {},
    }
    case = VENTRICLE | {"electrophysiology": wave, "time": {"end": 30}}
    case["stimulus"] = [{"sites": [[0, 0, -17]], "radius": 3}]
    resumed, unbroken = resumed_on_two_ranks(case, 10)
    assert 0.05 < unbroken.history["activated_fraction"][10] < 0.8
    assert_same_run(resumed, unbroken)
