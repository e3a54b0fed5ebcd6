"""`converge` on problems with known answers: its estimate is within a factor of 3 of the true error."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import STRIP, WAVE, command, write_case
from scipy.integrate import solve_ivp

from firecardiac import load_case, run
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes
from firecardiac.workflows.convergence.study import converge


def by_name(study):
    return {row["name"]: row for row in study["quantities"]}


def assert_near(row, truth):
    error = abs(row["value"] - truth)
    print(row["name"], "estimated", row["error"], "true", error)
    assert error / 3 < row["error"] < 3 * error


def test_a_plane_wave():
    changes = {
        "mesh.size": [40, 0.4],
        "mesh.spacing": 0.4,
        "time.end": 50,
        "stimulus.0.box": [[0, 0], [0.81, 1]],
    }
    changes |= {
        "probe": [{"name": "far", "point": [36.8, 0.2]}],
        "stimulus.0.amplitude": 10,
        "stimulus.0.duration": 0.15,
    }
    case = write_case(load_case(WAVE, changes).to_dict())
    row = by_name(json.loads(command("converge", case, "--json", "--tolerance", 0.04).stdout))[
        "activation_time:far"
    ]
    # An independent finite-difference code gives 1.149 mm/ms. The wave starts within 0.2 ms.
    assert_near(row, 36 / 1.149)
    assert row["limited_by"] == "electrophysiology.divisions" and row["cost"] > 2
    key, _, value = row["mend"].partition(" = ")
    mended = by_name(converge(load_case(case, {key: int(value)}), Path("mended")))["activation_time:far"]
    assert abs(mended["errors"][key]) < 0.04 * mended["value"]
    assert Path("results/case-converge/converge.png").stat().st_size > 5000


# Guccione's solid with equal constants has the shear modulus C b / 2 = 100 kPa, at small strain.
SOLID = {"model": "guccione", "C": 200, "bf": 1, "bt": 1, "bfs": 1}


@pytest.mark.parametrize("from_a_file", [False, True])
def test_a_cantilever(from_a_file):
    mesh = {"shape": "box", "size": [20, 1], "spacing": 0.25}
    if from_a_file:
        write_mesh(shapes.box([20, 1], 0.25), "beam.msh")
        mesh = {"file": "beam.msh"}
    loads = [{"on": "x0", "type": "fixed"}, {"on": "y0", "type": "pressure", "value": 1e-5}]
    case = {
        "mesh": mesh,
        "time": {"end": 1},
        "mechanics": {"density": 0, "viscosity": False, "material": SOLID, "boundary": loads},
        "probe": [{"name": "tip", "point": [20, 0.5]}],
    }
    row = by_name(converge(load_case(case), Path("out")))["final_uy:tip"]
    # q L⁴ / (8 E I), with E = 4 μ in plane strain.
    assert_near(row, 1e-5 * 20**4 / (8 * 400 / 12))
    assert row["limited_by"] == ("mesh.file" if from_a_file else "mesh.spacing")


def test_creep_is_limited_by_its_step():
    supports = [{"on": side, "type": "slip"} for side in ("x0", "y0")]
    case = {
        "mesh": {"shape": "box", "size": [1, 1], "spacing": 0.5},
        "time": {"end": 4},
        "mechanics": {
            "density": 0,
            "material": SOLID,
            "viscosity": {"delta": 400, "beta": 0},
            "boundary": [*supports, {"on": "x1", "type": "pressure", "value": -0.1}],
        },
        "probe": [{"name": "end", "point": [1, 0]}],
    }
    row = by_name(converge(load_case(case), Path("out")))["final_ux:end"]
    # 4 δ dε/dt + 4 μ ε = σ
    exact = solve_ivp(lambda t, strain: (0.1 - 400 * strain) / 1600, (0, 4), [0.0], rtol=1e-10, atol=1e-14).y[
        0, -1
    ]
    assert_near(row, exact)
    assert row["limited_by"] == "mechanics.dt"


def test_a_coupled_case_on_two_ranks_as_a_table_and_again_from_its_runs():
    case = write_case(STRIP)
    table = command("converge", case, "-o", "out", ranks=2).stdout
    assert "peak_mean_fibre_stress" in table and "Limited by" in table
    written = {path: path.stat().st_mtime for path in Path("out").glob("*/summary.json")}
    rows = by_name(json.loads(command("converge", case, "-o", "out", "--json").stdout))
    assert len(written) == 5 and all(path.stat().st_mtime == time for path, time in written.items())
    errors = rows["activation_time:far"]["errors"]
    assert abs(errors["mesh.spacing"]) < 0.1 * abs(errors["electrophysiology.divisions"])
    assert np.isfinite([row["error"] for row in rows.values()]).all()


def test_a_bad_tolerance_is_refused_before_any_run():
    assert "--tolerance" in command("converge", write_case(WAVE), "--tolerance", 5, status=2).stderr
    assert not Path("results").exists()


def test_new_fibres_in_the_same_file_are_run_anew_and_a_late_stimulus_flatters_nothing():
    mesh = shapes.box([8, 0.4], 0.4)
    stimulus = {"where": "x < 1", "start": 40}
    case = {"mesh": {"file": "bar.vtu"}, "time": {"end": 60}, "electrophysiology": {}, "stimulus": [stimulus]}
    rows = []
    for fibre in ([1.0, 0.0], [0.0, 1.0]):
        write_mesh(replace(mesh, cell_data={"f0": np.tile(fibre, (len(mesh.cells), 1))}), "bar.vtu")
        rows.append(by_name(converge(load_case(case), Path("out")))["last_activation"])
    along, across = (row["value"] - 40 for row in rows)
    assert across > 1.1 * along
    assert rows[0]["relative_error"] == pytest.approx(rows[0]["error"] / along, rel=0.05)


def test_the_case_as_it_is_takes_the_steps_of_a_run():
    loads = [{"on": "x0", "type": "fixed"}, {"on": "x1", "type": "pressure", "value": -1}]
    case = {key: STRIP[key] for key in ("mesh", "probe")} | {"time": {"end": 60}}
    case |= {"mechanics": {"adaptive": True, "boundary": loads}, "output": {"every": 5, "plots": False}}
    row = by_name(converge(load_case(case), Path("out")))["final_ux:far"]
    assert row["value"] == pytest.approx(run(case, "run", quiet=True).probes["far"]["ux"][-1], rel=1e-9)
