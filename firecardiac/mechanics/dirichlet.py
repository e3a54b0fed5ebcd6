"""Dirichlet conditions for fixed and free-slip boundaries.

The solver imposes the conditions exactly, for any orientation of the boundary, by a projection at each node.
With P the projection onto the unconstrained directions and s a scale for the diagonal,

    r ← P r + s (I − P) u,     J ← P J P + s (I − P).

Preconditioners that assemble forms need the conditions in Firedrake's terms too. A `DirichletBC` can
constrain only Cartesian components, so an oblique slip condition enters the Jacobian's form as a penalty. The
residual and each Newton step are still projected, so the penalty does not change the solution.
"""

from itertools import combinations_with_replacement

import firedrake as fd
import numpy as np
import ufl
from FIAT import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake.petsc import PETSc
from scipy import sparse

from firecardiac.core.symbolic import Expr
from firecardiac.firedrake_internals import Space, owned_node_count
from firecardiac.mechanics.boundary_conditions import Fixed, Slip
from firecardiac.mechanics.equations import Equations
from firecardiac.mesh.simplices import unit

# Slip surfaces that meet at less than about 25 degrees count as one.
_DISTINCT = 0.1

# The ratio of the penalty's stiffness to the tissue's.
_PENALTY = 1e5


def _unit_normals(equations: Equations, tag: int) -> np.ndarray:
    normals = equations.vertex_normals(tag)
    return unit(fd.Function(equations.spaces["displacement"]).interpolate(normals).dat.data_ro)


def constrained_directions(equations: Equations) -> tuple[np.ndarray, np.ndarray]:
    """Return the constrained nodes that this rank owns, and the projection I − P at each.

    The shapes are (nodes,) and (nodes, d, d).
    """
    space = equations.spaces["displacement"]
    dimension = equations.domain.dimension
    held = np.zeros((owned_node_count(space), dimension, dimension))
    for boundary in equations.model.boundaries:
        if not isinstance(boundary, Fixed | Slip):
            continue
        for tag in equations.domain.data.tags(boundary.on):
            nodes = space.boundary_nodes(tag)
            nodes = nodes[nodes < len(held)]
            if isinstance(boundary, Fixed):
                held[nodes] += np.eye(dimension)
            else:
                normals = _unit_normals(equations, tag)[nodes]
                held[nodes] += normals[:, :, None] * normals[:, None, :]
    nodes = np.flatnonzero(held.any(axis=(1, 2)))
    strengths, directions = np.linalg.eigh(held[nodes])
    projections = directions * (strengths > _DISTINCT)[:, None] @ directions.transpose(0, 2, 1)
    rounded = np.rint(projections)
    return nodes, np.where(np.abs(projections - rounded) < 1e-12, rounded, projections)


class Constraints:
    """The Dirichlet conditions as nodal projections, for vectors and matrices of the mixed system.

    A vector has `size` entries on this rank, and its displacements begin at `offset`.

    Attributes:
        is_oblique: Whether any constrained direction, on any rank, is not a coordinate axis.
    """

    def __init__(self, equations: Equations, offset: int, size: int) -> None:
        self._comm = equations.domain.comm
        dimension = equations.domain.dimension
        nodes, self._held = constrained_directions(equations)
        self._nodes = nodes
        self._entries = offset + dimension * nodes[:, None] + np.arange(dimension)
        count = dimension * owned_node_count(equations.spaces["displacement"])
        self._displacements = slice(offset, offset + count)
        self._size = size
        self._first = self._comm.exscan(size) or 0
        # If every constrained direction is an axis, zeroing rows and columns is equivalent and cheaper.
        self.is_oblique = bool(self._comm.allreduce(int((self._held != np.rint(self._held)).any())))
        self._projected: PETSc.Mat | None = None
        self._scale = 1.0
        if self.is_oblique:
            self._held_matrix = self._matrix(0.0, self._held)
            self._free_matrix = self._matrix(1.0, -self._held)

    def _matrix(self, diagonal: float, blocks: np.ndarray) -> PETSc.Mat:
        """Return diagonal × I, plus a block at each constrained node."""
        rows, columns = np.broadcast_arrays(self._entries[:, :, None], self._entries[:, None])
        # Built in one call, since a sparse sum would drop the zeros that reserve entries for I − P.
        every = np.arange(self._size if diagonal else 0)
        values = np.append(blocks, np.full(len(every), diagonal))
        places = (np.append(rows, every), np.append(columns, every))
        local = sparse.csr_array((values, places), (self._size, self._size))
        starts = local.indptr.astype(PETSc.IntType)
        indices = (local.indices + self._first).astype(PETSc.IntType)
        csr = (starts, indices, local.data)
        return PETSc.Mat().createAIJ([(self._size, None)] * 2, csr=csr, comm=self._comm)

    def held_at_nodes(self) -> np.ndarray:
        """Return the projection I − P onto the constrained directions, of shape (owned nodes, d, d)."""
        dimension = self._entries.shape[1]
        count = (self._displacements.stop - self._displacements.start) // dimension
        held = np.zeros((count, dimension, dimension))
        held[self._nodes] = self._held
        return held

    def _held_part(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self._held, values[self._entries])

    def project(self, values: np.ndarray) -> None:
        """Apply P in place, which removes the constrained components of the displacement."""
        values[self._entries] -= self._held_part(values)

    def apply_to_residual(self, residual: np.ndarray, state: np.ndarray) -> None:
        """Impose the conditions on a residual, in place: r ← P r + s (I − P) u."""
        self.project(residual)
        residual[self._entries] += self._scale * self._held_part(state)

    def apply_to_matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the constrained matrix P J P + s (I − P). Every call returns the same PETSc object."""
        if self._projected is None:
            diagonal = np.abs(matrix.getDiagonal().array_r[self._displacements])
            self._scale = max(self._comm.allreduce(diagonal.sum()) / self._comm.allreduce(len(diagonal)), 1.0)
        if not self.is_oblique:
            rows = self._entries[np.einsum("nii->ni", self._held) == 1] + self._first
            matrix.zeroRowsColumns(rows.astype(PETSc.IntType), self._scale)
            self._projected = matrix
        else:
            self._projected = matrix.ptap(self._free_matrix, result=self._projected)
            self._projected.axpy(self._scale, self._held_matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return self._projected


def _held_tags(equations: Equations) -> list[int]:
    held = [boundary for boundary in equations.model.boundaries if isinstance(boundary, Fixed | Slip)]
    return sorted({tag for boundary in held for tag in equations.domain.data.tags(boundary.on)})


def dirichlet_conditions(
    equations: Equations, constraints: Constraints, space: Space
) -> list[fd.DirichletBC]:
    """Return a DirichletBC for each displacement component that is zero on the whole of a boundary.

    `space` is the displacement subspace of the mixed space.
    """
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
    """Return a quadrature rule whose points are the Lagrange nodes of a facet."""
    facet = ufc_simplex(dimension - 1)
    vertices = np.array(facet.get_vertices())
    points = np.array([np.mean(some, axis=0) for some in combinations_with_replacement(vertices, degree)])
    rule = QuadratureRule(PointSet(points), np.full(len(points), facet.volume() / len(points)), ref_el=facet)
    rule.ufl_signature = f"nodal rule of degree {degree}"
    return rule


def slip_penalty(equations: Equations, constraints: Constraints, u: Expr, v: Expr) -> ufl.Form | int:
    """Return the penalty form for oblique slip conditions, or 0 if there are none.

    γ ∫ (H u) · v ds,   where H = I − P projects onto each node's constrained directions
    """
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
