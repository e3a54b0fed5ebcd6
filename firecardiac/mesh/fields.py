"""Conversions between Firedrake Functions and arrays: storage, point values, cell means and projections."""

from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl

from firecardiac.core.symbolic import Expr
from firecardiac.firedrake_internals import Space, assembler, basis_values, owned_cell_nodes
from firecardiac.mesh.domain import Domain, local_nodes
from firecardiac.mesh.lattice import lattice_weights
from firecardiac.mesh.simplices import number_rows


def basis_at(function: fd.Function, weights: np.ndarray) -> np.ndarray:
    """Tabulate a Function's basis at barycentric points, in an array of shape (points, nodes).

    The `weights` are the barycentric coordinates, in Firedrake's vertex order.
    """
    return basis_values(function.function_space(), weights)


def node_positions(space: Space) -> np.ndarray:
    """Return the coordinates in mm of a Lagrange or quadrature space's nodes, including the halo's."""
    mesh = space.mesh()
    element = space.ufl_element()
    scalar = element.sub_elements[0] if space.value_shape else element
    positions = fd.Function(fd.VectorFunctionSpace(mesh, scalar)).interpolate(fd.SpatialCoordinate(mesh))
    return positions.dat.data_ro_with_halos.copy()


def _cells_by_vertex_order(domain: Domain, function: fd.Function) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield groups of owned cells with the same vertex order, each with its basis at the lattice points."""
    degree = function.ufl_element().degree()
    lattice = lattice_weights(domain.dimension, max(degree, 1))
    points = lattice / lattice[0].sum()
    if degree == 0:
        points = points.mean(axis=0, keepdims=True)
    # The index that each corner would have if its cell's vertices were sorted.
    sorted_places = domain.cell_vertices[: domain.owned_count].argsort(axis=1).argsort(axis=1)
    groups = number_rows(sorted_places)
    for group in np.unique(groups):
        cells = np.flatnonzero(groups == group)
        yield cells, basis_at(function, points[:, sorted_places[cells[0]]])


def at_lattice_points(domain: Domain, function: fd.Function) -> np.ndarray:
    """Return a Function's values at each owned cell's lattice points, of shape (owned cells, points, ...).

    The lattice is laid on the cell's vertices in ascending order. So, unlike the Function's own coefficients,
    these values do not depend on the partition.
    """
    nodal = function.dat.data_ro_with_halos[local_nodes(function)[: domain.owned_count]]
    for cells, basis in _cells_by_vertex_order(domain, function):
        nodal[cells] = np.einsum("pn,cn...->cp...", basis, nodal[cells])
    return nodal


def set_from_lattice_points(domain: Domain, function: fd.Function, values: np.ndarray) -> None:
    """Set a Function from the values that `at_lattice_points` returns.

    No communication is needed, because the rank that owns a node also owns a cell that contains it.
    """
    target = function.dat.data_wo
    nodes = local_nodes(function)
    for cells, basis in _cells_by_vertex_order(domain, function):
        nodal = np.einsum("np,cp...->cn...", np.linalg.inv(basis), values[cells])
        is_owned = nodes[cells] < len(target)
        target[nodes[cells][is_owned]] = nodal[is_owned]


def stored_form(domain: Domain, function: fd.Function) -> np.ndarray | None:
    """Return a Function's lattice point values in every cell of `domain.data`, or None except on rank 0."""
    return domain.by_cell(at_lattice_points(domain, function))


def restore(domain: Domain, function: fd.Function, stored: np.ndarray) -> None:
    """Set a Function from its `stored_form`, on any number of ranks. Each rank passes the whole array."""
    set_from_lattice_points(domain, function, stored[domain.owned_cells])


