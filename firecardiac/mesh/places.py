"""Where variables live on the mechanics mesh: in a function space, in the cells, or at cells' corners."""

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
    """The undeformed fibre direction at the centre of each owned cell. None means along x."""
    fibres = fibres or UniformFibres(np.eye(domain.dimension)[0].tolist())
    return fibres.directions(domain.owned_cells, domain.data.centroids[domain.owned_cells])[0]


class InSpace:
    """Values are the owned coefficients of a Function. Only a continuous one can be drawn."""

    group = "mechanics"

    def __init__(self, domain: Domain, space: Space) -> None:
        self._domain = domain
        self._space = space

    def _function(self, values: np.ndarray) -> fd.Function:
        function = fd.Function(self._space)
        function.dat.data_wo[...] = values
        return function

    def stored(self, values: np.ndarray) -> DistributedArray:
        """The Function at the lattice points of every cell."""
        return self._domain.cell_routes.slab(at_lattice_points(self._domain, self._function(values)))

    def local(self, stored: Sliceable) -> np.ndarray:
        """The coefficients that take those values."""
        function = fd.Function(self._space)
        set_from_lattice_points(self._domain, function, self._domain.cell_routes.read(stored))
        return function.dat.data_ro.copy()

    def field(self, values: np.ndarray) -> DistributedArray:
        """The Function at every vertex."""
        return self._domain.vertex_slab(self._function(values))

    def probe(self, points: Located) -> Callable[[np.ndarray], np.ndarray]:
        """Evaluates the Function."""
        at_points = PointValues(self._domain, points)
        function = fd.Function(self._space)

        def evaluate(values: np.ndarray) -> np.ndarray:
            function.dat.data_wo[...] = values
            return at_points.of(function)

        return evaluate


class InCells:
    """Values have a row for each owned cell."""

    group = "mechanics/cells"

    def __init__(self, domain: Domain) -> None:
        self._domain = domain

    def stored(self, values: np.ndarray) -> DistributedArray:
        """A row for every cell."""
        return self._domain.cell_routes.slab(values)

    def local(self, stored: Sliceable) -> np.ndarray:
        """The owned cells' rows."""
        return self._domain.cell_routes.read(stored)

    def field(self, values: np.ndarray) -> DistributedArray:
        """A row for every cell."""
        return self._domain.cell_routes.slab(values)

    def probe(self, points: Located) -> Callable[[np.ndarray], np.ndarray]:
        """Takes the row of the cell that each point is in."""
        at_points = PointValues(self._domain, points)
        return lambda values: at_points.shared(values[at_points.cells])


class AtCellSites:
    """Values have a row for each owned cell: one number, or one for each corner in Firedrake's order.

    They are probed and drawn as their mean in the cell.
    """

    group = "mechanics/cells"

    def __init__(self, domain: Domain, sites: int) -> None:
        self._cells = InCells(domain)
        # Firedrake's order of a cell's corners depends on the partition. That of their numbers does not.
        self._rising = domain.cell_vertices[: domain.owned_count, :sites].argsort(axis=1)

    def stored(self, values: np.ndarray) -> DistributedArray:
        """A row for every cell, with its corners in rising order."""
        return self._cells.stored(np.take_along_axis(values, self._rising, axis=1))

    def local(self, stored: Sliceable) -> np.ndarray:
        """The owned cells' rows, in this partition's order of corners."""
        return np.take_along_axis(self._cells.local(stored), self._rising.argsort(axis=1), axis=1)

    def field(self, values: np.ndarray) -> DistributedArray:
        """The mean in every cell."""
        return self._cells.field(values.mean(axis=1))

    def probe(self, points: Located) -> Callable[[np.ndarray], np.ndarray]:
        """Takes the mean in the cell that each point is in."""
        in_cells = self._cells.probe(points)
        return lambda values: in_cells(values.mean(axis=1))
