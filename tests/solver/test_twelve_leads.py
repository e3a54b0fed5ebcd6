import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, command, refusal, resumed_on_two_ranks, run, write_case
from test_ecg_readings import assert_healthy

import firecardiac
from firecardiac.anatomy.coordinates import Ventricles
from firecardiac.electrophysiology.ecg.leads import LEADS
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes
from firecardiac.meshing.torso import ELECTRODES, Chest
from firecardiac.models.ionic.minimal import MinimalModel, minimal_parameters
from firecardiac.models.ionic.single_cell import DEFAULT_STIMULUS, pace
from firecardiac.output.ecg.comparison import match
from firecardiac.output.ecg.reading import read_ecg
from firecardiac.verification import lead_fields

DEMO = ROOT / "demos" / "sinus_rhythm.toml"
SMALL = {
    "mesh": {"shape": "ellipsoid", "spacing": 4},
    "time": {"end": 30},
    "electrophysiology": {"model": "eikonal", "divisions": 2},
    "stimulus": [{"where": "z < -15", "start": 2}],
    "ecg": {"spacing": 12},
    "output": {"plots": False, "every": 0},
}
CUBE = {"shape": "box", "size": [10, 10, 10], "spacing": 1}


@pytest.mark.slow
def test_regression_the_demo_is_a_healthy_ecg_in_every_file():
    """The demo was calibrated to be healthy, so this is no validation."""
    results = firecardiac.run(DEMO, "out", quiet=True)
    assert_healthy(results.summary["ecg"])
    assert not results.summary["warnings"]
    assert 0.88 < results.summary["ecg"]["qrs"] / np.ptp(results.maps["activation_time"]) < 1
    assert Path("out/ecg.csv").read_text().startswith("time,I,II,III,aVR,aVL,aVF,V1,V2,V3,V4,V5,V6\n")
    leads = results.leads
    assert leads["time"] == pytest.approx(np.arange(601))
    assert leads["I"] + leads["III"] == pytest.approx(leads["II"], abs=1e-7)
    assert leads["aVF"] == pytest.approx(leads["II"] - leads["I"] / 2, abs=1e-7)
    for name, values in read_ecg("out/ecg.hea").items():
        assert values == pytest.approx(leads[name], abs=5e-4)
    command("report", "out")
    assert (
        "Twelve leads" in Path("out/report.html").read_text()
        and "QRS axis" in Path("out/report.html").read_text()
    )
    itself = json.loads(
        command("ecg", "out", "--against", "out/ecg.dat", "--json", "--picture", "a.png").stdout
    )
    assert min(itself["correlation"].values()) > 0.999 and itself["qrs"] == results.summary["ecg"]["qrs"]


@pytest.mark.slow
def test_regression_a_real_heart_has_a_healthy_ecg_like_a_recorded_one(samples):
    """The Purkinje network's defaults were fitted on this heart, so this is no validation."""
    mesh = {"file": str(samples / "meshes/kit_four_chamber/heartT4.node"), "keep": [30, 31]}
    results = run(
        DEMO,
        mesh=mesh,
        electrophysiology__divisions=1,
        electrophysiology__model="eikonal",
        output__plots=False,
    )
    assert_healthy(results.summary["ecg"])
    # The defaults were fitted to the other recording.
    assert np.median(list(match(results.leads, read_ecg(samples / "ecg/00001_hr")).whole.values())) > 0.6


def test_lead_fields_meet_a_dipole_in_a_sphere_and_a_direct_solve():
    assert all(check.passed for check in lead_fields.leads())


