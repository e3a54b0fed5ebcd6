"""The locations of variables on the mechanics mesh: in a function space, in cells, or at cell corners.

Each class implements `core.state.MeshPlace`, which stores, restores, outputs and probes a variable.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from firecardiac.core.distributed_arrays import DistributedArray, Sliceable
from firecardiac.core.state import Located
from firecardiac.firedrake_internals import Space
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import Fibres, UniformFibres
from firecardiac.mesh.fields import PointValues, at_lattice_points, set_from_lattice_points


def owned_fibres(domain: Domain, fibres: Fibres | None) -> np.ndarray:
    """Return the reference fibre direction at each owned cell's centroid. With no `fibres` it is x."""
    fibres = fibres or UniformFibres(np.eye(domain.dimension)[0].tolist())
    return fibres.directions(domain.owned_cells, domain.data.centroids[domain.owned_cells])[0]


class InSpace:
    """The location of a variable whose values are the owned coefficients of a Function.

    Only a continuous Function can be output as a field.
    """

    group = "mechanics"

    def __init__(self, domain: Domain, space: Space) -> None:
        self._domain = domain
        self._space = space

    def _function(self, values: np.ndarray) -> fd.Function:
        function = fd.Function(self._space)
        function.dat.data_wo[...] = values
        return function

    def stored(self, values: np.ndarray) -> DistributedArray:
        """Return the Function's values at the lattice points of every cell."""
        return self._domain.cell_routes.slab(at_lattice_points(self._domain, self._function(values)))

    def local(self, stored: Sliceable) -> np.ndarray:
        """Return this rank's coefficients, given the stored values at the lattice points."""
        function = fd.Function(self._space)
        set_from_lattice_points(self._domain, function, self._domain.cell_routes.read(stored))
        return function.dat.data_ro.copy()

    def field(self, values: np.ndarray) -> DistributedArray:
        """Return the Function's value at every vertex."""
        return self._domain.vertex_slab(self._function(values))

    def probe(self, points: Located) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that evaluates the variable at `points`, given its coefficients."""
        at_points = PointValues(self._domain, points)
        function = fd.Function(self._space)

        def evaluate(values: np.ndarray) -> np.ndarray:
            function.dat.data_wo[...] = values
            return at_points.of(function)

        return evaluate


class InCells:
    """The location of a variable that has a row of values for each owned cell."""

    group = "mechanics/cells"

    def __init__(self, domain: Domain) -> None:
        self._domain = domain

    def stored(self, values: np.ndarray) -> DistributedArray:
        """Return the values as a distributed array in global cell order."""
        return self._domain.cell_routes.slab(values)

    def local(self, stored: Sliceable) -> np.ndarray:
        """Return the owned cells' rows of a stored array."""
        return self._domain.cell_routes.read(stored)

    def field(self, values: np.ndarray) -> DistributedArray:
        """Return the values as an output field with a row for every cell."""
        return self._domain.cell_routes.slab(values)

    def probe(self, points: Located) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that gives the value in the cell that contains each point."""
        at_points = PointValues(self._domain, points)
        return lambda values: at_points.shared(values[at_points.cells])


class AtCellSites:
    """The location of a variable with one value in each owned cell, or one at each of the cell's corners.

    Corners are in Firedrake's order. Probes and output fields show the mean in each cell.
    """

    group = "mechanics/cells"

    def __init__(self, domain: Domain, sites: int) -> None:
        self._cells = InCells(domain)
        # Firedrake's vertex order depends on the partition, but the order of the vertex numbers does not.
        self._rising = domain.cell_vertices[: domain.owned_count, :sites].argsort(axis=1)

    def stored(self, values: np.ndarray) -> DistributedArray:
        """Return the values in global cell order, with each cell's corners in ascending vertex order."""
        return self._cells.stored(np.take_along_axis(values, self._rising, axis=1))

    def local(self, stored: Sliceable) -> np.ndarray:
        """Return the owned cells' rows of a stored array, in this partition's order of corners."""
        return np.take_along_axis(self._cells.local(stored), self._rising.argsort(axis=1), axis=1)

    def field(self, values: np.ndarray) -> DistributedArray:
        """Return the mean in each cell as an output field."""
        return self._cells.field(values.mean(axis=1))

    def probe(self, points: Located) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that gives the mean in the cell that contains each point."""
        in_cells = self._cells.probe(points)
        return lambda values: in_cells(values.mean(axis=1))
