"""The adjoint of a beat: Taylor tests, and central differences of whole runs."""

import json
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import ROOT, STRIP, command, python, run, small_heart, write_case
from scipy.optimize import minimize
from test_firedrake_solver import STRIP as CROSSBRIDGES

import firecardiac
from firecardiac import Control, InputError, ReducedFunctional
from firecardiac.case.loading import value_at

pytestmark = pytest.mark.slow

EXACT = {"mechanics.tolerance": 1e-11}
EARLY = "(z + 71) / 3 - 60"
KINDS = {
    "material": [
        "mechanics.material.a",
        "mechanics.material.bf",
        "mechanics.viscosity.delta",
        "mechanics.density",
    ],
    "contraction": ["mechanics.active.kws", "mechanics.active.kappa_nn", "region.0.mechanics.active.Tref"],
    "contractility in each cell": [Control("mechanics.active.Tref", "cells")],
    "stiffness in each segment": [Control("mechanics.material.af", "segments")],
    "support": ["mechanics.boundary.0.stiffness", "mechanics.boundary.1.stiffness"],
    "circulation": ["circulation.0.R_sa", "circulation.0.blood_volume", "circulation.0.atrial_onset"],
    "activation times": [Control("calcium.activation_time", "cells")],
}


def measured(results):
    """Every kind of result, at every step."""
    history = results.history
    pumping = [history["volume:lv"] / 1e5, history["pressure:rv"], history["sa_pressure:lv+rv"] / 10]
    motion = [history["radial_stretch:8"], history["rotation:apex"] / 10, results.points[:, 0, 2] / 10]
    return np.stack([*pumping, *motion])


def taylor_orders(functional, direction, steps=(4e-3, 2e-3, 1e-3)):
    value, gradient = functional.value_and_gradient(functional.initial)
    remainders = [
        functional(functional.initial + step * direction) - value - step * gradient @ direction
        for step in steps
    ]
    return np.log2(np.abs(np.divide(remainders[:-1], remainders[1:]))).tolist()


def a_direction(functional):
    return np.maximum(np.abs(functional.initial), 1e-3) * np.random.default_rng(0).uniform(
        0.5, 1.5, len(functional.initial)
    )


def orders_in_the_closed_loop():
    """The misfit is to data that are 0.1% from the first run's."""
    data = []

    def misfit(results):
        found = measured(results)
        data[:] = data or [1.001 * found.value]
        return np.sum((found - data[0]) ** 2)

    controls = [own for kind in KINDS.values() for own in kind]
    case = small_heart(time__end=120, mechanics__dt=10, mesh__spacing=20, calcium__activation_time=EARLY)
    functional = ReducedFunctional(case, misfit, controls, EXACT, points=[[26, 0, 0]])
    value, gradient = functional.value_and_gradient(functional.initial)
    sizes = [len(own.initial) for own in functional._model.controls]
    kinds = np.repeat([name for name, kind in KINDS.items() for _ in kind], sizes)
    orders, shares = {}, []
    for name in KINDS:
        direction = a_direction(functional) * (kinds == name)
        slope = gradient @ direction
        large, small = (
            functional(functional.initial + h * direction) - value - h * slope for h in (4e-5, 1e-5)
        )
        orders[name] = np.log(abs(large / small)) / np.log(4)
        shares.append(abs(small / (1e-5 * slope)))
    return {"orders": orders, "remainder over first-order term": max(shares), "gradient": gradient.tolist()}


on_one_rank = cache(orders_in_the_closed_loop)


def test_taylor_remainders_are_of_second_order_for_each_kind_of_parameter():
    assert on_one_rank()["orders"] == pytest.approx(dict.fromkeys(KINDS, 2), abs=0.2)
    # Or a wrong gradient could hide behind the curvature.
    assert on_one_rank()["remainder over first-order term"] < 0.05


def test_two_ranks_give_the_same_orders_and_the_same_gradient():
    expected = np.array(on_one_rank()["gradient"])
    found = json.loads(python(__file__, ranks=2).stdout.splitlines()[-1])
    assert found["orders"] == pytest.approx(dict.fromkeys(KINDS, 2), abs=0.2)
    assert found["gradient"] == pytest.approx(expected, rel=1e-4, abs=1e-14)


