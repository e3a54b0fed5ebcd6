"""The locations of variables on the fine mesh, which determine how they are stored and probed."""

from collections.abc import Callable

import numpy as np

from firecardiac.core.distributed_arrays import DistributedArray, RowScatter, Sliceable
from firecardiac.core.state import Located
from firecardiac.electrophysiology.fine_mesh import FineMesh, NodeProbes


class AtSites:
    """The location of a variable whose last axis runs over this rank's sites.

    `routes` returns the scatter between those sites and their stored order.
    """

    def __init__(self, routes: Callable[[], RowScatter]) -> None:
        self._routes = routes

    def stored(self, values: np.ndarray) -> DistributedArray:
        """Return the values at all sites as a distributed array, in their stored order."""
        return self._routes().slab(values, axis=values.ndim - 1)

    def local(self, stored: Sliceable) -> np.ndarray:
        """Read the values at this rank's sites from a stored array."""
        return self._routes().read(stored, axis=len(stored.shape) - 1)


class AtNodes(AtSites):
    """The location of a P1 variable, which has a value at each node of the fine mesh."""

    group = "electrophysiology"

    def __init__(self, grid: FineMesh) -> None:
        super().__init__(lambda: grid.node_routes)
        self._grid = grid

    def field(self, values: np.ndarray) -> DistributedArray:
        """Return the values at all nodes as a distributed array."""
        return self.stored(values)

    def probe(self, points: Located) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that interpolates nodal values linearly at the points."""
        return NodeProbes(self._grid, list(points)).of
