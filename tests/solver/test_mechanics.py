from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import pytest
import ufl
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from firecardiac import SolverError
from firecardiac.case.schema.formula import Formula
from firecardiac.mechanics.boundary_conditions import Fixed, Pressure, Slip, Spring, Traction
from firecardiac.mechanics.diagnostics.measures import CavityVolume
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mesh.fibres import UniformFibres
from firecardiac.meshing import shapes
from firecardiac.models.contraction.activation import ActiveStrain, ActiveStress
from firecardiac.models.materials.kelvin_voigt import KelvinVoigt
from firecardiac.verification import land

SQUARE = shapes.box([1, 1], 0.5)
ROLLERS = [Slip("x0"), Slip("y0")]


@dataclass
class NeoHookean:
    """A user's own material: an energy and nothing more."""

    def energy(self, F, frame):
        return 10 / 2 * ufl.inner(F, F)


def static(boundaries, mesh=SQUARE, fibres=None, solver="auto", **model):
    model = {"material": NeoHookean(), "density": 0.0} | model
    return Mechanics(
        mesh, MechanicsModel(boundaries=boundaries, **model), fibres=fibres, solver=solver, tolerance=1e-9
    )


def stretch(mechanics):
    return mechanics.cells.F[:, 0, 0]


def tension(length):
    """The Cauchy stress that holds the neo-Hookean square at a stretch."""
    return 10 * (length**2 - length**-2)


@pytest.mark.parametrize(
    ("load", "balance"),
    [
        ([Traction("x1", [5.0, 0.0])], lambda s: 5 * s),
        ([Pressure("x1", -5.0)], lambda s: 5),
        ([Traction("x1", [Formula("2 * t * x"), 0.0])], lambda s: 4 * s),
    ],
)
@pytest.mark.parametrize("degree", [0, 1])
def test_uniaxial_tension_has_its_closed_form(load, balance, degree):
    mechanics = static(ROLLERS + load, degree=degree)
    mechanics.advance(2.0)
    expected = brentq(lambda s: tension(s) - balance(s), 1, 3)
    assert stretch(mechanics) == pytest.approx(expected)
    assert mechanics.cells.stress[:, 0, 0] == pytest.approx(tension(expected))


@pytest.mark.parametrize("element", ["taylor_hood", "p2_p1dc"])
@pytest.mark.slow
def test_the_displacement_pressure_pairs_have_the_same_closed_form(element):
    mechanics = static([*ROLLERS, Pressure("x1", -5.0)], element=element)
    mechanics.advance(1.0)
    assert stretch(mechanics) == pytest.approx(brentq(lambda s: tension(s) - 5, 1, 3), rel=1e-5)
    assert mechanics.pressure.function_space().dim() == {"taylor_hood": 9, "p2_p1dc": 24}[element]


def test_a_spring_that_varies_in_space_holds_the_load_in_a_confined_block():
    # The block cannot deform, so it moves as one until the springs carry the load.
    walls = [Slip(["y0", "y1"]), Spring("x0", Formula("100 + x")), Traction("x1", [3.0, 0.0])]
    mechanics = static(walls)
    mechanics.advance(1.0)
    assert mechanics.displacement.dat.data_ro[:, 0] == pytest.approx(0.03)


def test_the_papers_spring_pulls_through_the_cofactor():
    # On x1, u = (s − 1, (1/s − 1) y). A traction cancels the part along y, so the stretch is uniform.
    s = 1.3
    pull = [tension(s) / s + 20 * (s - 1) / s, Formula(f"20 * {s} * (1 / {s} - 1) * y")]
    mechanics = static([*ROLLERS, Spring("x1", 20.0), Traction("x1", pull)])
    mechanics.advance(1.0)
    assert np.allclose(mechanics.cells.F, np.diag([s, 1 / s]))


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.slow
def test_sliding_works_at_any_angle(solver):
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    turned = shapes.mapped(SQUARE, lambda points: points @ turn.T)
    mechanics = static([*ROLLERS, Pressure("x1", -5.0)], turned, solver=solver)
    mechanics.advance(1.0)
    length = brentq(lambda s: tension(s) - 5, 1, 3)
    assert np.allclose(mechanics.cells.F, turn @ np.diag([length, 1 / length]) @ turn.T)


def quarter_ring(spacing):
    def bend(p):
        return (1 + p[:, :1]) * np.stack([np.cos(p[:, 1] * np.pi / 2), np.sin(p[:, 1] * np.pi / 2)], axis=1)

    return shapes.mapped(shapes.box([1, 1], spacing), bend)


@pytest.mark.parametrize(("degree", "tolerance"), [(0, 0.01), (1, 0.002)])
@pytest.mark.slow
def test_an_inflated_tube_has_its_closed_form(degree, tolerance):
    inner = 1.3
    pressure = quad(lambda R: tension(np.sqrt(R**2 + inner**2 - 1) / R) * R / (R**2 + inner**2 - 1), 1, 2)[0]
    mechanics = static([Slip(["y0", "y1"]), Pressure("x0", pressure)], quarter_ring(1 / 16), degree=degree)
    mechanics.advance(1.0)
    # The surface is closed by its chord, which leaves a circular segment.
    segment = CavityVolume(mechanics.domain, mechanics.displacement, "x0")()
    assert np.sqrt(segment / (np.pi / 4 - 0.5)) == pytest.approx(inner, rel=tolerance)


