import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import STRIP, WAVE, assert_same_run, command, refusal, resumed_on_two_ranks, run, write_case

import firecardiac
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes
from firecardiac.solvers.presets import preset_names
from firecardiac.verification import bidomain, pathmanathan
from firecardiac.verification.cable import plane_wave_velocity

CLERC = {"model": "bidomain", "intracellular": [0.17, 0.019], "extracellular": [0.62, 0.24]}
SHEET = WAVE | {"electrophysiology": CLERC | {"bath": {"width": [0, 1]}}, "time": {"end": 8}}


@pytest.mark.parametrize("problem", pathmanathan.PROBLEMS)
def test_pathmanathan_and_grays_problems_are_of_second_order(problem):
    coarse, fine = (pathmanathan.errors(problem, 2, count) for count in (20, 40))
    for name, error in fine.items():
        assert math.log2(coarse[name] / error) == pytest.approx(2, abs=0.2)


def test_equal_anisotropy_gives_the_monodomain():
    assert all(check.passed for check in bidomain.bidomain())


@pytest.mark.parametrize(
    "changes", [{}, {"electrophysiology.correct_speed": True, "electrophysiology.fast_layer.on": "y0"}]
)
def test_a_contracting_case_at_its_defaults_has_the_monodomains_answer(changes):
    one, two = (
        run(STRIP, model, electrophysiology__model=model, **changes) for model in ("monodomain", "bidomain")
    )
    assert two.maps["activation_time"] == pytest.approx(one.maps["activation_time"], abs=0.1)
    assert two.probes["far"]["ux"][-1] == pytest.approx(one.probes["far"]["ux"][-1], rel=0.05)


@pytest.mark.parametrize(("fibre", "inside", "outside"), [([1, 0], 0.17, 0.62), ([0, 1], 0.019, 0.24)])
def test_a_plane_wave_sees_the_two_spaces_in_series(fibre, inside, outside):
    case = WAVE | {
        "electrophysiology": CLERC | {"dt": 0.02},
        "fibres": {"direction": fibre},
        "time": {"end": 32},
    }
    case |= {"mesh": {"shape": "box", "size": [8, 0.1], "spacing": 0.1}, "probe": []}
    results = run(case, output__every=4)
    x = results.fine_points[:, 0]
    times = results.maps["activation_time"]
    speed = 2.4 / (times[np.isclose(x, 6.4)].mean() - times[np.isclose(x, 4)].mean())
    D = inside * outside / (inside + outside) / 1.4
    assert speed == pytest.approx(
        plane_wave_velocity(Conductivity(D, 0, 0, 0), spacing=0.1, dt=0.02), rel=0.01
    )
    V, phi = 85.7 * results.field("v", 1), results.field("extracellular", 1)
    assert np.ptp(V) > 80 and np.ptp(phi + inside / (inside + outside) * V) < 0.2


def conductor(**changes):
    """Tissue at rest between two baths, with a current along it. Its cells insulate beyond x = 0.25."""
    case = {
        "mesh": {"shape": "box", "size": [4, 2], "spacing": 0.25},
        "time": {"end": 0.2},
        "electrophysiology": CLERC | {"bath": {"width": [2, 0]}, "bath_conductivity": 0.5},
        "region": [{"where": "x > 0.25", "electrophysiology": {"D0": 0}}],
        "extracellular_stimulus": [{"on": "x0", "current": 3}, {"on": "x1", "current": -3}],
        "electrode": [
            {"name": "a", "point": [-2, 1]},
            {"name": "b", "point": [-0.6, 0.3]},
            {"name": "c", "point": [6, 1]},
        ],
        "output": {"plots": False},
    }
    return {name: values[-1] for name, values in run(case, **changes).series("ecg").items()}


def test_a_current_meets_ohms_law_in_the_bath_and_between_the_cells():
    found = conductor()
    assert found["a"] - found["b"] == pytest.approx(3 * 1.4 / (0.5 * 2), rel=1e-3)
    assert found["a"] - found["c"] == pytest.approx(3 / 2 * (4 / 0.5 + 4 / 0.62), rel=0.01)


def test_electrodes_hold_their_potentials():
    found = conductor(extracellular_stimulus=[{"on": "x0", "potential": 40}, {"on": "x1", "potential": 0}])
    assert [found["a"], found["c"]] == pytest.approx([40, 0], abs=1e-3)
    assert found["a"] - found["b"] == pytest.approx(40 * (1.4 / 0.5) / (4 / 0.5 + 4 / 0.62), rel=0.01)


def test_a_shock_fires_the_tissue_at_its_cathode():
    shock = [{"on": "x0", "current": 60, "duration": 2}, {"on": "x1", "potential": 0}]
    results = run(
        WAVE | {"electrophysiology": CLERC, "stimulus": [], "extracellular_stimulus": shock}, time__end=4
    )
    is_active = np.isfinite(results.maps["activation_time"])
    assert is_active.any() and results.fine_points[is_active, 0].min() > 4


