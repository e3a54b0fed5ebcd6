"""Orders of convergence in space, by a manufactured solution of the coupled problem, and in time."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.geometry.shapes import box
from firecardiac.mechanics import forms
from firecardiac.mechanics.activation import ActiveStress
from firecardiac.mechanics.boundaries import Pressure, Slip
from firecardiac.mechanics.excitation import TensionLaw, tension_diffusion
from firecardiac.mechanics.materials import HolzapfelOgden, stress_from_energy
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mechanics.viscosity import KelvinVoigt
from firecardiac.solvers.presets import load_preset
from firecardiac.verification.checks import Check
from firecardiac.verification.waves import plane_wave_speed

FIELDS = ("stress", "u", "p", "v", "r", "Ta")
PAPER_UNKNOWNS = {0: (77, 253, 917, 3493, 13637, 53893), 1: (221, 789, 2981, 11589, 45701, 181509)}

# The paper gives no constants for this test, and at its strains those of the main table give stresses near
# 1e7 kPa.
# These keep the passive stress as small as the manufactured pressure, so that it does not swamp that field's
# error.
MATERIAL = HolzapfelOgden(*map(fd.Constant, [0.1, 1.0] * 4))


@dataclass(frozen=True)
class Level:
    unknowns: int
    h: float
    errors: dict[str, float]


def _exact(mesh: Any, frame: Any) -> dict[str, Any]:
    x, y = ufl.pi * fd.SpatialCoordinate(mesh)
    sin, cos = ufl.sin, ufl.cos
    u = 0.1 * ufl.as_vector([sin(x) * cos(y), cos(x) * sin(y)])
    p, tension = 0.1 * sin(x) * sin(y), 1 + 0.1 * cos(x) * sin(y)
    # Written out afresh, with the passive part taken from the energy, so that it checks the forms.
    F = ufl.Identity(2) + ufl.grad(u)
    fibre = F * frame[0]
    active = tension * ufl.outer(fibre, fibre) / ufl.sqrt(ufl.dot(fibre, fibre))
    stress = stress_from_energy(MATERIAL, F, frame) + active - p * ufl.det(F) * ufl.Identity(2)
    return dict(
        zip(FIELDS, (stress, u, p, 1 + 0.1 * cos(x) * cos(y), 0.1 * cos(x) * sin(y) * sin(x), tension))
    )


def _chemistry(values: dict[str, Any], tests: dict[str, Any], frame: Any) -> Any:
    """The equations of v, r and Ta.

    Each keeps the mass term of a unit time step, without which r is ill-posed.
    """
    v, r, tension = values["v"], values["r"], values["Ta"]
    D = Conductivity().form(v, forms.deformation_gradient(values["u"]), values["stress"], frame[0])
    return (
        (v + (v - 1) * v * r) * tests["v"]
        + ufl.dot(D * ufl.grad(v), ufl.grad(tests["v"]))
        + (r - (v - r**2)) * tests["r"]
        + (tension - (r - tension)) * tests["Ta"]
        + tension_diffusion(tension, tests["Ta"], TensionLaw().diffusivity)
    )


def manufactured(degree: int, divisions: int) -> Level:
    """Solve all six fields at once by Newton's method, and measure their errors."""
    mesh, frame = fd.UnitSquareMesh(divisions, divisions), (ufl.as_vector([0, 1]), ufl.as_vector([-1, 0]))
    stresses = fd.TensorFunctionSpace(mesh, "DG", degree, symmetry=True)
    nodal = fd.FunctionSpace(mesh, "CG", degree + 1)
    space = (
        stresses
        * fd.VectorFunctionSpace(mesh, "CG", degree + 1)
        * fd.FunctionSpace(mesh, "DG", degree)
        * nodal
        * nodal
        * nodal
    )
    solution, exact = fd.Function(space), _exact(mesh, frame)
    computed = dict(zip(FIELDS, solution.subfunctions))
    for name in FIELDS:
        computed[name].interpolate(exact[name])
    held = [
        fd.DirichletBC(space.sub(FIELDS.index(name)), computed[name].copy(True), "on_boundary")
        for name in ("u", "v", "Ta")
    ]

    w, tests = dict(zip(FIELDS, fd.split(solution))), dict(zip(FIELDS, fd.TestFunctions(space)))
    F, exact_F = forms.deformation_gradient(w["u"]), forms.deformation_gradient(exact["u"])
    dx, fine = fd.dx(degree=degree + 1), fd.dx(degree=2 * degree + 6)
    # With u held all round, the total volume is already set and p is free by a constant. So the volume target
    # is shifted to fit, and a vanishing term sets the mean of p.
    shift = fd.Constant(fd.assemble((ufl.det(F) - ufl.det(exact_F)) * dx))
    mean_pressure = fd.Constant(fd.assemble(exact["p"] * fine))
    extra = ActiveStress().stress(MATERIAL, F, frame, w["Ta"])
    mechanics = (
        forms.constitutive_term(w["stress"], extra, w["p"], F, tests["stress"])
        + forms.internal_work(w["stress"], F, tests["u"])
        + forms.volume_term(F, tests["p"], ufl.det(exact_F) + shift)
        + 1e-7 * (w["p"] - mean_pressure) * tests["p"]
    )
    sources = ufl.inner(exact["stress"] * ufl.inv(exact_F).T, ufl.grad(tests["u"])) + _chemistry(
        exact, tests, frame
    )
    residual = (
        mechanics * dx
        + forms.pressure_jump(mesh, MechanicsModel.zeta, w["p"], tests["p"], degree)
        + _chemistry(w, tests, frame) * fd.dx(degree=2 * degree + 2)
    )
    options = load_preset("lu").petsc_options() | {"snes_linesearch_type": "basic", "snes_rtol": 1e-10}
    fd.solve(
        residual - sources * fine == 0,
        solution,
        bcs=held,
        J=fd.derivative(residual, solution),
        solver_parameters=options,
    )

    errors = {}
    for name in FIELDS:
        gap = computed[name] - exact[name]
        square = ufl.inner(gap, gap) + (
            0 if name in ("stress", "p") else ufl.inner(ufl.grad(gap), ufl.grad(gap))
        )
        errors[name] = float(np.sqrt(fd.assemble(square * fine)))
    return Level(space.dim(), np.sqrt(2) / divisions, errors)


