from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, assert_same_run, command, refusal, resumed_on_two_ranks, run, write_case

import firecardiac
from firecardiac.anatomy.coordinates import Ventricles
from firecardiac.case.warnings import heart_warnings
from firecardiac.electrophysiology.purkinje.files import read_tree, write_tree
from firecardiac.electrophysiology.purkinje.growth import Root, grow_tree
from firecardiac.electrophysiology.purkinje.network import PurkinjeActivation, PurkinjeNetwork
from firecardiac.electrophysiology.purkinje.tree import PurkinjeTree
from firecardiac.mesh.io.formats import read_raw
from firecardiac.mesh.search import point_tree
from firecardiac.meshing import shapes
from firecardiac.meshing.biventricular import biventricle
from firecardiac.models.ionic.pulses import Pulses

MODELS = ["monodomain", "eikonal", "reaction_eikonal", "bidomain"]
# Two islands of muscle. From the fork at [10, 10], each branch of 12 mm ends on one of them.
ISLANDS = {
    "mesh": {"shape": "box", "size": [20, 4], "spacing": 0.25},
    "time": {"end": 30},
    "electrophysiology": {},
    "region": [{"box": [[8, 0], [12, 4]], "electrophysiology": {"D0": 0}}],
    "purkinje": {"file": "fork.vtk", "radius": 1},
    "probe": [{"name": "left", "point": [1, 2]}, {"name": "right", "point": [19, 2]}],
    "output": {"plots": False},
}
BRANCH = np.hypot(9, 8)
HEART = {
    "mesh": {"shape": "biventricle", "endo_radii": [13, 34], "epi_radii": [19, 39], "spacing": 5},
    "time": {"end": 80},
    "electrophysiology": {"model": "eikonal", "divisions": 2},
    "purkinje": {},
    "output": {"plots": False, "every": 36},
}


@pytest.fixture
def fork():
    tree = PurkinjeTree.of(
        np.array([[10, 14], [10, 10], [1, 2], [19, 2.0]]), np.array([[0, 1], [1, 2], [3, 1]])
    )
    write_tree(replace(tree, branches=np.array([1, 2, 3])), "fork.vtk")


@pytest.fixture(scope="module")
def heart():
    return biventricle(5, (13, 34), (19, 39))


def fired(results):
    return [results.summary["probes"][name]["activation_time"] for name in ("left", "right")]


@pytest.mark.parametrize("model", MODELS)
def test_an_impulse_takes_its_cables_and_its_junctions_delay(fork, model):
    changes = {"purkinje.speed": 4, "purkinje.anterograde": 5, "purkinje.start": 3, "time.end": 15}
    results = run(ISLANDS, electrophysiology__model=model, **changes)
    assert fired(results) == pytest.approx([3 + (4 + BRANCH) / 4 + 5] * 2, abs=0.25)


@pytest.mark.parametrize("model", MODELS)
def test_muscle_excites_the_tree_backwards(fork, model):
    case = ISLANDS | {"stimulus": [{"sphere": {"centre": [1, 2], "radius": 1}, "start": 1}]}
    left, right = fired(run(case, electrophysiology__model=model, purkinje__count=0, purkinje__retrograde=4))
    assert right is not None
    assert right - left == pytest.approx(4 + 2 * BRANCH / 2 + 8, abs=0.25)


def test_adaptive_steps_meet_a_junction_on_time(fork):
    assert fired(run(ISLANDS, electrophysiology__adaptive=True)) == pytest.approx(
        [(4 + BRANCH) / 2 + 8] * 2, abs=0.25
    )


@pytest.mark.parametrize(
    ("block", "lags"),
    [
        ("left", [None, 0]),
        (3, [0, None]),
        ({"branch": "Left", "delay": 7}, [7, 0]),
        ({"branch": "his", "delay": 2}, [2, 2]),
        ({"where": "y < 9.9", "delay": 6}, [6, 6]),
        ({"where": "y < 20", "delay": 6}, [6, 6]),
        ({"sphere": {"centre": [14.5, 6], "radius": 1}}, [0, None]),
    ],
)
def test_a_block_cuts_or_delays_its_own_branch(fork, block, lags):
    results = run(ISLANDS, electrophysiology__model="eikonal", purkinje__blocks=[block])
    usual = (4 + BRANCH) / 2 + 8
    assert fired(results) == [None if lag is None else pytest.approx(usual + lag) for lag in lags]


