"""Quadratic displacement, crossbridges and the closed loop together, on block multigrid."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import ROOT, command, python, write_case
from scipy import sparse
from scipy.sparse.linalg import spsolve
from test_firedrake_solver import EXAMPLES, STRIP

import firecardiac
from firecardiac.case.loading import load_case
from firecardiac.solvers.preconditioners.schwarz import local_rows
from firecardiac.solvers.presets import load_preset
from firecardiac.workflows.solver_studies.replay import record, replay_mechanics

pytestmark = pytest.mark.slow

EARLY = {"mesh.spacing": 16, "mechanics.dt": 10, "calcium.activation_time": "(z + 71) / 3 - 80"}
HEART = load_case(ROOT / "demos" / "healthy_heart.toml", EARLY | {"output.plots": False}).to_dict()
# Well into ejection.
SYSTOLE = 140


@cache
def in_systole(solver):
    simulation = firecardiac.build(HEART, solver=solver)
    simulation.advance(SYSTOLE)
    return simulation.mechanics


def readings(mechanics):
    states = mechanics.circulation.states
    stress = next(each for each in mechanics.variables() if each.name == "mean_fibre_stress").read()
    return [*(state.volume for state in states), *(state.pressure for state in states), stress]


def iterations_to_1e4(mechanics):
    system = mechanics.system
    force = np.zeros(system.size)
    force[system.slices["displacement"]] = np.random.default_rng(0).standard_normal(
        system.sizes["displacement"]
    )
    with mechanics.as_last_solved():
        mechanics.newton.solve_linear(system.read(), force, 1e-4)
    return mechanics.solver.snes.getKSP().getIterationNumber()


def test_multigrid_carries_the_heart_through_systole_as_a_factorisation_does():
    mechanics = in_systole("auto")
    assert mechanics.preset.name == "condensed_amg" and mechanics.model.degree == 1
    assert readings(mechanics) == pytest.approx(readings(in_systole("condensed_lu")), rel=1e-3)
    assert readings(mechanics)[2] > 10 and readings(mechanics)[-1] > 20
    assert iterations_to_1e4(mechanics) <= 25


def test_one_sweep_of_stars_takes_fewer_iterations_than_four_of_a_point_smoother():
    mechanics = in_systole("auto")
    stars = iterations_to_1e4(mechanics)
    own = mechanics.preset
    mechanics.newton.use(own.with_options({"fieldsplit_displacement_pc_gamg_schwarz": False}))
    points = iterations_to_1e4(mechanics)
    mechanics.newton.use(own)
    assert stars < 0.75 * points


def test_on_two_ranks():
    *found, iterations = json.loads(python(__file__, ranks=2).stdout.splitlines()[-1])
    assert found == pytest.approx(readings(in_systole("auto")), rel=1e-3) and iterations <= 25


def test_firedrakes_star_smoother_takes_the_hearts_first_steps():
    found, expected = (
        firecardiac.build(HEART, solver=each) for each in (EXAMPLES / "star.json", "condensed_lu")
    )
    found.advance(20)
    expected.advance(20)
    assert readings(found.mechanics) == pytest.approx(readings(expected.mechanics), rel=1e-3)


def test_the_tangent_has_the_active_stiffness_and_is_the_derivative_of_the_steps_residual():
    mechanics = in_systole("auto")
    system = mechanics.system
    matrix = local_rows(mechanics.tangent(as_solved=True).matrix)
    solution = system.read()
    direction = 1e-7 * np.random.default_rng(1).standard_normal(system.size)

    def slope():
        ahead, behind = np.empty((2, system.size))
        system.follow_activation()
        system.residual(solution + direction, ahead)
        system.residual(solution - direction, behind)
        system.write(solution)
        return (ahead - behind) / 2

    with mechanics.as_last_solved():
        in_the_step = slope()
    assert np.linalg.norm(matrix @ direction - in_the_step) < 1e-5 * np.linalg.norm(in_the_step)
    # Between steps the active stiffness is released, and the matrix is a much softer one.
    assert np.linalg.norm(slope()) < np.linalg.norm(in_the_step) / 2


def test_eliminating_the_stress_from_the_three_field_tangent_gives_the_solvers_block():
    mechanics = in_systole("auto")
    three_fields = mechanics.tangent()

    def block(row, column):
        return local_rows(three_fields.block(row, column))

    inverse = sparse.diags_array(1 / block("stress", "stress").diagonal())
    condensed = block("displacement", "displacement")
    condensed -= block("displacement", "stress") @ inverse @ block("stress", "displacement")
    solved = local_rows(mechanics.tangent(as_solved=True).block("displacement", "displacement"))
    assert abs(condensed - solved).max() < 1e-9 * abs(solved).max()


def test_a_comparison_takes_the_very_steps_that_the_run_took():
    simulation = firecardiac.build(STRIP, {"mechanics.tolerance": 1e-9})
    simulation.advance(10)
    episode = record(simulation, "now", 2)["mechanics"]
    taken = simulation.mechanics.displacement.dat.data_ro
    assert replay_mechanics(simulation, episode, load_preset("direct")).solution == pytest.approx(
        taken, abs=1e-8
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_exported_system_opens_in_scipy_and_petsc_and_predicts_the_step(ranks):
    case = write_case(STRIP)
    arguments = ("solvers", "export", case, "--at", 20, "-o", "out", "--solver", "condensed_amg")
    command(*arguments, "--set", "mechanics.dt=1", ranks=ranks)
    index = json.loads(Path("out/system.json").read_text())
    assert (index["format"], index["time"], index["dt"], index["ranks"]) == (1, 20, 1, ranks)
    matrix = sparse.load_npz("out/matrix.npz")
    places = {name: np.load(Path("out", files["scipy"])) for name, files in index["fields"].items()}
    for name, files in index["blocks"].items():
        row, column = name.split(",")
        block = sparse.load_npz(Path("out", files["scipy"]))
        assert (matrix[places[row]][:, places[column]] != block).nnz == 0
        in_petsc = PETSc.Mat().load(PETSc.Viewer().createBinary(f"out/{files['petsc']}"))
        assert (local_rows(in_petsc) != block).nnz == 0
    right_side = np.load("out/right_side.npy")
    assert PETSc.Vec().load(PETSc.Viewer().createBinary("out/right_side.petsc")).array == pytest.approx(
        right_side
    )
    modes = np.load("out/near_null_space.npy")
    assert modes.shape == (len(places["displacement"]), 3) and modes.T @ modes == pytest.approx(np.eye(3))

    simulation = firecardiac.build(STRIP, {"mechanics.dt": 1})
    simulation.advance(20)
    step = simulation.mechanics.history["velocity"].dat.data_ro.ravel()
    predicted = spsolve(matrix.tocsc(), right_side)[places["displacement"]]
    assert np.sort(predicted) == pytest.approx(np.sort(step), abs=0.02 * np.abs(step).max())
    assert "is not empty" in command(*arguments, status=2).stderr


def test_an_export_beyond_the_end_is_refused():
    assert "ends at 20 ms" in command("solvers", "export", write_case(STRIP), "--at", 25, status=2).stderr


def test_log_view_shows_our_stages_and_events():
    arguments = ("--solver", "condensed_amg", "--petsc", "log_view")
    printed = command("run", write_case(STRIP), *arguments, ranks=2).stdout
    assert all(
        name in printed for name in ("Active tension", "Mechanics", "Output", "MechJacobian", "MGCycle")
    )
    assert "never read" not in printed


def test_log_view_writes_a_flame_graph():
    command("run", write_case(STRIP), "--petsc", "log_view=:flames.txt:ascii_flamegraph")
    assert "Mechanics;MechSolve;" in Path("flames.txt").read_text()


if __name__ == "__main__":
    ours = in_systole("auto")
    PETSc.Sys.Print(json.dumps([*readings(ours), iterations_to_1e4(ours)]))
