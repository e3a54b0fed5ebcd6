"""Adaptive steps give what fixed short ones do, with a small part of the work."""

import numpy as np
import pytest
from cell_files import toy
from helpers import STRIP, VENTRICLE, WAVE, command, write_case

import firecardiac
from firecardiac import InputError, Results

pytestmark = pytest.mark.slow

SHEET = WAVE | {
    "mesh": {"shape": "box", "size": [16, 4], "spacing": 1},
    "time": {"end": 420},
    "electrophysiology": {"divisions": 3},
    "stimulus": [{"box": [[0, 0], [1.5, 1.5]], "start": 3.3}, {"box": [[14, 2], [16, 4]], "start": 390.7}],
    "electrode": [{"name": "I", "point": [30, 5]}],
    "output": {"plots": False, "every": 0},
}
VARIANTS = {
    "plain": {},
    "explicit, in layers": {
        "electrophysiology.solver": "explicit",
        "electrophysiology.layers": {"endo": 0.5, "epi": 0.5},
    },
    "a file, with a fast layer": {
        "electrophysiology.cellml": "toy.cellml",
        "electrophysiology.fast_layer": {"on": "y0"},
    },
}


@pytest.mark.parametrize("name", VARIANTS)
def test_two_beats_of_a_sheet(name):
    toy()
    fixed = firecardiac.run(SHEET, "fixed", VARIANTS[name], quiet=True)
    adaptive = firecardiac.run(
        SHEET, "adaptive", VARIANTS[name] | {"electrophysiology.adaptive": True}, quiet=True
    )
    assert adaptive.summary["electrophysiology"]["short_step_share"] < 0.15
    assert (fixed.maps["activations"] == 2).all()
    for key, allowed in (("activation_time", 0.03), ("last_activation_time", 0.2), ("apd90", 1.0)):
        assert adaptive.maps[key] == pytest.approx(fixed.maps[key], abs=allowed), key
    ecg = fixed.series("ecg")["I"]
    assert adaptive.series("ecg")["I"] == pytest.approx(ecg, abs=0.03 * np.abs(ecg).max())


def test_a_potential_that_a_program_sets_starts_a_wave():
    times = []
    for adaptive in (False, True):
        tissue = firecardiac.build(
            WAVE, {"stimulus": None, "electrophysiology.adaptive": adaptive}
        ).electrophysiology
        tissue.advance(20)
        tissue.v[tissue.grid.points[:, 0] < 1] = 0.45
        tissue.advance(35)
        times.append(tissue.times.first)
    assert times[1] == pytest.approx(times[0], abs=0.02)


def test_gates_in_the_cells_are_refused():
    with pytest.raises(InputError, match='need gates = "nodes"'):
        firecardiac.load_case(WAVE, {"electrophysiology.gates": "cells", "electrophysiology.adaptive": True})


BOTH = {"electrophysiology.adaptive": True, "mechanics.adaptive": True}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "mechanics.activation": "stress",
            "coupling.tolerance": 1e-2,
            "electrophysiology.stretch_current": {},
        },
    ],
)
def test_a_coupled_twitch_after_a_rest(changes):
    changes = changes | {"time.end": 400, "stimulus.0.start": 43, "output.every": 40}
    fixed = firecardiac.run(STRIP, "fixed", changes, quiet=True)
    adaptive = firecardiac.run(STRIP, "adaptive", changes | BOTH, quiet=True)
    assert adaptive.summary["mechanics"]["steps"] < 400 / 2
    assert adaptive.times == pytest.approx(fixed.times)
    expected, found = fixed.probes["far"], adaptive.probes["far"]
    at_the_same_times = np.interp(found["time"], expected["time"], expected["ux"])
    assert found["ux"] == pytest.approx(at_the_same_times, abs=0.02 * np.abs(expected["ux"]).max())


def test_a_brief_load_is_not_stepped_over():
    pulse = {"on": "x1", "type": "pressure", "value": "-2 * (t > 50.5) * (t < 52.5)"}
    case = {key: STRIP[key] for key in ("mesh", "mechanics", "probe", "output")}
    changes = {
        "time.end": 64,
        "output.every": 0,
        "mechanics.boundary": [{"on": "x0", "type": "fixed"}, pulse],
    }
    peaks = []
    for adaptive in (False, True):
        results = firecardiac.run(case, str(adaptive), changes | {"mechanics.adaptive": adaptive}, quiet=True)
        peaks.append(results.probes["far"]["ux"].max())
    assert results.summary["mechanics"]["steps"] < 30 and peaks[1] == pytest.approx(peaks[0], rel=0.02)


def test_two_ranks_and_a_resume_take_the_steps_of_one_unbroken_run():
    changes = BOTH | {"electrophysiology.correct_speed": True, "time.end": 40, "output.every": 10}
    changes |= {"stimulus": [{"sphere": {"centre": [0, 0, -18], "radius": 4}, "start": 4}]}
    case = write_case(firecardiac.load_case(VENTRICLE, changes).to_dict())
    whole = firecardiac.run(case, "whole", quiet=True)
    command("run", case, "-o", "parts", "--set", "time.end=20", ranks=2)
    parts = firecardiac.run(case, "parts", resume=True, quiet=True)
    assert isinstance(parts, Results) and parts.history["time"] == pytest.approx(whole.history["time"])
    assert parts.maps["activation_time"] == pytest.approx(
        whole.maps["activation_time"], abs=5e-3, nan_ok=True
    )
    assert parts.series("volume")["endo"] == pytest.approx(whole.series("volume")["endo"], rel=1e-5)


def test_a_ramp_that_begins_with_a_step_is_not_taken_at_once():
    ramp = {"on": "x1", "type": "traction", "value": [[[0, 0], [39, 0], [47, 1], [55, 0]], 0]}
    case = {key: STRIP[key] for key in ("mesh", "mechanics", "probe", "output")}
    changes = {"time.end": 64, "output.every": 0, "mechanics.boundary": [{"on": "x0", "type": "fixed"}, ramp]}
    fixed = firecardiac.run(case, "fixed", changes, quiet=True)
    adaptive = firecardiac.run(case, "adaptive", changes | {"mechanics.adaptive": True}, quiet=True)
    assert 39 in adaptive.history["time"] and 38 not in adaptive.history["time"]
    assert adaptive.probes["far"]["ux"].max() == pytest.approx(fixed.probes["far"]["ux"].max(), rel=0.02)