def test_the_tree_drops_a_beat_that_comes_too_soon(fork):
    changes = {"purkinje.period": 200, "purkinje.count": 4, "electrophysiology.eikonal.refractory": 50}
    for refractory, beats in ((150, 4), (250, 2)):
        results = run(
            ISLANDS,
            str(beats),
            electrophysiology__model="eikonal",
            purkinje__refractory=refractory,
            time__end=900,
            **changes,
        )
        assert results.summary["probes"]["left"]["activations"] == beats


def test_the_his_bundle_ignores_a_pulse_while_it_is_refractory():
    cable = PurkinjeTree.of(np.array([[0, 0], [10, 0.0]]), np.array([[0, 1]]))
    impulses = PurkinjeActivation(PurkinjeNetwork(cable, refractory=250, pacing=Pulses(0, period=200)))
    impulses.advance(0, 300)
    assert impulses.last == pytest.approx([0, 5])
    impulses.advance(300, 500)
    assert impulses.last == pytest.approx([400, 405])


def test_a_junction_fires_its_radius(fork):
    results = run(ISLANDS, electrophysiology__model="eikonal", purkinje__radius=1.6)
    times = results.maps["activation_time"]
    distances = np.hypot(np.abs(results.fine_points[:, 0] - 10) - 9, results.fine_points[:, 1] - 2)
    assert ((times == np.nanmin(times)) == (distances <= 1.6)).all()


def test_a_junction_that_fires_in_vain_is_reported(fork):
    cannot_fire = {"electrophysiology.activation_threshold": 2}
    assert any(
        "2 of the network's 2 junctions fired" in text
        for text in run(ISLANDS, **cannot_fire).summary["warnings"]
    )


def test_a_tree_that_reaches_no_muscle_is_refused(fork):
    assert "reaches no muscle" in refusal(ISLANDS, purkinje__blocks=["his"])
    assert "Did you mean 'left'" in refusal(ISLANDS, purkinje__blocks=["lefr"])
    assert "meets no part" in refusal(ISLANDS, purkinje__blocks=[{"where": "x > 50"}])
    done = command("run", write_case(ISLANDS), "--set", "purkinje.unit=m", status=2)
    assert "reaches no muscle" in done.stderr and "unit" in done.stderr
    assert "misses the surface" in refusal(HEART, purkinje__roots=[{"name": "far", "point": [0, 0, 90]}])
    assert "needs a 3D ventricle" in refusal(ISLANDS, purkinje__file=None)


def test_a_grown_tree_is_a_tree_that_covers_both_cavities(heart):
    tree = grow_tree(heart, spacing=4, reach=0.8)
    assert len(tree.edges) == len(tree.points) - 1 and tree.reached().all()
    ventricles = Ventricles(heart)
    junctions = tree.points[tree.junctions]
    assert ventricles.depth(junctions).max() < 0.02
    assert np.sort(ventricles.apicobasal(junctions))[-2] <= 0.8
    wall = heart.points[heart.facets[heart.on("endo")]].mean(axis=1)
    gaps = point_tree(junctions).query(wall[ventricles.apicobasal(wall) < 0.75])[0]
    assert 2 < gaps.max() < 5
    for side, cavity in (("left", "lv"), ("right", "rv")):
        cut_off = tree.points[tree.junctions[~tree.blocked(side).reached()[tree.junctions]]]
        own = point_tree(heart.points[heart.facets[heart.on(cavity)]].mean(axis=1)).query(cut_off)[0]
        assert len(cut_off) > 20 and own.max() < 4


