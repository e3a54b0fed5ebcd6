"""A step is a Firedrake problem, and Firedrake's preconditioners solve it from JSON."""

import json
import sys
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import ROOT, command, python, write_case

import firecardiac
from firecardiac.core.parallel import largest, world
from firecardiac.mechanics.boundary_conditions import Fixed, Pressure, Slip
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.meshing import shapes

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "demos" / "solvers"
sys.path.insert(0, str(EXAMPLES))

# Quadratic displacement and crossbridges, with each kind of boundary condition.
STRIP = {
    "mesh": {"shape": "box", "size": [8, 2], "spacing": 0.5},
    "time": {"end": 20},
    "calcium": {"activation_time": 0, "transient": "0.1 + 0.05 * t"},
    "mechanics": {
        "dt": 5,
        "degree": 1,
        "material": {"a": 1.0, "b": 7, "af": 2, "bf": 8, "as": 0, "afs": 0, "isochoric": True},
        "viscosity": {"model": "green", "delta": 100},
        "active": {"model": "land"},
        "boundary": [
            {"on": "x0", "type": "fixed"},
            {"on": "y0", "type": "slip"},
            {"on": "x1", "type": "spring", "stiffness": 20},
            {"on": "y1", "type": "pressure", "value": 0.5},
        ],
    },
    "output": {"plots": False},
}
NAMES = ["star", "patch", "vanka", "matrix_free", "nest", "hypre", "auxiliary"]


def contracted(solver, changes=(), **options):
    simulation = firecardiac.build(STRIP, dict(changes), solver=solver, petsc=options)
    simulation.advance(20)
    return simulation.mechanics


@cache
def by_the_direct_solver():
    return contracted("direct")


def assert_same_solution(mechanics, reference):
    for name in ("displacement", "pressure"):
        found, expected = (each.history[name] for each in (mechanics, reference))
        # Patch smoothers get a wider halo, and so another numbering.
        norms = [fd.norm(found), fd.norm(expected)]
        assert norms[0] == pytest.approx(norms[1], rel=1e-5) and norms[1] > 1e-3
    found, expected = (each.domain.by_vertex(each.displacement) for each in (mechanics, reference))
    assert found == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("name", NAMES)
def test_a_firedrake_preconditioner_gives_the_direct_solution(name):
    mechanics = contracted(EXAMPLES / f"{name}.json")
    assert_same_solution(mechanics, by_the_direct_solver())
    assert mechanics.retries == 0 and mechanics.newton.unread_options() == []
    matrices = mechanics.solver.snes.getKSP().getOperators()
    kind = {"matrix_free": "python", "nest": "nest"}.get(name, "aij")
    assert all(matrix.getType().endswith(kind) for matrix in matrices)


def test_firedrakes_own_options_work_inside_the_three_field_split():
    star = {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}
    inner = {"blocks": {"displacement": star, "pressure": "lu"}}
    Path("star.json").write_text(
        json.dumps({"extends": "schur_amg", "blocks": {"displacement+pressure": inner}})
    )
    mechanics = contracted("star.json")
    assert_same_solution(mechanics, by_the_direct_solver())
    assert mechanics.newton.unread_options() == []


