"""What the readers give, as a run uses it."""

import csv
import json

import numpy as np
import pytest
from helpers import STRIP, WAVE, command, run, write_case
from test_connectivity import bar_in_a_bath, block, write_parts
from test_readers import broken
from test_text_files import saved

import firecardiac
from firecardiac import InputError

pytestmark = pytest.mark.slow


def test_a_bad_file_exits_2_on_every_rank():
    case = write_case({"mesh": {"file": broken("flat")}, "time": {"end": 1}, "electrophysiology": {}})
    assert "flat" in command("run", case, ranks=2, status=2).stderr


def wave(file, probe):
    return {
        "mesh": {"file": file},
        "time": {"end": 15},
        "electrophysiology": {"divisions": 4},
        "stimulus": [{"where": "x < 0.6", "duration": 2, "amplitude": 1}],
        "probe": [{"name": "probe", "point": probe}],
        "output": {"plots": False, "every": 0},
    }


def test_the_wave_crosses_doubled_nodes_and_a_run_warns_of_a_gap():
    joined = write_parts(block([2, 1, 1], 1), block([2, 1, 1], 1, [2, 0, 0]))
    summary = firecardiac.run(wave(joined, [3.5, 0.5, 0.5]), "out", quiet=True).summary
    assert summary["activated_fraction"] == 1

    apart = write_parts(block([2, 1, 1], 1), block([2, 1, 1], 1, [2.1, 0, 0]))
    assert "2 parts that are not connected" in firecardiac.check(wave(apart, [3.5, 0.5, 0.5]))["warnings"][0]


def test_the_wave_fills_the_tissue_and_a_probe_in_the_bath_is_refused():
    summary = firecardiac.run(wave(bar_in_a_bath(), [1.5, 0.5, 0.5]), "out", quiet=True).summary
    assert (summary["activated_fraction"], summary["mesh"]["volume"]) == pytest.approx((1, 2))
    with pytest.raises(InputError, match="probe.0.point.*outside the mesh.*left out the bath"):
        firecardiac.check(wave("bar.pts", [3.5, 0.5, 0.5]))


def test_a_curve_file_loads_the_tissue_as_its_formula_does():
    saved("t;p (mmHg)\n0;0\n10;7,50061683\n")
    ends = []
    for value in ({"file": "curve.csv", "period": 10}, "(t % 10) / 10"):
        loads = [{"on": "x0", "type": "fixed"}, {"on": "x1", "type": "pressure", "value": value}]
        simulation = firecardiac.build(STRIP, {"mechanics.boundary": loads})
        simulation.advance(14)
        ends.append(simulation.mechanics.displacement.dat.data_ro)
    assert ends[0] == pytest.approx(ends[1], abs=1e-7)


@pytest.mark.parametrize("names", [['=1+1,"a"', "../<b>&$x^$:\n_"], ["a;=2+2", "c\r=3+3"]])
def test_names_stay_text(names):
    results = firecardiac.run(
        WAVE, "out", {"probe.0.name": names[0], "probe.1.name": names[1], "output.plots": True}, quiet=True
    )
    assert list(results.probes) == list(results.summary["probes"]) == names
    with open("out/probes.csv", newline="") as file:
        assert all(title[0].isalpha() for title in next(csv.reader(file)))
    command("report", "out")


def test_early_repolarisation_is_no_part_of_the_complex_and_the_command_agrees_with_the_run():
    case = {
        "mesh": {
            "shape": "biventricle",
            "endo_radii": [26, 68],
            "epi_radii": [36, 76],
            "base_height": 20,
            "spacing": 8,
        },
        "time": {"end": 600},
        "electrophysiology": {
            "model": "eikonal",
            "dt": 0.1,
            "divisions": 3,
            "eikonal": {"speeds": [0.8, 0.4]},
        },
        "purkinje": {"start": 20, "blocks": ["left"]},
        "ecg": {"torso": "unbounded"},
        "output": {"plots": False, "every": 0},
    }
    results = run(case)
    assert results.summary["ecg"]["qrs"] == pytest.approx(np.ptp(results.maps["activation_time"]), abs=5)
    printed = json.loads(command("ecg", "out", "--json").stdout)
    assert all(printed[key] == pytest.approx(results.summary["ecg"][key]) for key in ("qrs", "axis", "qt"))