def test_the_command_agrees_with_central_differences_of_runs_through_a_settling_beat():
    """With the demo's own tolerance."""
    case = small_heart(time__end=1400, circulation__0__settling_beats=1, mesh__spacing=20)
    outputs = ["heart.lv.ejection_fraction", "heart.lv.longitudinal_strain", "circulation.lv.peak_pressure"]
    keys = {"mechanics.active.Tref": 80, "circulation.0.R_sa": 0.092}
    options = [word for name in outputs for word in ("--of", name)] + [
        word for key in keys for word in ("--wrt", key)
    ]
    found = json.loads(command("gradient", write_case(case), *options, "--json").stdout)
    for index, (key, value) in enumerate(keys.items()):
        above, below = (
            run(case, f"{index}{sign}", mechanics__tolerance=1e-8, **{key: value * (1 + sign * 2e-3)}).summary
            for sign in (1, -1)
        )
        for name in outputs:
            assert found["values"][name] == pytest.approx(value_at(above, name), rel=0.01)
            difference = (value_at(above, name) - value_at(below, name)) / (4e-3 * value)
            assert found["gradients"][name][key] == pytest.approx(difference, rel=0.01), (name, key)


PROBED = {"probe": [{"name": "tip", "point": [6, 1]}], "calcium.transient": "min(0.1 + 0.05 * t, 2)"}
TIP = "probes.tip.displacement.0"
PHENOMENOLOGICAL = {"mechanics.active": {}, "mechanics.degree": 0}
VARIANTS = {
    "block multigrid": (
        {"mechanics.solver": "condensed_amg"},
        ["mechanics.active.Tref", "mechanics.material.a"],
    ),
    "three fields": ({"mechanics.solver": "schur_amg"}, ["mechanics.active.Tref"]),
    "generalised-α": (
        {"mechanics.scheme": "generalised_alpha", "mechanics.degree": 0},
        ["mechanics.density", "mechanics.active.Tref"],
    ),
    "shortening": (
        PHENOMENOLOGICAL | {"mechanics.activation": "strain"},
        ["mechanics.active.K1", "mechanics.active.K2"],
    ),
    "diffusing tension": (
        PHENOMENOLOGICAL | {"mechanics.activation": "stress", "mechanics.active": {"alpha3": -0.2}},
        ["mechanics.active.alpha2", "mechanics.active.alpha3"],
    ),
    "a load, by differences of the equations": ({}, ["mechanics.boundary.3.value"]),
    "unloading": (
        {"mechanics.unloading.pressure": {"y1": 0.3}},
        ["mechanics.material.a", "mechanics.active.Tref"],
    ),
    "inverse unloading": (
        {"mechanics.unloading": {"pressure": {"y1": 0.3}, "method": "inverse"}},
        ["mechanics.boundary.2.stiffness"],
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_other_laws_schemes_and_solvers_are_of_second_order(name):
    changes, keys = VARIANTS[name]
    functional = ReducedFunctional(CROSSBRIDGES, TIP, keys, PROBED | EXACT | changes)
    assert taylor_orders(functional, a_direction(functional), (2e-2, 1e-2, 5e-3)) == pytest.approx(
        [2, 2], abs=0.2
    )


def test_steps_that_were_cut_are_differentiated_as_they_were_taken():
    limited = {"mechanics.options": {"snes_max_it": 3, "reuse": False}, "mechanics.dt": 20, "time.end": 40}
    functional = ReducedFunctional(CROSSBRIDGES, TIP, ["mechanics.active.Tref"], PROBED | EXACT | limited)
    assert taylor_orders(functional, functional.initial) == pytest.approx([2, 2], abs=0.2)
    assert len(functional._traced.substep_lengths) > 2


def test_a_users_laws_are_differentiated_without_their_help():
    """Its contraction law has only `rates`, for SciPy's adaptive integrator."""
    case = firecardiac.load_case(CROSSBRIDGES, PROBED | EXACT).to_dict()
    case["mechanics"]["active"] = {"model": "two_state"}
    name = write_case(case)
    plugin = ("--plugin", ROOT / "tests" / "plugins" / "two_state.py")
    found = json.loads(
        command("gradient", name, "--of", TIP, "--wrt", "calcium.activation_time", "--json", *plugin).stdout
    )
    values = []
    for sign in (1, -1):
        command("run", name, "-o", f"out{sign}", "--set", f"calcium.activation_time={sign * 0.01}", *plugin)
        values.append(value_at(firecardiac.Results(f"out{sign}").summary, TIP))
    assert found["gradients"][TIP]["calcium.activation_time"] == pytest.approx(
        (values[0] - values[1]) / 0.02, rel=0.01
    )


def test_scipy_tao_and_pyadjoint_each_find_a_known_tension():
    def with_an_integral(simulation):
        simulation.add_output("shift", simulation.mechanics.displacement[0] * fd.dx)

    def functional(objective):
        return ReducedFunctional(
            CROSSBRIDGES, objective, ["mechanics.active.Tref"], PROBED, prepare=with_an_integral
        )

    target = functional(lambda results: results.history["shift"][-1])([90])
    J = functional(lambda results: 1e3 * (results.history["shift"][-1] / target - 1) ** 2)
    assert minimize(J.value_and_gradient, J.initial, jac=True, tol=1e-4).x == pytest.approx([90], rel=1e-3)

    tao = PETSc.TAO().create(PETSc.COMM_SELF)
    tension = PETSc.Vec().createWithArray(J.initial.copy(), comm=PETSc.COMM_SELF)
    tao.setType("bqnls")
    tao.setVariableBounds(0 * tension + 50, 0 * tension + 150)
    tao.setObjectiveGradient(J.for_tao, tension.duplicate())
    tao.setTolerances(gatol=1e-4)
    tao.solve(tension)
    assert tension.array == pytest.approx([90], rel=1e-3)

    import pyadjoint

    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        root = pyadjoint.AdjFloat(10.0)
        taped = pyadjoint.ReducedFunctional(2 * J.annotated(root * root), pyadjoint.Control(root))
        pyadjoint.pause_annotation()
        assert taped(11.0) == pytest.approx(2 * J([121]))
        assert taped.derivative() == pytest.approx(44 * J.gradient([121])[0])


@pytest.mark.parametrize(
    ("of", "wrt", "words"),
    [
        ("heart.lv.ejection_fractoin", "mechanics.active.Tref", "Did you mean 'ejection_fraction'"),
        ("heart.lv.ejection_time", "mechanics.active.Tref", "whole time steps"),
        ("heart.lv", "mechanics.active.Tref", "holds several numbers"),
        ("wall_seconds", "mechanics.active.Tref", "not an output that can be differentiated"),
        ("J.max", "mechanics.active.Trf", "Did you mean 'Tref'"),
        ("J.max", "mesh.spacing", "mesh.spacing: the adjoint of a beat does not cover this key"),
        ("J.max", "circulation.0.period", "but not the period"),
        ("J.max", "mechanics.active.kappa_sn", "left out of the equations while it is zero"),
    ],
)
def test_what_has_no_derivative_is_refused_before_any_step(of, wrt, words):
    done = command("gradient", write_case(small_heart()), "--of", of, "--wrt", wrt, status=2)
    assert words in done.stderr and "Forward" not in done.stderr


def test_mechano_electric_feedback_is_refused_by_name():
    with pytest.raises(
        InputError, match="electrophysiology.model: the adjoint does not cover the monodomain"
    ):
        firecardiac.gradient(STRIP, "J.max", "mechanics.material.a")
    with pytest.raises(InputError, match="electrophysiology.eikonal.feedback"):
        firecardiac.gradient(STRIP, "J.max", "mechanics.material.a", {"electrophysiology.model": "eikonal"})


def test_an_eikonal_wavefront_without_feedback_can_drive_the_beat():
    changes = {"electrophysiology.model": "eikonal", "electrophysiology.eikonal.feedback": False}
    functional = ReducedFunctional(
        STRIP, "probes.far.displacement.0", ["mechanics.active.K1"], changes | EXACT
    )
    assert taylor_orders(functional, functional.initial) == pytest.approx([2, 2], abs=0.2)


if __name__ == "__main__":
    PETSc.Sys.Print(json.dumps(orders_in_the_closed_loop()))