def test_a_split_below_a_python_preconditioner_goes_by_the_fields_names():
    options = {
        "eliminate_stress": True,
        "preconditioning_form": True,
        "mat_type": "matfree",
        "ksp_type": "fgmres",
    }
    options |= {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
    options["assembled"] = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    for field in ("displacement", "pressure"):
        options["assembled"][f"fieldsplit_{field}"] = {"ksp_type": "preonly", "pc_type": "lu"}
    Path("nested.json").write_text(json.dumps(options))
    mechanics = contracted("nested.json")
    assert_same_solution(mechanics, by_the_direct_solver())
    assert mechanics.newton.unread_options() == []


@pytest.mark.parametrize("name", ["nest", "matrix_free"])
def test_oblique_sliding_is_exact_in_every_format(name):
    block = shapes.box([4, 2], 0.5)
    turned = block.with_points(block.points @ np.array([[0.8, 0.6], [-0.6, 0.8]]))
    model = MechanicsModel(boundaries=[Fixed("x0"), Slip("y0"), Pressure("y1", 1.0)], degree=1, density=0)
    solved = [Mechanics(turned, model, solver=solver) for solver in (EXAMPLES / f"{name}.json", "direct")]
    for mechanics in solved:
        mechanics.advance(1.0)
    assert_same_solution(*solved)


def test_the_problem_and_solver_are_firedrakes_and_take_the_steps():
    mechanics = contracted("condensed_amg")
    problem, solver = mechanics.problem, mechanics.solver
    assert isinstance(problem, fd.NonlinearVariationalProblem)
    assert isinstance(solver, fd.NonlinearVariationalSolver) and solver.snes is mechanics.newton.snes
    assert [space.name for space in problem.u.function_space()] == ["displacement", "pressure"]
    context = fd.PCBase.get_appctx
    with solver.context():
        given = context(solver.snes)
    assert given["material"] is mechanics.equations.material and len(given["fibres"]) == 2

    solution = problem.u.copy(deepcopy=True)
    with mechanics.as_last_solved():
        assert largest(world(), given["active_stiffness"].dat.data_ro.max()) > 1
        with fd.assemble(problem.F, bcs=problem.bcs).dat.vec_ro as residual:
            assert residual.norm() < 1e-6 * mechanics.newton.force_scale
        problem.u.assign(0.99 * solution)
        solver.solve()
    assert fd.errornorm(solution.sub(0), problem.u.sub(0)) < 1e-5 * fd.norm(solution.sub(0))


@pytest.mark.parametrize("solver", ["condensed_amg", "direct"])
def test_firedrake_assembles_the_matrices_that_the_solver_has(solver):
    mechanics = contracted(solver)
    problem, tangent = mechanics.problem, mechanics.tangent(as_solved=True)
    assert (problem.Jp is None) == (solver == "direct")
    vector, ours = tangent.matrix.createVecs()
    vector.array = np.cos(np.arange(vector.local_size))
    mechanics.system.project(vector.array)
    for form, matrix in ((problem.J, tangent.matrix), (problem.Jp, tangent.preconditioning)):
        if form is not None:
            with mechanics.as_last_solved():
                mechanics.system.update_preconditioning_form()
                theirs = fd.assemble(form, bcs=problem.bcs, mat_type="aij").petscmat @ vector
            matrix.mult(vector, ours)
            assert (ours - theirs).norm() < 1e-12 * theirs.norm()


def shortening(mechanics):
    return fd.split(mechanics.problem.u)[mechanics.system.fields.index("displacement")][0] * fd.dx


@pytest.mark.parametrize("solver", ["condensed_amg", "condensed_lu", "schur_amg"])
def test_one_transposed_solve_gives_the_derivative_by_a_material_constant(solver):
    def first_step(a):
        changes = {
            "mechanics.material.a": a,
            "mechanics.material.isochoric": False,
            "mechanics.tolerance": 1e-10,
        }
        simulation = firecardiac.build(STRIP, changes | {"mechanics.dt": 20}, solver=solver)
        simulation.advance(20)
        return simulation.mechanics

    mechanics = first_step(1.0)
    problem, equations = mechanics.problem, mechanics.equations
    adjoint = mechanics.solve_tangent(
        fd.assemble(fd.derivative(shortening(mechanics), problem.u)), transposed=True
    )
    a = fd.Function(fd.FunctionSpace(mechanics.domain.mesh, "DG", 0)).assign(1.0)
    residual = ufl.replace(ufl.replace(problem.F, equations.rest.definitions()), {equations.material.a: a})
    with mechanics.as_last_solved():
        slope = -fd.assemble(fd.derivative(fd.action(residual, adjoint), a, a.copy(deepcopy=True)))
    stiffer, softer = (fd.assemble(shortening(first_step(1 + change))) for change in (1e-3, -1e-3))
    assert slope == pytest.approx((stiffer - softer) / 2e-3, rel=1e-4)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("schwarz", [True, False])
def test_every_multigrid_cycle_solves_the_transposed_system(degree, schwarz):
    options = {
        f"fieldsplit_{field}_pc_gamg_{key}": schwarz
        for field in ("displacement", "pressure")
        for key in ("schwarz", "packed")
    }
    mechanics = contracted("condensed_amg", {"mechanics.degree": degree}, **options)
    load = fd.assemble(fd.derivative(shortening(mechanics), mechanics.problem.u))
    matrix = mechanics.tangent(as_solved=True).matrix
    with mechanics.solve_tangent(load, transposed=True).dat.vec_ro as solution, load.dat.vec_ro as given:
        residual = given.copy()
        mechanics.system.project(residual.array)
        matrix.multTransposeAdd(-solution, residual, residual)
        assert residual.norm() < 1e-8 * given.norm()


BROKEN = """
import ctypes
import firedrake as fd

class Raises(fd.AuxiliaryOperatorPC):
    def form(self, pc, test, trial):
        raise ZeroDivisionError("my own mistake")

class Crashes(fd.AuxiliaryOperatorPC):
    def form(self, pc, test, trial):
        ctypes.string_at(0)
"""


def broken_preset(name):
    Path("broken.py").write_text(BROKEN)
    pressure = {"pc_type": "python", "pc_python_type": f"broken.{name}"}
    Path(f"{name}.json").write_text(
        json.dumps({"extends": "condensed_amg", "blocks": {"pressure": pressure}})
    )
    return f"{name}.json"


def test_a_users_exception_is_shown_with_its_line():
    done = command("run", write_case(STRIP), "--solver", broken_preset("Raises"), status=2, new_process=True)
    assert "ZeroDivisionError: my own mistake" in done.stderr and 'broken.py", line 7' in done.stderr


def test_a_preset_that_crashes_is_one_row_of_a_comparison():
    presets = [broken_preset("Crashes"), broken_preset("Raises"), broken_preset("Missing"), "condensed_lu"]
    solvers = [word for preset in presets for word in ("--solver", preset)]
    done = command(
        "solvers",
        "compare",
        write_case(STRIP),
        *solvers,
        "--at",
        10,
        "--steps",
        1,
        "--json",
        new_process=True,
    )
    rows = json.loads(done.stdout)["rows"]
    assert [row["status"] for row in rows] == ["crashed", "refused", "refused", "converged"]
    assert (
        "SIGSEGV" in rows[0]["reason"]
        and "my own mistake" in rows[1]["reason"]
        and "Missing" in rows[2]["reason"]
    )


def test_on_two_ranks():
    assert python(__file__, ranks=2).stdout.count("agreed") == 2


if __name__ == "__main__":
    for each in NAMES:
        test_a_firedrake_preconditioner_gives_the_direct_solution(each)
    test_oblique_sliding_is_exact_in_every_format("nest")
    test_the_problem_and_solver_are_firedrakes_and_take_the_steps()
    test_firedrake_assembles_the_matrices_that_the_solver_has("condensed_amg")
    test_one_transposed_solve_gives_the_derivative_by_a_material_constant("condensed_amg")
    for each in (0, 1):
        test_every_multigrid_cycle_solves_the_transposed_system(each, True)
    print("agreed")
