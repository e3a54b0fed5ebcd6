"""Fixed and sliding boundaries as Firedrake states them, for preconditioners that assemble forms.

The solver imposes them by the projections of `constraints`, which are exact at any angle. A `DirichletBC` can
hold only Cartesian components, so an oblique slip condition enters the Jacobian's form as a penalty. The
residual and each Newton step are still projected, so the penalty does not change the solution.
"""

from itertools import combinations_with_replacement

import firedrake as fd
import numpy as np
import ufl
from FIAT import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule

from firecardiac.firedrake_internals import Space
from firecardiac.mechanics.boundaries import Fixed, Slip
from firecardiac.mechanics.constraints import Constraints
from firecardiac.mechanics.equations import Equations
from firecardiac.symbolic import Expr

# The penalty's stiffness over the tissue's.
_PENALTY = 1e5


def _held_tags(equations: Equations) -> list[int]:
    held = [boundary for boundary in equations.model.boundaries if isinstance(boundary, Fixed | Slip)]
    return sorted({tag for boundary in held for tag in equations.domain.data.tags(boundary.on)})


def dirichlet_conditions(
    equations: Equations, constraints: Constraints, space: Space
) -> list[fd.DirichletBC]:
    """On the displacement `space` of a mixed one: each component that is zero on the whole of a boundary."""
    domain = equations.domain
    is_held = np.einsum("nii->ni", constraints.held_at_nodes()) == 1
    conditions = []
    for tag in _held_tags(equations):
        nodes = equations.spaces["displacement"].boundary_nodes(tag)
        free_nodes = domain.comm.allreduce((~is_held[nodes[nodes < len(is_held)]]).sum(axis=0))
        axes = np.flatnonzero(free_nodes == 0).tolist()
        parts = [space] if len(axes) == domain.dimension else [space.sub(axis) for axis in axes]
        conditions += [fd.DirichletBC(part, 0, tag) for part in parts]
    return conditions


def _nodal_rule(dimension: int, degree: int) -> QuadratureRule:
    """A rule whose points are the Lagrange nodes of a facet."""
    facet = ufc_simplex(dimension - 1)
    vertices = np.array(facet.get_vertices())
    points = np.array([np.mean(some, axis=0) for some in combinations_with_replacement(vertices, degree)])
    rule = QuadratureRule(PointSet(points), np.full(len(points), facet.volume() / len(points)), ref_el=facet)
    rule.ufl_signature = f"nodal rule of degree {degree}"
    return rule


def slip_penalty(equations: Equations, constraints: Constraints, u: Expr, v: Expr) -> ufl.Form | int:
    """γ ∫ (H u) · v ds, where H projects onto each node's held directions. 0 unless some are oblique."""
    if not constraints.is_oblique:
        return 0
    domain = equations.domain
    degree = equations.model.degree + 1
    held = fd.Function(fd.TensorFunctionSpace(domain.mesh, "CG", degree))
    held.dat.data_wo[...] = constraints.held_at_nodes()
    cell_size = (domain.data.volume / domain.data.cell_count) ** (1 / domain.dimension)
    penalty = fd.Constant(_PENALTY * equations.rest.mean_stiffness / cell_size)
    ds = fd.ds(tuple(_held_tags(equations)), scheme=_nodal_rule(domain.dimension, degree))
    return penalty * ufl.dot(held * u, v) * ds
