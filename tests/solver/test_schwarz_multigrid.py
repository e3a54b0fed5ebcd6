"""The smoother against dense algebra, and the options of the multigrid cycles."""

from pathlib import Path

import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import python
from scipy import sparse
from test_firedrake_solver import contracted

from firecardiac.core.parallel import world
from firecardiac.solvers.preconditioners.schwarz import Schwarz

pytestmark = pytest.mark.slow

DISPLACEMENT = "fieldsplit_displacement_"


@pytest.mark.parametrize("block", [1, 2, 3, 4])
def test_a_sweep_is_successive_exact_solves_on_the_patches(block):
    random = np.random.default_rng(block)
    nodes = 23
    pattern = np.kron(random.random((nodes, nodes)) < 0.3, np.ones((block, block)))
    dense = (pattern * random.standard_normal(pattern.shape) + 9 * np.eye(nodes * block)).astype(np.float32)
    rows = sparse.csr_array(dense.astype(float))
    matrix = PETSc.Mat().createAIJ(
        rows.shape, csr=(rows.indptr, rows.indices, rows.data), comm=PETSc.COMM_SELF
    )
    marks = random.random((9, nodes)) < 0.25
    schwarz = Schwarz(sparse.csr_array(marks), block)
    schwarz.update(matrix)
    schwarz.b[:] = random.standard_normal(len(dense))

    expected = np.zeros(len(dense))
    for marked in [*marks, *marks[::-1]]:
        own = np.flatnonzero(np.repeat(marked, block))
        expected[own] += np.linalg.solve(
            dense[np.ix_(own, own)].astype(float), (schwarz.b - dense @ expected)[own]
        )
    schwarz.forwards()
    schwarz.backwards()
    schwarz.find_residual()
    assert schwarz.x == pytest.approx(expected, abs=1e-6)
    assert schwarz.r == pytest.approx(schwarz.b - dense @ schwarz.x, abs=1e-12)


def solved_for_a_load(degree, **options):
    """The iterations and the true relative residual of one solve to 1e-10, and the solver's view."""
    changes = {"mechanics.degree": degree, "mesh.spacing": 0.25}
    mechanics = contracted(
        "condensed_amg", changes, **{f"{DISPLACEMENT}pc_gamg_coarse_eq_limit": 20}, **options
    )
    system = mechanics.system
    load = np.cos(np.arange(system.size))
    system.project(load)
    with mechanics.as_last_solved():
        solution = mechanics.newton.solve_linear(system.read(), load, 1e-10)
    ksp = mechanics.solver.snes.getKSP()
    image = system.vector()
    ksp.getOperators()[0].mult(PETSc.Vec().createWithArray(solution, comm=system.comm), image)
    squares = world().allreduce(np.array([np.sum((image.array - load) ** 2), np.sum(load**2)]))
    viewer = PETSc.Viewer().createASCII("view.txt")
    ksp.view(viewer)
    viewer.destroy()
    world().barrier()
    assert mechanics.newton.unread_options() == []
    return ksp.getIterationNumber(), np.sqrt(squares[0] / squares[1]), Path("view.txt").read_text()


@pytest.mark.parametrize("degree", [0, 1])
def test_plain_gmres_reaches_its_tolerance(degree):
    _, residual, view = solved_for_a_load(degree, ksp_type="gmres", ksp_pc_side="right")
    assert residual < 2e-10 and "single precision" not in view


@pytest.mark.parametrize("degree", [0, 1])
def test_the_cycle_type_is_read_in_any_case_and_the_view_shows_what_runs(degree):
    found = {kind: solved_for_a_load(degree, **{f"{DISPLACEMENT}pc_mg_cycle_type": kind}) for kind in "wWv"}
    assert found["W"][:2] == found["w"][:2] and found["w"][0] <= found["v"][0]
    assert "1 V-cycle" in found["v"][2] and "1 V-cycle" not in found["W"][2]
    assert ("vertex stars" if degree else "single precision") in found["w"][2] and "chebyshev" not in found[
        "w"
    ][2]


@pytest.mark.parametrize("degree", [0, 1])
def test_an_option_that_only_petscs_cycle_has_brings_that_cycle(degree):
    *_, view = solved_for_a_load(degree, **{f"{DISPLACEMENT}pc_mg_type": "full"})
    assert "type is FULL" in view


def test_more_sweeps_take_fewer_iterations():
    usual, _, view = solved_for_a_load(1)
    assert "stars, 0 sweep(s) down and 1 up" in view and "Gauss-Seidel, 3 sweep(s) down and 3 up" in view
    more = {"pc_gamg_schwarz_presmooth": True, "mg_levels_ksp_max_it": 2, "pc_gamg_schwarz_coarse_sweeps": 4}
    fewer, _, view = solved_for_a_load(1, **{DISPLACEMENT + key: value for key, value in more.items()})
    assert "stars, 2 sweep(s) down and 2 up" in view and "Gauss-Seidel, 4 sweep(s) down and 4 up" in view
    assert fewer < usual


def test_two_ranks_take_about_the_iterations_of_one():
    iterations, residual = map(float, python(__file__, ranks=2).stdout.split()[-2:])
    assert residual < 2e-10 and iterations <= 1.2 * solved_for_a_load(1)[0]


if __name__ == "__main__":
    PETSc.Sys.Print(*solved_for_a_load(1)[:2])
