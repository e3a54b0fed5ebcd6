"""Move values between Firedrake Functions and plain arrays."""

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
    """Shape (points, nodes): the basis at barycentric points, given in Firedrake's vertex order."""
    return basis_values(function.function_space(), weights)


def node_positions(space: Space) -> np.ndarray:
    """Shape (nodes, dimension), in mm: where a Lagrange or quadrature space's nodes are, halo included."""
    mesh = space.mesh()
    element = space.ufl_element()
    scalar = element.sub_elements[0] if space.value_shape else element
    positions = fd.Function(fd.VectorFunctionSpace(mesh, scalar)).interpolate(fd.SpatialCoordinate(mesh))
    return positions.dat.data_ro_with_halos.copy()


def _cells_by_vertex_order(domain: Domain, function: fd.Function) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of owned cells whose vertices Firedrake orders alike, each with its basis at stored points."""
    degree = function.ufl_element().degree()
    lattice = lattice_weights(domain.dimension, max(degree, 1))
    points = lattice / lattice[0].sum()
    if degree == 0:
        points = points.mean(axis=0, keepdims=True)
    # Where each corner would stand if its cell's vertices were sorted.
    sorted_places = domain.cell_vertices[: domain.owned_count].argsort(axis=1).argsort(axis=1)
    groups = number_rows(sorted_places)
    for group in np.unique(groups):
        cells = np.flatnonzero(groups == group)
        yield cells, basis_at(function, points[:, sorted_places[cells[0]]])


def at_lattice_points(domain: Domain, function: fd.Function) -> np.ndarray:
    """Shape (owned cells, points, ...): values at each cell's lattice points, with its vertices rising.

    Unlike the Function's own data, these do not depend on the partition.
    """
    nodal = function.dat.data_ro_with_halos[local_nodes(function)[: domain.owned_count]]
    for cells, basis in _cells_by_vertex_order(domain, function):
        nodal[cells] = np.einsum("pn,cn...->cp...", basis, nodal[cells])
    return nodal


def set_from_lattice_points(domain: Domain, function: fd.Function, values: np.ndarray) -> None:
    """Undo `at_lattice_points`. The rank that owns a node also owns a cell that has it."""
    target = function.dat.data_wo
    nodes = local_nodes(function)
    for cells, basis in _cells_by_vertex_order(domain, function):
        nodal = np.einsum("np,cp...->cn...", np.linalg.inv(basis), values[cells])
        is_owned = nodes[cells] < len(target)
        target[nodes[cells][is_owned]] = nodal[is_owned]


def stored_form(domain: Domain, function: fd.Function) -> np.ndarray | None:
    """`at_lattice_points` for every cell of the domain's `data`. Ranks other than 0 get None."""
    return domain.by_cell(at_lattice_points(domain, function))


def restore(domain: Domain, function: fd.Function, stored: np.ndarray) -> None:
    """Set a Function from its `stored_form`, on any number of ranks. Each rank passes the whole array."""
    set_from_lattice_points(domain, function, stored[domain.owned_cells])


class PointValues:
    """Evaluates Functions at fixed points, each given as a cell and weights on that cell's vertices.

    `cells` holds the local number of the cell of each point that this rank owns.
    """

    def __init__(self, domain: Domain, located: Sequence[tuple[int, np.ndarray]]) -> None:
        self._comm = domain.comm
        self._count = len(located)
        # The last is for the cell -1, which stands for one outside this rank's piece.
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
        """Shape (points, ...): the Function's values, on every rank."""
        nodal = function.dat.data_ro_with_halos[local_nodes(function)[self.cells]]
        if not len(nodal):
            return self.shared(np.zeros((0, *nodal.shape[2:])))
        element = function.ufl_element()
        if element not in self._bases:
            self._bases[element] = basis_at(function, self._weights)
        return self.shared(np.einsum("pn,pn...->p...", self._bases[element], nodal))

    def shared(self, mine: np.ndarray) -> np.ndarray:
        """Values at all the points, from each rank's values in its own `cells`."""
        values = np.zeros((self._count, *mine.shape[1:]))
        values[self._mine] = mine
        return self._comm.allreduce(values)


class CellMeans:
    """The mean (1/|K|) ∫ e dx of a UFL expression e over each owned cell K, compiled once.

    `degree` is that of the quadrature rule.
    """

    def __init__(self, domain: Domain, expression: Expr, degree: int) -> None:
        mesh = domain.mesh
        if expression.ufl_shape:
            space = fd.TensorFunctionSpace(mesh, "DG", 0, shape=expression.ufl_shape)
        else:
            space = fd.FunctionSpace(mesh, "DG", 0)
        form = fd.inner(expression, fd.TestFunction(space)) / fd.CellVolume(mesh) * fd.dx(degree=degree)
        self._assembler = assembler(form)
        self._result = fd.Cofunction(space.dual())
        self._nodes = owned_cell_nodes(space)[:, 0]

    def __call__(self) -> np.ndarray:
        """Shape (owned cells, ...): the means, for the present values of the expression's Functions."""
        self._assembler.assemble(tensor=self._result)
        return self._result.dat.data_ro[self._nodes]


class CellProjection:
    """The L2 projection of an expression onto a discontinuous space whose basis is orthogonal under `dx`.

    The mass matrix is then diagonal, so the coefficient of φ is ∫ e φ dx / ∫ φ dx, with nothing to solve.
    """

    def __init__(self, expression: Expr, space: Space, dx: ufl.Measure) -> None:
        test = fd.TestFunction(space)
        ones = fd.Function(space)
        ones.dat.data_wo[...] = 1.0
        self._moments = fd.assemble(fd.inner(ones, test) * dx)
        self._diagonal = self._moments.dat.data_ro.copy()
        self._nodes = owned_cell_nodes(space)
        self._assembler = assembler(fd.inner(expression, test) * dx)

    def __call__(self) -> np.ndarray:
        """The projection's coefficients at the owned nodes."""
        return self._assembler.assemble(tensor=self._moments).dat.data_ro / self._diagonal

    def squared_norms(self, coefficients: np.ndarray) -> np.ndarray:
        """Over each owned cell, the integral of the square of the function with these coefficients."""
        squares = (self._diagonal * coefficients**2)[self._nodes]
        return squares.sum(axis=tuple(range(1, squares.ndim)))