def test_a_cathode_with_unequal_anisotropy_has_virtual_anodes_along_the_fibres():
    case = {
        "mesh": {"shape": "box", "size": [8, 8], "spacing": 0.2},
        "time": {"end": 1},
        "electrophysiology": CLERC,
        "extracellular_stimulus": [
            {"box": [[3.9, 3.9], [4.1, 4.1]], "current": -5},
            {"on": "all", "potential": 0},
        ],
        "probe": [{"name": "along", "point": [5, 4]}, {"name": "across", "point": [4, 4.6]}],
        "output": {"plots": False},
    }
    probes = run(case).probes
    assert probes["along"]["v"][-1] < -1e-3 and probes["across"]["v"][-1] > 1e-3


def test_a_bath_from_a_files_tags_is_the_one_that_a_width_makes():
    whole = shapes.box([8, 3], 0.25)
    whole = whole.with_points(whole.points - [0, 1])
    write_mesh(
        replace(whole, cell_tags=np.where(np.abs(whole.centroids[:, 1] - 0.5) < 0.5, 1, 7)), "both.msh"
    )
    case = SHEET | {"electrode": [{"name": "above", "point": [3, 1.7]}]}
    made = run(case, "made", electrophysiology__bath_conductivity=0.7, electrophysiology__divisions=2)
    bath = {"tag": 7, "conductivities": {"7": 0.7}}
    read = run(
        case,
        "read",
        mesh={"file": "both.msh", "keep": 1, "unit": "mm"},
        electrophysiology__bath=bath,
        electrophysiology__divisions=2,
    )
    assert np.ptp(made.series("ecg")["above"]) > 1
    assert read.series("ecg")["above"] == pytest.approx(made.series("ecg")["above"], abs=0.01)


def test_a_bath_is_meshed_around_a_ventricle():
    case = {
        "mesh": {"shape": "ellipsoid", "spacing": 4},
        "time": {"end": 3},
        "electrophysiology": {"model": "bidomain", "D1": 0, "divisions": 2, "bath": {"width": 10}},
        "stimulus": [{"where": "z < -10", "duration": 1}],
        "electrode": [{"name": "below", "point": [0, 0, -29]}, {"name": "above", "point": [0, 0, 14]}],
        "output": {"plots": False},
    }
    found = run(case).series("ecg")
    # The front runs upwards, and is seen as positive from ahead.
    assert found["above"][-1] - found["below"][-1] > 1


@pytest.mark.parametrize("preset", [name for name in preset_names() if name.startswith("bidomain")])
def test_every_preset_gives_the_direct_answer(preset):
    direct = run(SHEET, "direct", electrophysiology__solver="direct")
    results = firecardiac.run(SHEET, "out", solver=preset, quiet=True)
    assert results.summary["electrophysiology"]["solver"] == preset
    assert results.field("extracellular") == pytest.approx(direct.field("extracellular"), abs=0.02)
    assert not [text for text in results.summary["warnings"] if "never read" in text]


@pytest.mark.slow
def test_presets_are_compared_on_finer_meshes_and_two_ranks():
    mine = {"extends": "bidomain_schur", "blocks": {"transmembrane": "jacobi", "extracellular": "lu"}}
    Path("mine.json").write_text(json.dumps(mine))
    arguments = [
        "--solver",
        "auto",
        "--solver",
        "mine.json",
        "--refinements",
        1,
        "--at",
        3,
        "--steps",
        1,
        "--json",
    ]
    rows = json.loads(command("solvers", "compare", write_case(SHEET), *arguments, ranks=2).stdout)["rows"]
    assert [row["status"] for row in rows] == ["converged"] * 4
    assert all(row["distance"] < 1e-3 and row["krylov_iterations"] > 0 for row in rows)


def test_a_solve_that_fails_stops_the_run():
    with pytest.raises(firecardiac.SolverError, match="KSP DIVERGED"):
        firecardiac.run(SHEET, "out", petsc={"ksp_max_it": 1}, quiet=True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"extracellular_stimulus": [{"on": "x0", "current": 1}]}, "add up to 1 µA"),
        ({"extracellular_stimulus": [{"where": "x > 9", "potential": 0}]}, "misses the mesh"),
        ({"electrode": [{"name": "a", "point": [4, 0.5]}]}, "inside the tissue"),
        ({"electrode": [{"name": "a", "point": [4, 9]}]}, "not in the bath. Move it in"),
        ({"extracellular_stimulus": [{"on": "y0", "current": 1}, {"on": "y0", "potential": 0}]}, "be lost"),
        ({"electrophysiology.intracellular": [0.019, 0.17]}, "are each [along, across]"),
        ({"mesh.refine": 1}, "electrophysiology.refine"),
        ({"electrophysiology.correct_speed": True}, "resistance"),
        ({"electrophysiology.solver": "ep_auto"}, "not bidomain"),
        ({"electrophysiology.bath": {"tag": 2}}, "mesh.keep"),
        ({"electrophysiology.extracellular": None}, "together"),
    ],
)
def test_bad_input_is_refused(changes, words):
    assert words in refusal(SHEET, **changes)


@pytest.mark.slow
def test_a_shocked_strip_that_contracts_in_a_bath_resumes_from_two_ranks():
    shock = [{"on": "y1", "current": 20, "start": 3, "duration": 5}, {"on": "y0", "potential": 0}]
    wave = SHEET["electrophysiology"] | {"refine": 1, "D2": 1e-4, "options": {"ksp_rtol": 1e-7}}
    case = STRIP | {"electrophysiology": wave, "extracellular_stimulus": shock}
    assert_same_run(*resumed_on_two_ranks(case, 5))
