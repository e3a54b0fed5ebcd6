"""A sparse approximation of the pressure Schur complement, S = C + B A⁻¹ Bᵀ.

C is the pressure-jump term, which is kept exactly. B A⁻¹ Bᵀ is replaced by a pressure mass matrix divided by
the tissue's resistance r to a change of volume. A plane pressure wave along a unit vector a is resisted by
the longitudinal modulus M(a) = a · ∂G[a ⊗ a] a, which has elastic, viscous and active parts. So

    r = (harmonic mean of M along the fibre, sheet and normal) / 2 + ρ ℓ² / Δt²,

where the last term is inertia, and ℓ is the wall thickness over π.
"""

from collections.abc import Callable, Mapping

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from firecardiac.core.symbolic import Expr
from firecardiac.firedrake_internals import assembler, owned_cell_nodes
from firecardiac.mechanics.equations import Equations
from firecardiac.mechanics.forms import deformation_gradient
from firecardiac.mesh.fields import CellMeans

# The lower bound on a modulus, as a fraction of the resting shear modulus.
_MIN_MODULUS = 0.1
# A pressure wave is resisted by M, but a free body dilates against M / d. This divisor lies between the two.
_FREE_SURFACES = 2.0


def _harmonic_modulus(equations: Equations, u: fd.Function) -> Expr:
    direction = fd.Function(u.function_space())
    change = expand_derivatives(ufl.derivative(equations.extra_stress(u), u, direction))
    least = _MIN_MODULUS * equations.rest.stiffness
    compliances = []
    for axis in equations.frame:
        stretched = ufl.replace(change, {ufl.grad(direction): ufl.outer(axis, axis)})
        compliances.append(1 / ufl.max_value(abs(ufl.dot(axis, stretched * axis)), least))
    return len(compliances) / sum(compliances) / _FREE_SURFACES


class Resistance:
    """The resistance r to a change of volume. `function` holds it in kPa, as of the last `update`."""

    def __init__(self, equations: Equations, u: fd.Function) -> None:
        self._equations = equations
        self._u = u
        self._means: CellMeans | None = None
        self.function = equations.rest.stiffness.copy(deepcopy=True)

    def update(self) -> None:
        """Recompute the resistance in each cell from the current displacement and coefficients."""
        equations = self._equations
        if self._means is None:
            length = fd.Constant(equations.domain.data.thickness / np.pi)
            inertia = equations.density * (length / equations.scheme.dt) ** 2
            compliance = 1 / (_harmonic_modulus(equations, self._u) + inertia)
            self._means = CellMeans(equations.domain, compliance, equations.quadrature_degree)
        self.function.dat.data_wo[owned_cell_nodes(self.function.function_space())[:, 0]] = 1 / self._means()


def preconditioning_terms(
    equations: Equations,
    resistance: Expr,
    state: Mapping[str, Expr],
    trial: Mapping[str, Expr],
    test: Mapping[str, Expr],
) -> ufl.Form:
    """Return the terms that the preconditioning form adds to the Jacobian.

        γ D(δu) D(v) − γ / (2 r + γ) δp D(v) + δp q / (r + γ),   with D(w) = cof F : ∇w and γ = 2 max(p, 0)

    They are designed for an upper triangular Schur factorisation. A pressure p lowers the stiffness against
    dilation by an amount of the order of p, which in systole leaves the displacement block nearly singular.
    The first term, the grad-div term of an augmented Lagrangian, compensates for this. The second
    approximates the corresponding row operation. The third approximates B A⁻¹ Bᵀ for the augmented A, with
    the resistance r. The factors of 2 were chosen empirically.
    """
    cofactor = ufl.cofac(deformation_gradient(state["displacement"]))
    gamma = equations.pressure_softening * ufl.max_value(state["pressure"], 0)
    dilation, test_dilation = (ufl.inner(cofactor, ufl.grad(each["displacement"])) for each in (trial, test))
    grad_div = gamma * dilation * test_dilation
    coupling = -gamma / (2 * resistance + gamma) * trial["pressure"] * test_dilation
    mass = trial["pressure"] * test["pressure"] / (resistance + gamma)
    return (grad_div + coupling + mass) * equations.dx


def pressure_schur_form(equations: Equations, u: fd.Function) -> tuple[ufl.Form, Callable[[], None]]:
    """Return the bilinear form that approximates S, and a function that updates it to the current `u`."""
    resistance = Resistance(equations, u)
    compliance = 1 / resistance.function
    if equations.bulk_modulus is not None:
        compliance += 1 / equations.bulk_modulus
    p = fd.TrialFunction(equations.spaces["pressure"])
    q = fd.TestFunction(equations.spaces["pressure"])
    return compliance * p * q * equations.dx + equations.jump(p, q), resistance.update


class PressureSchur:
    """The assembled approximation of the Schur complement, times the `weight` of the pressure equation."""

    def __init__(self, equations: Equations, u: fd.Function, weight: Expr) -> None:
        form, self._update = pressure_schur_form(equations, u)
        self._assembler = assembler(weight * form)
        self._matrix = self._assembler.allocate()

    def matrix(self) -> PETSc.Mat:
        """Assemble the approximation at the current displacement. Every call fills the same matrix."""
        self._update()
        self._assembler.assemble(tensor=self._matrix)
        return self._matrix.petscmat
