"""An approximation of the pressure's Schur complement, C + B A⁻¹ Bᵀ.

C is the jump term, which is kept whole. B A⁻¹ Bᵀ becomes a mass matrix divided by the resistance that the
tissue offers to a change of volume: its tangent stiffness, elastic and viscous, plus ρ ℓ² / Δt² for inertia,
with ℓ the wall's thickness over π.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firecardiac.geometry.fields import CellMeans
from firecardiac.mechanics.equations import Equations


def pressure_schur_form(equations: Equations, u: Any) -> tuple[Any, Callable[[], None]]:
    """The form, and a function that brings its coefficients up to date with u."""
    domain, dimension = equations.domain, equations.domain.dimension
    dilation = fd.Function(u.function_space()).interpolate(fd.SpatialCoordinate(domain.mesh))
    stiffness = abs(ufl.derivative(ufl.tr(equations.extra_stress(u)), u, dilation)) / dimension
    inertia = equations.density * (fd.Constant(domain.data.thickness / np.pi) / equations.scheme.dt) ** 2
    means = CellMeans(domain, stiffness + inertia, equations.quadrature_degree)
    resistance = fd.Function(fd.FunctionSpace(domain.mesh, "DG", 0))

    def update() -> None:
        resistance.dat.data_wo[resistance.cell_node_map().values[:, 0]] = means()

    p, q = fd.TrialFunction(equations.spaces["pressure"]), fd.TestFunction(equations.spaces["pressure"])
    compliance = 1 / resistance + (0 if equations.bulk_modulus is None else 1 / equations.bulk_modulus)
    return compliance * p * q * equations.dx + equations.jump(p, q), update
