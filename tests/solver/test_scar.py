"""Slow and insulating scar, at the resolution of the fine mesh; and a second stimulus."""

import numpy as np
import pytest
from helpers import command, refusal, run, write_case
from hypothesis import given
from hypothesis import strategies as st

import firecardiac
from firecardiac import Results
from firecardiac.electrophysiology.conduction_velocity.cable import Cable
from firecardiac.electrophysiology.eikonal.activation import EikonalLaw
from firecardiac.electrophysiology.eikonal.model import Eikonal
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.meshing import shapes
from firecardiac.models.ionic.minimal import MinimalModel
from firecardiac.models.ionic.model import Start

pytestmark = pytest.mark.slow

STRIP = {
    "mesh": {"shape": "box", "size": [20, 4], "spacing": 2},
    "time": {"end": 2000},
    "electrophysiology": {"model": "eikonal", "dt": 0.1, "eikonal": {"speeds": [0.6, 0.2]}},
    "stimulus": [{"on": "x0"}],
    "region": [{"box": [[10, 0], [14, 4]], "electrophysiology": {"D0": 0.1171 / 625}}],
    "output": {"plots": False, "every": 0},
}


@given(seed=st.integers(0, 1000), dimension=st.sampled_from([2, 3]), divisions=st.integers(1, 2))
def test_one_stimulus_fires_each_node_once_whatever_the_speeds(seed, dimension, divisions):
    random = np.random.default_rng(seed)
    box = shapes.box([8, 4, 2][:dimension], 2.0)
    mesh = box.with_points(box.points + random.uniform(-0.3, 0.3, box.points.shape))
    speeds = 10 ** random.uniform(-3, 0, (len(mesh.cells), 1)) * random.uniform(
        0.2, 1, (len(mesh.cells), dimension)
    )
    law = EikonalLaw(speeds, refractory=random.choice([20.0, 250.0]))
    tissue = Eikonal(mesh, law=law, stimuli=[Stimulus(on="x0")], divisions=divisions, dt=0.1)
    tissue.advance(20_000)
    assert tissue.times.count.max() == 1


@pytest.mark.parametrize(("ranks", "divisions"), [(1, 1), (1, 4), (2, 2)])
def test_a_slow_band_delays_each_beat_and_makes_no_other(ranks, divisions):
    case = STRIP | {"stimulus": [{"on": "x0", "period": 1000, "count": 2}]}
    case = firecardiac.load_case(case, {"electrophysiology.divisions": divisions}).to_dict()
    command("run", write_case(case), "-o", "out", ranks=2) if ranks == 2 else run(case)
    results = Results("out")
    x = results.fine_points[:, 0]
    expected = (x + 24 * (x - 10).clip(0, 4)) / 0.6
    assert (results.maps["activations"] == 2).all()
    assert results.maps["activation_time"] == pytest.approx(expected)
    assert results.maps["last_activation_time"] == pytest.approx(expected + 1000)


def test_where_only_d1_conducts_the_speed_grows_as_its_root():
    model = MinimalModel()
    chain = Cable(model, Start(model.initial_potential, model.initial_gates))
    assert chain.resolved_speed(9e4) == pytest.approx(10 * chain.resolved_speed(900.0), rel=0.01)
    # The scaled chain goes on from the plain one.
    assert chain.resolved_speed(2.01) == pytest.approx(chain.resolved_speed(2.0), rel=0.003)


def test_a_region_that_lowers_only_d0_is_set_up_and_warned_of():
    changes = {"electrophysiology": {"correct_speed": True}, "region.0.electrophysiology.D0": 1e-4}
    assert any("set D1 = 7.7e-05" in text for text in firecardiac.check(STRIP, changes)["warnings"])