def test_in_unbounded_space_a_plane_front_is_a_dipole():
    far = {name: (20 * np.array(place) + 5.0).tolist() for name, place in ELECTRODES.items()}
    wave = {"model": "monodomain", "intracellular": [0.3, 0.03], "extracellular": [0.3, 0.12]}
    ecg = {"torso": "unbounded", "conductivity": 0.4, "electrodes": far}
    simulation = firecardiac.build(
        SMALL | {"mesh": CUBE, "electrophysiology": wave, "ecg": ecg, "stimulus": []}
    )
    tissue = simulation.electrophysiology
    tissue.v[:] = (tissue.grid.points[:, :2] < 4.5).sum(axis=1)
    moment = 85.7 * 100 * np.array([0.3, 0.03, 0])
    arms = {name: np.array(place) - 5 for name, place in far.items()}
    phi = {name: moment @ r / (4 * np.pi * 0.4 * np.linalg.norm(r) ** 3) for name, r in arms.items()}
    terminal = (phi["RA"] + phi["LA"] + phi["LL"]) / 3
    found = simulation.leads()
    assert found["I"] == pytest.approx(phi["LA"] - phi["RA"], rel=0.01)
    assert found["aVR"] == pytest.approx(1.5 * (phi["RA"] - terminal), rel=0.01)
    assert found["V5"] == pytest.approx(phi["V5"] - terminal, rel=0.01)


def test_the_leads_do_not_depend_on_how_the_mesh_is_turned():
    mesh = firecardiac.build(SMALL, {"mesh.shape": "biventricle", "mesh.spacing": 3, "ecg": None}).domain.data
    turn = np.array([[2, 1, 2], [1, 2, -2], [-2, 2, 1]]) / 3
    case = SMALL | {"stimulus": [{"on": "lv"}], "time": {"end": 8}}
    straight = firecardiac.run(case, "straight", mesh=mesh, quiet=True).leads
    turned = firecardiac.run(
        case, "turned", mesh=mesh.with_points(mesh.points @ turn + 500), quiet=True
    ).leads
    for name in LEADS:
        assert turned[name] == pytest.approx(straight[name], abs=0.02 * np.abs(straight[name]).max())


def test_the_chest_takes_a_scanners_axes_and_turns_the_heart():
    mesh = shapes.ellipsoid(4)
    down = -Ventricles(mesh).axis
    assert Chest.around(mesh, "lps").electrodes()["V6"] == pytest.approx([167, 72, 9 - 7.5], abs=1.5)
    assert Chest.around(mesh, "ras", scale=0.5).electrodes()["V6"] == pytest.approx(
        [-83.5, -36, 4.5 - 7.5], abs=1.5
    )

    def angles(*turn):
        chest = Chest.around(mesh, turn=turn)
        (x, y, z), septum = chest.axes @ down, chest.axes @ Ventricles(mesh).septum
        return np.degrees([np.arctan2(-z, x), np.arctan2(x, -y)]), septum

    (frontal, horizontal), septum = angles(0, 0, 0)
    assert [frontal, horizontal] == pytest.approx([45.5, 44.5], abs=0.1)
    assert angles(20, 0, 0)[0][0] == pytest.approx(frontal + 20)
    assert angles(0, 20, 0)[0][1] == pytest.approx(horizontal + 20)
    rolled = angles(0, 0, 20)[1]
    assert rolled @ septum == pytest.approx(np.cos(np.radians(20))) and rolled[1] < septum[1]


def test_a_torso_from_a_file_takes_its_unit_and_its_organs():
    generated = run(SMALL, "generated")
    torso = Chest.around(generated.mesh).torso(12)
    tags = np.where(torso.centroids[:, 0] > 60, 5, 1)
    write_mesh(replace(torso.with_points(torso.points / 10), cell_tags=tags), "torso.vtu")
    ecg = {"torso": "torso.vtu", "unit": "cm"}
    given = {
        "electrodes": generated.summary["electrodes"],
        "conductivity": 9,
        "conductivities": {"1": 0.22, "5": 0.22},
    }
    same = run(SMALL, "same", ecg=ecg | given)
    placed = run(SMALL, "placed", ecg=ecg)
    doubts = [firecardiac.build(SMALL | {"ecg": ecg | {"scale": scale}}).warnings for scale in (1, 2)]
    assert ["to reach its skin" in " ".join(found) for found in doubts] == [False, True]
    for name in ("I", "II", "V3"):
        size = np.abs(generated.leads[name]).max()
        assert same.leads[name] == pytest.approx(generated.leads[name], abs=1e-4 * size)
        assert placed.leads[name] == pytest.approx(generated.leads[name], abs=0.25 * size)


