import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import STRIP, VENTRICLE, WAVE, command, write_case

import firecardiac
from firecardiac.solvers.auto import chosen_preset
from firecardiac.solvers.presets import load_preset, preset_names


def presets_for(physics):
    return [name for name in preset_names() if load_preset(name).setting("physics") == physics]


@cache
def solution(case, solver):
    changes = {"3D": {}, "l1": {"mechanics.degree": 1, "mesh.spacing": 1, "mesh.refine": 1}}[case]
    if (case, solver) == ("3D", "condensed_gmg"):
        pytest.skip("its mesh has one level; test_geometric_multigrid has a refined one")
    simulation = firecardiac.build({"3D": VENTRICLE, "l1": STRIP}[case], changes, solver=solver)
    simulation.advance(5)
    assert simulation.mechanics.newton.unread_options() == []
    return [simulation.mechanics.history[name].dat.data_ro for name in ("stress", "displacement", "pressure")]


@pytest.mark.parametrize("solver", [name for name in presets_for("mechanics") if name != "direct"])
@pytest.mark.parametrize("case", ["3D", "l1"])
@pytest.mark.slow
def test_every_mechanics_preset_gives_the_direct_solution(case, solver):
    for computed, expected in zip(solution(case, solver), solution(case, "direct")):
        assert np.abs(computed - expected).max() < 1e-4 * np.abs(expected).max()


def arrival(solver, **overrides):
    simulation = firecardiac.build(
        WAVE, {f"electrophysiology.{k}": v for k, v in overrides.items()}, solver=solver
    )
    simulation.advance(8)
    assert simulation.electrophysiology.diffusion.unread_options() == []
    return simulation.electrophysiology


@pytest.mark.parametrize("solver", [name for name in presets_for("electrophysiology") if name != "ep_direct"])
@pytest.mark.slow
def test_every_electrophysiology_preset_gives_the_direct_activation_times(solver):
    # The explicit scheme has an error in time of its own, so the two meet only as the step shrinks.
    dt = 0.005 if "explicit" in solver else 0.05
    assert arrival(solver, dt=dt).times.first == pytest.approx(arrival("direct", dt=dt).times.first, rel=0.01)


@pytest.mark.slow
def test_the_explicit_scheme_stays_under_the_true_stability_limit_and_above_half_of_it():
    tissue = arrival("explicit", refine=1, D1=0)
    assert tissue.diffusion.sub_steps > tissue.steps and tissue.activated_fraction() == 1
    matrix = np.array([tissue.stiffness.apply(unit) / tissue.grid.mass for unit in np.eye(tissue.grid.size)])
    assert 0.5 < tissue.diffusion.stable_step(1.5) * np.linalg.eigvals(matrix).real.max() / 2 <= 1


def counts(solver, case=STRIP, end=10, **overrides):
    simulation = firecardiac.build(
        case, {"mechanics.options": solver, "mechanics.solver": solver.pop("extends")} | overrides
    )
    simulation.advance(end)
    return simulation.mechanics.newton.counts


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.slow
def test_algebra_eliminates_the_stress_exactly(degree):
    counted = counts({"extends": "schur_lu", "ksp_rtol": 1e-10}, **{"mechanics.degree": degree})
    assert counted["krylov_iterations"] == counted["newton_iterations"]


@pytest.mark.slow
def test_the_predictor_inexact_newton_and_reuse_each_save_work():
    plain = counts({"extends": "schur_amg", "predictor": False}, end=30)
    assert counts({"extends": "schur_amg"}, end=30)["newton_iterations"] < plain["newton_iterations"]
    inexact = counts({"extends": "schur_inexact", "reuse": False, "predictor": False}, end=30)
    assert (
        inexact["krylov_iterations"] / inexact["newton_iterations"]
        < plain["krylov_iterations"] / plain["newton_iterations"]
    )
    assert counts({"extends": "schur_inexact"}, end=30)["preconditioners"] < plain["preconditioners"] / 10


@pytest.mark.slow
def test_reuse_refreshes_itself_as_the_tissue_stiffens():
    pulled = [{"on": "x0", "type": "fixed"}, {"on": "x1", "type": "traction", "value": ["t", 0]}]
    counted = counts(
        {"extends": "condensed_lu"}, **{"mechanics.boundary": pulled, "mechanics.viscosity": False}
    )
    assert 1 < counted["preconditioners"] < counted["jacobians"] < counted["newton_iterations"]


