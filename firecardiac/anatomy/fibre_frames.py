"""The local fibre, sheet and normal directions as UFL vectors."""

import firedrake as fd
import numpy as np
import ufl

from firecardiac.core.symbolic import Expr
from firecardiac.mesh.domain import Domain, local_nodes
from firecardiac.mesh.fibres import Fibres, UniformFibres
from firecardiac.mesh.fields import node_positions

# (f0, s0) in 2D, (f0, s0, n0) in 3D.
Frame = tuple[Expr, ...]


def sampled_frame(domain: Domain, fibres: Fibres | None, quadrature_degree: int) -> Frame:
    """Return the fibre frame sampled at the points of a quadrature rule, where it is exactly orthonormal.

    With no `fibres`, the fibres run along x.
    """
    fibres = fibres or UniformFibres(np.eye(domain.dimension)[0].tolist())
    cell = domain.mesh.ufl_cell()
    if quadrature_degree <= 1:
        element = fd.FiniteElement("DG", cell, 0, quad_scheme=None)
    else:
        element = fd.FiniteElement("Quadrature", cell, quadrature_degree, quad_scheme="default")
    space = fd.VectorFunctionSpace(domain.mesh, element)
    fibre = fd.Function(space, name="fibre")
    sheet = fd.Function(space, name="sheet")

    by_cell = local_nodes(fibre)
    nodes = by_cell.ravel()
    cells = np.repeat(domain.cell_ids, by_cell.shape[1])
    fibre_values, sheet_values = fibres.directions(cells, node_positions(space)[nodes])
    fibre.dat.data_wo_with_halos[nodes] = fibre_values
    sheet.dat.data_wo_with_halos[nodes] = sheet_values
    if domain.dimension == 2:
        return fibre, sheet
    return fibre, sheet, ufl.cross(fibre, sheet)