class PointValues:
    """An evaluator of Functions at fixed points.

    Each point is given as a cell of `domain.data` and its barycentric coordinates in that cell.

    Attributes:
        cells: The local index of the containing cell, for each point that this rank owns.
    """

    def __init__(self, domain: Domain, located: Sequence[tuple[int, np.ndarray]]) -> None:
        self._comm = domain.comm
        self._count = len(located)
        # The extra entry serves the index -1, which marks a cell outside this rank's local mesh.
        local = np.full(len(domain.data.cells) + 1, -1)
        local[domain.owned_cells] = np.arange(domain.owned_count)
        cells = np.array([cell for cell, _ in located], dtype=int)
        self._mine = np.flatnonzero(local[cells] >= 0)
        self.cells = local[cells[self._mine]]

        # The weights follow the MeshData's vertex order, and the basis follows Firedrake's.
        same = domain.cell_vertices[self.cells, :, None] == domain.data.cells[cells[self._mine], None, :]
        weights = np.array([weights for _, weights in located]).reshape(-1, domain.dimension + 1)
        self._weights = np.einsum("pij,pj->pi", same, weights[self._mine])
        self._bases: dict[ufl.AbstractFiniteElement, np.ndarray] = {}

    def of(self, function: fd.Function) -> np.ndarray:
        """Return the Function's values at all the points, of shape (points, ...). Collective."""
        nodal = function.dat.data_ro_with_halos[local_nodes(function)[self.cells]]
        if not len(nodal):
            return self.shared(np.zeros((0, *nodal.shape[2:])))
        element = function.ufl_element()
        if element not in self._bases:
            self._bases[element] = basis_at(function, self._weights)
        return self.shared(np.einsum("pn,pn...->p...", self._bases[element], nodal))

    def transposed(self, function: fd.Function, at_points: np.ndarray) -> np.ndarray:
        """Apply the transpose of `of`, for a Function that it has had. The result includes the halo."""
        nodal = np.zeros_like(function.dat.data_ro_with_halos)
        if len(self.cells):
            shares = np.einsum("pn,p...->pn...", self._bases[function.ufl_element()], at_points[self._mine])
            np.add.at(nodal, local_nodes(function)[self.cells], shares)
        return nodal

    def shared(self, mine: np.ndarray) -> np.ndarray:
        """Return the values at all the points, given this rank's values in its `cells`. Collective."""
        values = np.zeros((self._count, *mine.shape[1:]))
        values[self._mine] = mine
        return self._comm.allreduce(values)


class CellMeans:
    """The mean (1/|K|) ∫ e dx of a UFL expression e over each owned cell K, compiled once.

    `degree` is the degree of the quadrature rule. The means are the entries `nodes` of the assembled `form`.
    """

    def __init__(self, domain: Domain, expression: Expr, degree: int) -> None:
        mesh = domain.mesh
        if expression.ufl_shape:
            space = fd.TensorFunctionSpace(mesh, "DG", 0, shape=expression.ufl_shape)
        else:
            space = fd.FunctionSpace(mesh, "DG", 0)
        self.form = fd.inner(expression, fd.TestFunction(space)) / fd.CellVolume(mesh) * fd.dx(degree=degree)
        self._assembler = assembler(self.form)
        self._result = fd.Cofunction(space.dual())
        self.nodes = owned_cell_nodes(space)[:, 0]

    def __call__(self) -> np.ndarray:
        """Return the means, of shape (owned cells, ...), for the current values of the coefficients."""
        self._assembler.assemble(tensor=self._result)
        return self._result.dat.data_ro[self.nodes]


class CellProjection:
    """The L2 projection of an expression onto a discontinuous space whose basis is orthogonal under `dx`.

    The mass matrix is then diagonal, so the coefficient of φ is ∫ e φ dx / ∫ φ dx, with nothing to solve. The
    numerators are the assembled `form`, and the denominators are `diagonal`.
    """

    def __init__(self, expression: Expr, space: Space, dx: ufl.Measure) -> None:
        test = fd.TestFunction(space)
        ones = fd.Function(space)
        ones.dat.data_wo[...] = 1.0
        self._moments = fd.assemble(fd.inner(ones, test) * dx)
        self.diagonal = self._moments.dat.data_ro.copy()
        self._nodes = owned_cell_nodes(space)
        self.form = fd.inner(expression, test) * dx
        self._assembler = assembler(self.form)

    def __call__(self) -> np.ndarray:
        """Return the projection's coefficients at the owned nodes."""
        return self._assembler.assemble(tensor=self._moments).dat.data_ro / self.diagonal

    def squared_norms(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the squared L2 norm over each owned cell of the function with these coefficients."""
        squares = (self.diagonal * coefficients**2)[self._nodes]
        return squares.sum(axis=tuple(range(1, squares.ndim)))
