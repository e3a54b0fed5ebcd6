"""Newton's method where it overshoots, and the choice of solver where multigrid is slow."""

import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import command, write_case

import firecardiac
from firecardiac.core.parallel import world
from firecardiac.errors import SolverError
from firecardiac.solvers import auto
from firecardiac.solvers.newton.jacobian import Refresh, Reuse
from firecardiac.solvers.newton.solver import Newton
from firecardiac.solvers.presets import load_preset

pytestmark = pytest.mark.slow

PLAIN = load_preset({"ksp_type": "preonly", "pc_type": "jacobi"})
INFLATION = {
    "mesh": {"shape": "ellipsoid", "spacing": 3},
    "time": {"end": 1},
    "output": {"plots": False},
    "mechanics": {
        "degree": 1,
        "density": 0,
        "viscosity": False,
        "activation": "none",
        "material": {"a": 1.0, "b": 7, "af": 2, "bf": 8, "as": 0, "afs": 0, "isochoric": True},
        "boundary": [{"on": "base", "type": "fixed"}, {"on": "endo", "type": "pressure", "value": 1.0}],
    },
}


class OneEquation:
    """A system that is no Firedrake problem, as programs may give to Newton."""

    comm, fields, size = world(), ("displacement",), 1

    def __init__(self, function, slope):
        self.function, self.slope = function, slope
        self.matrix = PETSc.Mat().createAIJ((1, 1), csr=([0, 1], [0], [1.0]))

    def vector(self):
        return PETSc.Vec().createMPI(1)

    def read(self):
        return np.zeros(1)

    def residual(self, state, result):
        with np.errstate(over="ignore"):
            result[:] = self.function(state)

    def jacobian(self, state):
        self.matrix[0, 0] = self.slope(state[0])
        self.matrix.assemble()
        return self.matrix


def newton_for(function, slope):
    return Newton(OneEquation(function, slope), PLAIN, tolerance=1e-10, floor=1e-14)


def test_an_overshoot_on_an_exponential_is_shortened():
    # A full step lands on 19, from where Newton's method would take 16 iterations to come down.
    solution, iterations = newton_for(lambda x: np.exp(x) - 20, np.exp).solve(np.zeros(1), None, None)
    assert solution == pytest.approx(np.log(20)) and iterations <= 8


def test_a_hopeless_step_ends_the_solve_at_once():
    newton = newton_for(lambda x: np.exp(x) - 1000, np.exp)
    with pytest.raises(SolverError, match="DIVERGED_LINE_SEARCH"):
        newton.solve(np.zeros(1), None, None)
    assert newton.counts["newton_iterations"] <= 1
    assert newton.solve(np.array([6.0]), None, None)[0] == pytest.approx(np.log(1000))


def test_a_cycle_is_noticed_long_before_the_limit_on_iterations():
    # From 0, Newton's method goes to 1 and back for ever.
    newton = newton_for(lambda x: x**3 - 2 * x + 2, lambda x: 3 * x**2 - 2)
    with pytest.raises(SolverError, match="DIVERGED_DTOL"):
        newton.solve(np.zeros(1), None, None)
    assert newton.counts["newton_iterations"] <= 7


def test_an_isochoric_wall_inflates_with_multigrid_and_no_residual_explodes():
    volumes = {}
    for solver in ("condensed_lu", "condensed_amg"):
        done = command(
            "run", write_case(INFLATION), "--solver", solver, "-o", solver, "--petsc", "snes_monitor"
        )
        norms = [float(line.split()[-1]) for line in done.stdout.splitlines() if "SNES Function norm" in line]
        assert max(norms) < 100 * norms[0]
        volumes[solver] = firecardiac.Results(solver).summary["cavity_volume"]["endo"]
    assert volumes["condensed_amg"] == pytest.approx(volumes["condensed_lu"], rel=1e-5)
    assert volumes["condensed_amg"]["final"] > 1.3 * volumes["condensed_amg"]["initial"]


def test_auto_changes_to_a_factorisation_when_multigrid_is_slow(monkeypatch):
    monkeypatch.setattr(auto, "DIRECT_LIMIT_3D", 0)
    usual = firecardiac.build(INFLATION, {"time.end": 2})
    usual.advance(2)
    assert usual.mechanics.preset.name == "condensed_amg"
    monkeypatch.setattr(auto, "SLOW_MULTIGRID", 1)
    results = firecardiac.run(INFLATION, "out", {"time.end": 2}, quiet=True)
    assert "auto changed to condensed_lu" in (results.path / "run.log").read_text()
    assert results.summary["mechanics"]["solver"] == "condensed_lu"
    assert results.history["J_max"][-1] == pytest.approx(usual.mechanics.cells.J.max(), rel=1e-4)


def test_only_a_free_choice_of_a_size_that_can_be_factored_falls_back():
    def offered(source, unknowns):
        fallback = auto.Fallback(source, auto.chosen_preset(source, unknowns, 3, 1, True), unknowns)
        return fallback.after_attempt(10, 400, 5.0)

    assert offered("auto", 100_000).name == "condensed_lu"
    assert offered("auto", 300_000) is offered("condensed_amg", 100_000) is None
    assert offered({"extends": "auto", "fieldsplit_pressure_pc_type": "jacobi"}, 100_000) is None


@pytest.mark.parametrize("method", ["inverse", "iteration"])
def test_unloading_obeys_the_cases_solver(method):
    changes = {"mechanics.degree": 0, "mechanics.unloading": {"pressure": 1.0, "method": method}}
    with pytest.raises(SolverError, match="DIVERGED_LINEAR_SOLVE"):
        firecardiac.build(INFLATION, changes, solver="gmres_ilu", petsc={"ksp_max_it": 1})


@pytest.mark.parametrize("dt, expected", [(None, Refresh.BOTH), (1.0, Refresh.JACOBIAN)])
def test_a_rise_of_the_residual_renews_the_preconditioner_in_a_static_problem_alone(dt, expected):
    reuse = Reuse(enabled=True)
    reuse.begin(dt)
    assert reuse.decide(0, 1.0, 0) is Refresh.NOTHING
    assert reuse.decide(1, 2.0, 1) is expected