def scarred(model, spacing, divisions, **wave):
    """A round scar in a border zone, whose cells differ too."""
    border = {"D0": 0.05, "D1": 0.02, "cell": {"tau_si": 2.2}}
    return STRIP | {
        "mesh": {"shape": "box", "size": [8, 8], "spacing": spacing},
        "time": {"end": 25},
        "electrophysiology": {"model": model, "divisions": divisions, **wave},
        "region": [
            {"sphere": {"centre": [4.1, 3.9], "radius": 3}, "electrophysiology": border},
            {"sphere": {"centre": [4.1, 3.9], "radius": 1.7}, "electrophysiology": {"D0": 0}},
        ],
    }


def by_place(results):
    order = np.lexsort(results.fine_points.round(6).T)
    return results.fine_points[order], results.maps["activation_time"][order]


@pytest.mark.parametrize(
    ("model", "wave", "ranks"),
    [
        ("monodomain", {}, 1),
        ("monodomain", {"adaptive": True, "correct_speed": True}, 2),
        ("bidomain", {}, 1),
        ("eikonal", {"eikonal": {"speeds": [0.6, 0.4]}}, 1),
    ],
)
def test_a_scar_in_divided_cells_is_that_of_a_mesh_as_fine(model, wave, ranks):
    case = scarred(model, 2, 8, **wave)
    command("run", write_case(case), "-o", "out", ranks=2) if ranks == 2 else run(case)
    points, times = by_place(Results("out"))
    expected = by_place(run(scarred(model, 0.25, 1, **wave), "fine"))[1]
    radii = np.linalg.norm(points - [4.1, 3.9], axis=1)
    assert np.isnan(times[radii < 1.4]).all() and np.isfinite(times[radii > 1.7]).all()
    assert times[radii > 1.7] == pytest.approx(expected[radii > 1.7], abs=0.15)


def test_a_region_may_lie_within_one_coarse_cell():
    small = [{"sphere": {"centre": [10, 2], "radius": 0.5}, "electrophysiology": {"D0": 0}}]
    assert "holds no cell's centre" in refusal(STRIP, region=small)
    results = run(STRIP, region=small, electrophysiology__divisions=8, time__end=50)
    radii = np.linalg.norm(results.fine_points - [10, 2], axis=1)
    silent = np.isnan(results.maps["activation_time"])
    assert silent[radii < 0.3].all() and not silent[radii >= 0.5].any()


@pytest.mark.parametrize("model", ["monodomain", "eikonal"])
def test_an_action_potential_that_a_second_cuts_short_ends_there(model):
    wave = {"model": model, "dt": 0.1, **({"eikonal": {"refractory": 100}} if model == "eikonal" else {})}
    stimuli = [{"on": "all", "ceiling": 1.5}, {"on": "all", "start": 270}]
    one_cell = {"shape": "box", "size": [1, 1], "spacing": 1}
    results = run(STRIP, mesh=one_cell, region=[], electrophysiology=wave, stimulus=stimuli, time__end=300)
    maps = results.maps
    assert (maps["activations"] == 2).all()
    assert maps["apd90"] == pytest.approx(maps["last_activation_time"] - maps["activation_time"])
    is_warned = any("stimulus.1: covers 100%" in text for text in results.summary["warnings"])
    assert is_warned == (model == "monodomain")


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"stimulus": [{"on": "x0", "period": 1e-9, "duration": 1e-9}]}, "stimulus.0.period"),
        ({"electrophysiology__dt": 1e-7, "time__end": 10}, "electrophysiology.dt"),
        ({"electrophysiology": {"model": "bidomain", "bath": {"width": 1e5}}}, "bath: width"),
        ({"electrophysiology": {"model": "bidomain", "bath": {"width": 1e-9}}}, "bath: width"),
    ],
)
def test_what_could_never_finish_is_refused_by_its_key(changes, key):
    assert key in refusal(STRIP, **changes)


def test_a_loop_with_an_endless_period_is_refused():
    assert "period" in command("loop", "--set", "period=1e9", status=2).stderr
