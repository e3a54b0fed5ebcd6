"""The local fibre, sheet and normal directions as UFL vectors."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firecardiac.geometry.domain import Domain, local_nodes
from firecardiac.geometry.fibres import Fibres, UniformFibres
from firecardiac.geometry.fields import node_positions

# (f0, s0) in 2D, (f0, s0, n0) in 3D.
Frame = tuple[Any, ...]


def sampled_frame(domain: Domain, fibres: Fibres | None, quadrature_degree: int) -> Frame:
    """The frame at the points of a quadrature rule, where it is exactly orthonormal. None means along x."""
    fibres = fibres or UniformFibres(np.eye(domain.dimension)[0].tolist())
    family, degree = ("DG", 0) if quadrature_degree <= 1 else ("Quadrature", quadrature_degree)
    element = fd.FiniteElement(
        family, domain.mesh.ufl_cell(), degree, quad_scheme="default" if degree else None
    )
    space = fd.VectorFunctionSpace(domain.mesh, element)
    fibre, sheet = fd.Function(space, name="fibre"), fd.Function(space, name="sheet")
    nodes = local_nodes(fibre)
    cells = np.repeat(domain.cell_ids, nodes.shape[1])
    for function, values in zip(
        (fibre, sheet), fibres.directions(cells, node_positions(space)[nodes.ravel()])
    ):
        function.dat.data_wo_with_halos[nodes.ravel()] = values
    return (fibre, sheet) if domain.dimension == 2 else (fibre, sheet, ufl.cross(fibre, sheet))
