"""The convergence table of Propp et al., by the paper's own method. demos/convergence.py plots it.

That method solves a steady, monolithic problem with a simplified ionic model and, for l = 1, a P2 potential.
It shares some weak forms with the production solver, and verifies no other part of it. The module
`convergence` verifies the production solver.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from firecardiac.core.symbolic import Expr
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.mechanics import forms
from firecardiac.mechanics.tension_diffusion import tension_diffusion
from firecardiac.models.contraction.activation import ActiveStress
from firecardiac.models.contraction.propp import TensionLaw
from firecardiac.models.materials.holzapfel_ogden import HolzapfelOgden
from firecardiac.models.materials.law import stress_from_energy
from firecardiac.solvers.presets import load_preset

FIELDS = ("stress", "u", "p", "v", "r", "Ta")
PAPER_ZETA = 0.025
# The number of unknowns on each of the paper's meshes, for each degree l.
PAPER_UNKNOWNS = {0: (77, 253, 917, 3493, 13637, 53893), 1: (221, 789, 2981, 11589, 45701, 181509)}

# The paper gives no constants for this test, and at its strains those of the main table give stresses near
# 1e7 kPa. These keep the passive stress as small as the manufactured pressure, so that it does not swamp
# that field's error.
MATERIAL = HolzapfelOgden(*map(fd.Constant, [0.1, 1.0] * 4))


@dataclass(frozen=True)
class Level:
    """One row of the convergence table.

    Attributes:
        unknowns: The number of unknowns.
        h: The longest edge of the mesh.
        errors: The absolute error in each of FIELDS: in L² for the stress and p, and in H¹ for the rest.
    """

    unknowns: int
    h: float
    errors: dict[str, float]


def _exact(mesh: fd.MeshGeometry, frame: Sequence[Expr]) -> dict[str, Expr]:
    x, y = ufl.pi * fd.SpatialCoordinate(mesh)
    u = 0.1 * ufl.as_vector([ufl.sin(x) * ufl.cos(y), ufl.cos(x) * ufl.sin(y)])
    p = 0.1 * ufl.sin(x) * ufl.sin(y)
    tension = 1 + 0.1 * ufl.cos(x) * ufl.sin(y)
    # Written out afresh, with the passive part taken from the energy, so that it checks the forms.
    F = ufl.Identity(2) + ufl.grad(u)
    fibre = F * frame[0]
    active = tension * ufl.outer(fibre, fibre) / ufl.sqrt(ufl.dot(fibre, fibre))
    stress = stress_from_energy(MATERIAL, F, frame) + active - p * ufl.det(F) * ufl.Identity(2)
    v = 1 + 0.1 * ufl.cos(x) * ufl.cos(y)
    r = 0.1 * ufl.cos(x) * ufl.sin(y) * ufl.sin(x)
    return {"stress": stress, "u": u, "p": p, "v": v, "r": r, "Ta": tension}


def _reaction_diffusion(values: dict[str, Expr], tests: dict[str, Expr], frame: Sequence[Expr]) -> Expr:
    """Return the integrand of the equations for v, r and Ta.

    Each keeps the mass term of a unit time step, without which the equation for r is ill-posed.
    """
    v = values["v"]
    r = values["r"]
    tension = values["Ta"]
    F = forms.deformation_gradient(values["u"])
    D = Conductivity().form(v, F, values["stress"], frame[0])
    return (
        (v + (v - 1) * v * r) * tests["v"]
        + ufl.dot(D * ufl.grad(v), ufl.grad(tests["v"]))
        + (r - (v - r**2)) * tests["r"]
        + (tension - (r - tension)) * tests["Ta"]
        + tension_diffusion(tension, tests["Ta"], TensionLaw().diffusivity)
    )


def manufactured(degree: int, divisions: int) -> Level:
    """Solve all six fields at once by Newton's method, and measure their errors.

    `degree` is l, and the unit square has `divisions` cells along each side.
    """
    mesh = fd.UnitSquareMesh(divisions, divisions)
    frame = (ufl.as_vector([0, 1]), ufl.as_vector([-1, 0]))
    stresses = fd.TensorFunctionSpace(mesh, "DG", degree, symmetry=True)
    nodal = fd.FunctionSpace(mesh, "CG", degree + 1)
    displacements = fd.VectorFunctionSpace(mesh, "CG", degree + 1)
    pressures = fd.FunctionSpace(mesh, "DG", degree)
    space = stresses * displacements * pressures * nodal * nodal * nodal

    # The exact fields are both the first guess and the boundary values.
    solution = fd.Function(space)
    exact = _exact(mesh, frame)
    computed = dict(zip(FIELDS, solution.subfunctions))
    for name in FIELDS:
        computed[name].interpolate(exact[name])
    held = [
        fd.DirichletBC(space.sub(FIELDS.index(name)), computed[name].copy(True), "on_boundary")
        for name in ("u", "v", "Ta")
    ]

    w = dict(zip(FIELDS, fd.split(solution)))
    tests = dict(zip(FIELDS, fd.TestFunctions(space)))
    F = forms.deformation_gradient(w["u"])
    exact_F = forms.deformation_gradient(exact["u"])
    dx = fd.dx(degree=degree + 1)
    fine = fd.dx(degree=2 * degree + 6)
    # With Dirichlet conditions on all of u, the total volume is fixed and p is defined up to a constant. So
    # the target volume is shifted to match, and a tiny penalty sets the mean of p.
    shift = fd.Constant(fd.assemble((ufl.det(F) - ufl.det(exact_F)) * dx))
    mean_pressure = fd.Constant(fd.assemble(exact["p"] * fine))
    extra = ActiveStress().stress(MATERIAL, F, frame, w["Ta"])
    mechanics = (
        forms.constitutive_term(w["stress"], extra, w["p"], F, tests["stress"])
        + forms.internal_work(w["stress"], F, tests["u"])
        + forms.volume_term(F, tests["p"], ufl.det(exact_F) + shift)
        + 1e-7 * (w["p"] - mean_pressure) * tests["p"]
    )
    exact_piola = exact["stress"] * ufl.inv(exact_F).T
    sources = ufl.inner(exact_piola, ufl.grad(tests["u"])) + _reaction_diffusion(exact, tests, frame)
    residual = (
        mechanics * dx
        + forms.pressure_jump(mesh, PAPER_ZETA, w["p"], tests["p"], degree)
        + _reaction_diffusion(w, tests, frame) * fd.dx(degree=2 * degree + 2)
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
        error = computed[name] - exact[name]
        square = ufl.inner(error, error)
        if name not in ("stress", "p"):
            square += ufl.inner(ufl.grad(error), ufl.grad(error))
        errors[name] = float(np.sqrt(fd.assemble(square * fine)))
    return Level(space.dim(), np.sqrt(2) / divisions, errors)


def refinement_study(degree: int, meshes: int = 6) -> list[Level]:
    """Return the table's rows for l = `degree`, on `meshes` squares with 2, 4, 8, ... cells per side."""
    return [manufactured(degree, 2**level) for level in range(1, meshes + 1)]


def last_orders(levels: list[Level]) -> dict[str, float]:
    """Return each field's observed order between the two finest meshes: log₂ of the ratio of their errors."""
    return {name: float(np.log2(levels[-2].errors[name] / levels[-1].errors[name])) for name in FIELDS}