@pytest.mark.slow
def test_a_body_slides_along_a_curved_wall():
    pushed = [Slip(["x0", "x1"]), Spring("y0", 10.0), Pressure("y1", 0.1)]
    mechanics = static(pushed, quarter_ring(1 / 16), degree=1)
    mechanics.advance(1.0)
    points, u = mechanics.domain.data.points, mechanics.domain.by_vertex(mechanics.displacement)
    rim = np.isclose(np.linalg.norm(points, axis=1), 2) & (points > 0.01).all(axis=1)
    assert np.abs((u * points).sum(axis=1)[rim]).max() < 1e-9
    assert np.linalg.norm(u[rim], axis=1).min() > 0.008


def test_a_free_body_falls_as_backward_euler_says():
    mechanics = static([], density=2.0, body_force=[0.0, -0.1])
    for time in range(1, 6):
        mechanics.advance(float(time))
    assert mechanics.displacement.dat.data_ro[:, 1] == pytest.approx(-0.05 * 15)


def creep(dt, delta=226.0, beta=10.0):
    mechanics = static([*ROLLERS, Pressure("x1", -5.0)], viscosity=KelvinVoigt(delta, beta))
    for time in np.arange(dt, 20 + dt / 2, dt):
        mechanics.advance(time)
    return stretch(mechanics).mean()


@pytest.mark.parametrize(("delta", "beta"), [(226.0, 10.0), (100.0, 300.0)])
def test_creep_converges_at_first_order_to_its_differential_equation(delta, beta):
    def rate(t, s):
        def imbalance(r):
            return (
                tension(s[0])
                + delta * np.exp(beta * 2 * r * (s[0] - s[0] ** -3)) * 2 * r * (s[0] + s[0] ** -3)
                - 5
            )

        return [brentq(imbalance, 0, 0.1, xtol=1e-15)]

    exact = solve_ivp(rate, (0, 20), [1.0], rtol=1e-10, atol=1e-12).y[0, -1]
    coarse, fine = (abs(creep(dt, delta, beta) - exact) for dt in (0.5, 0.25))
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.1)


def test_free_tissue_takes_the_shape_of_its_active_strain():
    rollers = [Slip(["x0", "y0", "z0"])]
    mechanics = static(
        rollers, shapes.box([1, 1, 1], 1), UniformFibres([0, 1, 0], [0, 0, 1]), activation=ActiveStrain(4.0)
    )
    mechanics.level.target = mechanics.level.start - 0.04
    mechanics.advance(1.0)
    assert np.allclose(mechanics.cells.F, np.diag([0.84, 0.96, 1 / (0.96 * 0.84)]))


def test_active_stress_shortens_until_the_passive_stress_balances_it():
    mechanics = static(ROLLERS, activation=ActiveStress())
    mechanics.level.target = mechanics.level.start + 6.0
    mechanics.advance(1.0)
    assert stretch(mechanics) == pytest.approx(brentq(lambda s: tension(s) + 6 * s, 0.5, 1))


@pytest.mark.slow
def test_land_problem_1():
    assert land.beam_tip(3) == pytest.approx(4.17, abs=0.03)


def test_a_hard_step_is_retried_in_parts_and_an_impossible_one_leaves_the_state_whole():
    bent = [Fixed("x0"), Traction("x1", [0.0, Formula("where(t < 1.5, 4, 1e30)")])]
    mechanics = static(bent, shapes.box([5, 1], 0.5), solver={"extends": "direct", "snes_max_it": 4})
    mechanics.advance(1.0)
    assert mechanics.retries > 0
    before = mechanics.displacement.dat.data_ro.copy()
    with pytest.raises(SolverError, match="t = 1 ms.*DIVERGED"):
        mechanics.advance(2.0)
    assert np.array_equal(mechanics.displacement.dat.data_ro, before)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.slow
def test_the_tangent_of_a_firedrake_mesh_has_the_expected_blocks(degree):
    mechanics = static([Fixed(1), Traction(2, [1.0, 0.5])], fd.UnitSquareMesh(2, 2), degree=degree)
    mechanics.advance(1.0)
    tangent = mechanics.tangent()
    mass = tangent.block("stress", "stress")[:, :]
    assert mass.shape == (8 * 3 * (1, 3)[degree],) * 2
    assert np.allclose(mass, np.diag(mass.diagonal()), atol=1e-14)
    assert tangent.block("pressure", "stress").norm() == tangent.block("displacement", "pressure").norm() == 0
    jumps = tangent.block("pressure", "pressure")[:, :]
    assert np.allclose(jumps.sum(axis=1), 0) and np.linalg.eigvalsh(jumps)[-1] > 0


def test_the_jump_term_keeps_the_total_volume_and_zeta_sets_the_spread_of_J():
    model = MechanicsModel(NeoHookean(), boundaries=[Fixed("x0"), Traction("x1", [0.0, 1.0])], density=0.0)
    spreads = []
    for zeta in (0.001, 0.1):
        mechanics = Mechanics(shapes.box([1, 1], 0.25), replace(model, zeta=zeta), tolerance=1e-9)
        mechanics.advance(1.0)
        assert mechanics.cells.J.mean() == pytest.approx(1)
        spreads.append(np.ptp(mechanics.cells.J))
    assert spreads[0] < spreads[1] / 2