@pytest.mark.slow
def test_multigrid_receives_the_rigid_body_modes_and_holds_its_iterations():
    rates = []
    for spacing in (3.0, 1.5):
        options = {"extends": "schur_amg", "ksp_rtol": 1e-6, "ksp_atol": 0, "ksp_view": ":view.txt"}
        counted = counts(options, VENTRICLE, 2, **{"mesh.spacing": spacing, "electrophysiology.refine": 0})
        rates.append(counted["krylov_iterations"] / counted["newton_iterations"])
    assert "bs=6" in Path("view.txt").read_text()  # six modes in each aggregate
    assert rates[1] < min(15, 1.3 * rates[0])


@pytest.mark.parametrize(
    "change", [{}, {"viscosity": False}, {"viscosity": False, "dt": 0.1}, {"viscosity": False, "density": 0}]
)
@pytest.mark.parametrize("zeta", [0.001, 2.5])
def test_the_schur_approximation_is_good_in_every_regime(change, zeta):
    exact_blocks = {"fieldsplit_displacement_pc_type": "lu", "fieldsplit_pressure_pc_type": "lu"}
    options = {"extends": "condensed_amg", "reuse": False, "ksp_rtol": 1e-6, "ksp_atol": 0, **exact_blocks}
    counted = counts(options, end=2, **{f"mechanics.{k}": v for k, v in (change | {"zeta": zeta}).items()})
    assert counted["krylov_iterations"] < 25 * counted["newton_iterations"]


def test_auto_goes_by_size_and_ranks_and_says_so():
    assert "chose condensed_lu for 5,000 unknowns" in chosen_preset("auto", 5_000, 3, 1, True).reason
    assert (
        chosen_preset("auto", 500_000, 3, 1, True).name
        == chosen_preset("auto", 5_000, 3, 64, True).name
        == "condensed_amg"
    )


@pytest.mark.slow
def test_firedrake_style_options_work_and_a_misspelt_one_is_reported():
    options = {"ksp_type": "fgmres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    options |= {
        "pc_fieldsplit_0_fields": "0",
        "pc_fieldsplit_1_fields": "1,2",
        "pc_fieldsplit_schur_precondition": "selfp",
    }
    options |= {"fieldsplit_0": {"pc_type": "jacobi"}, "fieldsplit_1": {"pc_type": "lu"}, "ksp_rtoll": 1}
    Path("mine.json").write_text(json.dumps(options))
    done = command(
        "run",
        write_case(STRIP),
        "--solver",
        "mine.json",
        "--petsc",
        "snes_monitor",
        "--petsc",
        "ep_ksp_tipe=cg",
    )
    assert "SNES Function norm" in done.stdout
    assert "never read these mechanics options: ksp_rtoll." in done.stdout
    assert "never read these electrophysiology options: ksp_tipe." in done.stdout


@pytest.mark.slow
def test_compare_gives_a_row_for_each_preset_state_and_mesh_even_if_one_diverges():
    Path("weak.json").write_text(json.dumps({"extends": "gmres_ilu", "ksp_max_it": 1}))
    solvers = [
        word for name in ("direct", "schur_amg", "weak.json", "ep_explicit") for word in ("--solver", name)
    ]
    case = write_case(STRIP | {"time": {"end": 60}})
    done = command("solvers", "compare", case, *solvers, "--steps", 2, "--refinements", 1, "--json", ranks=2)
    rows = json.loads(done.stdout)["rows"]
    assert {(row["cells"], row["state"]) for row in rows} == {
        (n, s) for n in (64, 256) for s in ("start", "mid-contraction")
    }
    assert [row["status"] for row in rows] == ["converged", "converged", "diverged", "converged"] * 4
    assert all(
        row["distance"] < 1e-4 and row["setup_seconds"] > 0
        for row in rows
        if row["solver"] in ("direct", "schur_amg")
    )
    assert all(10 < row["time"] < 50 for row in rows if row["state"] != "start")
    assert Path("results/case-solvers/comparison.png").exists()
