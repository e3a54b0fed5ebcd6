"""Waves on coarse meshes, with correct_speed and without."""

import json
from pathlib import Path

import numpy as np
import pytest
from cell_files import toy
from helpers import WAVE, command, write_case

import firecardiac
from firecardiac import Results
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.models.ionic.cellml.model import CellMLModel
from firecardiac.models.ionic.minimal import MinimalModel
from firecardiac.verification import velocity_correction
from firecardiac.verification.cable import plane_wave_velocity

# Across and along the default fibres, in mm/ms, from an independent finite-difference code.
RESOLVED = {False: 1.002, True: 1.149}
COARSE = {"spacing": 0.8, "dt": 0.05, "length": 32.0}


def assert_passed(checks):
    assert checks and not [check for check in checks if not check.passed]


@pytest.mark.parametrize("solver", ["auto", "explicit"])
@pytest.mark.parametrize("along", [False, True])
def test_a_coarse_strip_has_the_resolved_speed(along, solver):
    assert plane_wave_velocity(Conductivity(), along, **COARSE, solver=solver) < 0.75 * RESOLVED[along]
    corrected = plane_wave_velocity(Conductivity(), along, **COARSE, solver=solver, correct_speed=True)
    assert corrected == pytest.approx(RESOLVED[along], rel=0.04)


def test_stress_and_stretch_change_the_corrected_speed_as_they_do_the_resolved_one():
    conductivity = Conductivity(D1=0.0, D2=0.01, fibre_gain=0.0)
    state = {"F": np.diag([1.2, 1 / 1.2]), "stress": np.diag([-6.0, 0.0])}
    expected = 0.797 * np.sqrt((0.1171 - 0.06) / 1.2**2 / 0.1171)
    found = plane_wave_velocity(conductivity, **COARSE, **state, correct_speed=True)
    assert found == pytest.approx(expected, rel=0.04)


def test_chi_and_a_files_model_are_calibrated_as_they_run():
    settings = {"cells": CellMLModel(toy()), "chi": 1.3}
    resolved = plane_wave_velocity(Conductivity(D1=0.0), dt=0.002, **settings)
    found = plane_wave_velocity(Conductivity(D1=0.0), **COARSE, **settings, correct_speed=True)
    assert found == pytest.approx(resolved, rel=0.04)


def test_an_unstructured_mesh_in_three_directions():
    assert_passed(
        velocity_correction.plane_waves("minimal", MinimalModel(), Conductivity(), [1.1], [0, 50, 90])
    )


def test_ten_tusschers_cells_and_niederers_slab(samples):
    path = samples / "cell_models" / "TenTusscher2006Epi.cellml"
    assert_passed(
        velocity_correction.plane_waves(
            "ten Tusscher", CellMLModel(path), Conductivity(D1=0.0), [0.9], [0, 90]
        )
    )
    assert_passed(velocity_correction.niederer_corrected(path))


REGIONS = {
    "mesh": {"shape": "box", "size": [40, 1], "spacing": 0.5},
    "time": {"end": 80},
    "electrophysiology": {"D1": 0, "correct_speed": True},
    "region": [
        {"where": "x > 20", "electrophysiology": {"D0": 0.1171 / 4}},
        {"where": "x > 38", "electrophysiology": {"D0": 0}},
    ],
    "probe": [{"name": str(x), "point": [x, 0.5]} for x in (8, 16, 26, 34)],
    "electrode": [{"name": "I", "point": [60, 0.5]}],
}


@pytest.mark.slow
def test_each_region_is_corrected_for_itself_on_one_rank_and_two():
    case = write_case(WAVE | REGIONS)
    one = firecardiac.run(case, "one", quiet=True)
    assert "times the physical one along the fibres" in command("run", case, "-o", "two", ranks=2).stdout
    times = np.array([probe["activation_time"] for probe in one.summary["probes"].values()])
    assert 8 / np.diff(times)[[0, 2]] == pytest.approx([0.976, 0.976 / 2], rel=0.04)
    assert Results("two").maps["activation_time"] == pytest.approx(
        one.maps["activation_time"], rel=1e-4, nan_ok=True
    )
    assert Results("two").series("ecg")["I"] == pytest.approx(one.series("ecg")["I"], abs=1e-5)


def test_the_ecg_keeps_the_physical_conductivity():
    potentials = []
    for correct in (False, True):
        simulation = firecardiac.build(WAVE | REGIONS, {"electrophysiology.correct_speed": correct})
        tissue = simulation.electrophysiology
        tissue.v[:] = np.clip(10 - tissue.grid.points[:, 0], 0, 1)
        potentials.append(simulation.ecg()["I"])
    # A dipole of σ ΔV over 1 mm², 50.5 mm away.
    assert potentials == pytest.approx([1.4 * 0.17565 * 85.7 / (4 * np.pi * 0.2 * 50.5**2)] * 2, rel=1e-3)


def test_a_slow_wave_is_warned_of_with_its_true_share():
    changes = {"mesh.spacing": 0.8, "mesh.size": [24, 0.8], "electrophysiology.fibre_gain": 0}
    (warning,) = firecardiac.check(WAVE, changes)["warnings"]
    share = plane_wave_velocity(Conductivity(fibre_gain=0), **COARSE) / RESOLVED[False]
    assert (
        float(warning.split("about ")[1][:2]) == pytest.approx(100 * share, abs=2)
        and "correct_speed" in warning
    )
    assert not firecardiac.check(WAVE, changes | {"electrophysiology.correct_speed": True})["warnings"]
    assert not firecardiac.check(WAVE, {"mesh.spacing": 0.1, "electrophysiology.dt": 0.02})["warnings"]


def test_a_correction_too_large_to_trust_is_warned_of():
    changes = {"mesh.spacing": 6, "mesh.size": [24, 6], "electrophysiology.correct_speed": True}
    command("run", write_case(firecardiac.load_case(WAVE, changes).to_dict()), "-o", "out")
    (warning,) = json.loads(Path("out/summary.json").read_text())["warnings"]
    assert "multiplies the conductivity" in warning


def test_a_small_slow_region_is_judged_apart():
    slow = [{"where": "x > 3 and x < 3.5", "electrophysiology": {"D0": 0.004}}]
    changes = {"mesh.spacing": 0.5, "electrophysiology": {"correct_speed": True, "D1": 0, "D2": 0}}
    assert not firecardiac.check(WAVE, changes)["warnings"]
    (warning,) = firecardiac.check(WAVE, changes | {"region": slow})["warnings"]
    assert "in one region" in warning and "block falsely" in warning


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_cells_that_carry_no_wave_are_not_called_corrected():
    changes = {"electrophysiology": {"correct_speed": True, "cell": {"tau_fi": 5}}}
    assert "carries no wave" in firecardiac.build(WAVE, changes).notes[-1]