def test_a_seed_gives_one_tree_and_another_seed_another(heart):
    one, again, other = (grow_tree(heart, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(one.points, again.points) and not np.array_equal(one.points, other.points)


def test_a_root_lies_where_it_is_asked_to():
    mesh = shapes.ellipsoid(3)
    for root in (Root("one", "lv", 0.6, 90), Root("one", point=[0, -6, -6])):
        tree = grow_tree(mesh, [root], spacing=2)
        ((_, end),) = tree.edges[tree.in_branch("one")]
        place = tree.points[[end]]
        assert np.degrees(Ventricles(mesh).rotational(place)) == pytest.approx(90, abs=8)
        assert (
            place[0, 2] == pytest.approx(-6, abs=1)
            if root.point
            else Ventricles(mesh).apicobasal(place) == pytest.approx(0.6, abs=0.03)
        )


@pytest.mark.slow
def test_a_runs_tree_gives_the_same_run_from_its_file():
    grown = run(HEART, "grown", purkinje__blocks=[{"branch": "right", "delay": 9}], output__plots=True)
    again = run(HEART, "again", purkinje__file="grown/purkinje.vtk")
    assert grown.summary["activated_fraction"] == 1 and (grown.path / "plots/purkinje.png").exists()
    assert again.maps["activation_time"] == pytest.approx(grown.maps["activation_time"])
    assert read_raw("grown/purkinje.vtk").point_data["activation_time"].min() == 0


def test_polylines_in_pieces_are_joined_and_rooted_at_the_his_point():
    lines = "# vtk DataFile Version 3.0\ntree\nASCII\nDATASET POLYDATA\nPOINTS 6 float\n"
    lines += "0 0 0\n1 0 0\n2 0 0\n1 0 0\n1 1 0\n1 2 0\nLINES 2 8\n3 0 1 2\n3 3 4 5\n"
    with open("pieces.vtk", "w") as file:
        file.write(lines)
    tree = read_tree("pieces.vtk", "cm", his=[10, 21, 0])
    assert (
        tree.points[tree.root].tolist() == [10, 20, 0] and tree.lengths.sum() == 40 and tree.reached().all()
    )
    assert tree.points[tree.junctions].tolist() == [[0, 0, 0], [20, 0, 0]]


def test_a_polyline_takes_its_delay_once():
    lines = "# vtk DataFile Version 3.0\ntree\nASCII\nDATASET POLYDATA\nPOINTS 4 float\n"
    lines += "1 14 0\n1 10 0\n1 6 0\n1 2 0\nLINES 1 5\n4 0 1 2 3\n"
    Path("slow.vtk").write_text(lines + "CELL_DATA 1\nSCALARS delay float\nLOOKUP_TABLE default\n5\n")
    results = run(ISLANDS, electrophysiology__model="eikonal", purkinje__file="slow.vtk")
    assert fired(results)[0] == pytest.approx(12 / 2 + 5 + 8)


def test_a_his_point_far_from_the_tree_is_refused(fork):
    assert "his: is 481 mm from the network" in refusal(ISLANDS, purkinje__his=[500, 2])


@pytest.mark.parametrize("model", ["monodomain", "eikonal"])
@pytest.mark.slow
def test_a_blocked_heart_resumes_in_mid_impulse_from_two_ranks(model):
    wave = {"model": model, "divisions": 4, "dt": 0.1, "correct_speed": model == "monodomain"}
    case = HEART | {"electrophysiology": wave, "purkinje": {"blocks": ["left"]}}
    resumed, unbroken = resumed_on_two_ranks(case, 36)
    assert 0.02 < unbroken.history["activated_fraction"][36] < 0.8
    assert_same_run(resumed, unbroken)
    times = [
        read_raw(results.path / "purkinje.vtk").point_data["activation_time"]
        for results in (resumed, unbroken)
    ]
    assert times[0] == pytest.approx(times[1], abs=0.01) and (times[1] >= 0).mean() > 0.9


def test_an_unpaced_tree_needs_a_stimulus(fork):
    with pytest.raises(firecardiac.InputError, match="count is 0"):
        firecardiac.check(ISLANDS, {"purkinje.count": 0})


def test_the_tree_should_have_the_circulations_period():
    assert not list(heart_warnings(firecardiac.load_case(ROOT / "demos" / "whole_heart.toml")))
    (warning,) = heart_warnings(
        firecardiac.load_case(ROOT / "demos" / "whole_heart.toml", {"purkinje.period": 700})
    )
    assert warning.startswith("purkinje.period")