def refinement_study(degree: int, meshes: int = 6) -> list[Level]:
    return [manufactured(degree, 2**level) for level in range(1, meshes + 1)]


def last_orders(levels: list[Level]) -> dict[str, float]:
    return {name: float(np.log2(levels[-2].errors[name] / levels[-1].errors[name])) for name in FIELDS}


def creep_error(dt: float, delta: float = 226.0, beta: float = 10.0, **changes: Any) -> float:
    """A viscous square under a growing pull, against SciPy's solution of the equation for its stretch."""
    material = HolzapfelOgden(10.0, 1.0, 0.0, 1.0, 0.0, 1.0, 0.0, 1.0)

    def pull(t: float, points: Any = None) -> float:
        return 5 * np.sin(t / 15) ** 2

    def rate(t: float, state: np.ndarray) -> list[float]:
        s = state[0]
        elastic = 10 * np.exp(s**2 + s**-2 - 2) * (s**2 - s**-2)

        def imbalance(r: float) -> float:
            return elastic + delta * np.exp(beta * 2 * r * (s - s**-3)) * 2 * r * (s + s**-3) - pull(t)

        return [brentq(imbalance, -0.01, 0.1, xtol=1e-15)]

    boundaries: Any = [Slip(["x0", "y0"]), Pressure("x1", lambda t, points: -pull(t))]
    model = MechanicsModel(
        material, viscosity=KelvinVoigt(delta, beta), boundaries=boundaries, density=0.0, **changes
    )
    mechanics = Mechanics(box([1, 1], 0.5), model, tolerance=1e-9)
    for step in range(1, round(20 / dt) + 1):
        mechanics.advance(step * dt)
    exact = solve_ivp(rate, (0, 20), [1.0], rtol=1e-11, atol=1e-13).y[0, -1]
    return float(abs(mechanics.domain.by_vertex(mechanics.displacement)[:, 0].max() + 1 - exact))


def time_orders() -> list[Check]:
    speeds = [plane_wave_speed(Conductivity(), spacing=0.1, dt=dt, length=20.0) for dt in (0.02, 0.01, 0.005)]
    return [
        Check("order in time, mechanics", np.log2(creep_error(0.5) / creep_error(0.25)), 1, 0.15),
        Check(
            "order in time, wave speed", np.log2((speeds[0] - speeds[1]) / (speeds[1] - speeds[2])), 1, 0.15
        ),
    ]


def convergence() -> list[Check]:
    checks = []
    for degree, unknowns in PAPER_UNKNOWNS.items():
        levels = refinement_study(degree)
        checks += [
            Check(f"l = {degree}, unknowns at h = {level.h:.4f}", level.unknowns, n, 0)
            for level, n in zip(levels, unknowns)
        ]
        checks += [
            Check(f"l = {degree}, order of {name}", order, degree + 1, 0.15)
            for name, order in last_orders(levels).items()
        ]
    return checks + time_orders()