@pytest.mark.slow
def test_samples_come_as_often_as_asked_between_steps_of_the_mechanics():
    case = SMALL | {"ecg": {"torso": "unbounded", "every": 0.5}, "time": {"end": 10}}
    mechanics = {"dt": 5, "activation": "none", "boundary": [{"on": "base", "type": "fixed"}]}
    alone, coupled = (
        run(case, "alone").leads,
        run(case | {"mechanics": mechanics}, "coupled", coupling__tolerance=1e-6).leads,
    )
    assert coupled["time"] == pytest.approx(np.arange(21) / 2)
    assert np.ptp(alone["V3"]) > 0.01 and coupled["V3"] == pytest.approx(alone["V3"], abs=1e-6)


@pytest.mark.parametrize(
    ("ecg", "words"),
    [
        ({"electrodes": {"v1": [0, 0, -18.5]}}, "electrode V1: [0.0, 0.0, -18.5] is inside the tissue"),
        ({"electrodes": {"V1": [0, 0, 900]}}, "outside the torso"),
        ({"electrodes": {"V9": [0, 0, 90]}}, "no electrode 'V9'"),
        ({"scale": 0.05}, "ecg"),
        ({"torso": "generate"}, "Did you mean 'generated'"),
        ({"torso": "absent.vtu"}, "absent.vtu"),
    ],
)
def test_bad_electrodes_and_torsos_are_refused(ecg, words):
    assert words in refusal(SMALL, ecg={"spacing": 30} | ecg)


@pytest.mark.slow
def test_an_electrode_in_the_tissue_exits_2_on_two_ranks():
    case = SMALL | {"ecg": {"electrodes": {"V1": [0, 0, -18.5]}}}
    assert "inside the tissue" in command("run", write_case(case), ranks=2, status=2).stderr


@pytest.mark.slow
def test_the_leads_resume_from_two_ranks():
    resumed, unbroken = resumed_on_two_ranks(SMALL, 12)
    for name, values in unbroken.leads.items():
        assert resumed.leads[name] == pytest.approx(values, abs=1e-4 * np.abs(values).max())


def test_a_gradient_gives_each_node_the_cell_of_its_place():
    gradient = {"name": "tau_so1", "transmural": [1.2, 0.8], "apicobasal": [0.9, 1.1], "levels": 33}
    results = run(
        SMALL,
        electrophysiology={
            "model": "eikonal",
            "divisions": 2,
            "dt": 0.1,
            "gradient": gradient,
            "eikonal": {"speeds": [1, 1]},
        },
        time__end=450,
        ecg=None,
    )
    coordinates = Ventricles(results.mesh).coordinates(results.fine_points)
    for node in range(0, len(results.fine_points), 150):
        depth, height = coordinates.transmural[node], coordinates.apicobasal[node]
        factor = 1.2 ** (1 - depth) * 0.8**depth * 0.9 ** (1 - height) * 1.1**height
        cell = MinimalModel("epi", {"tau_so1": factor * minimal_parameters()["tau_so1"]})
        assert results.maps["apd90"][node] == pytest.approx(
            pace(cell, DEFAULT_STIMULUS, 450, 0.1).apd90, rel=0.012
        )
    assert "Did you mean 'tau_so1'" in refusal(
        SMALL, electrophysiology__gradient=gradient | {"name": "tau_sol1"}
    )
    assert "give its factors" in refusal(SMALL, electrophysiology__gradient={"name": "tau_so1"})
