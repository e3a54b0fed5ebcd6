"""Where variables live on the fine mesh."""

from collections.abc import Callable

import numpy as np

from firecardiac.core.distributed_arrays import DistributedArray, RowScatter, Sliceable
from firecardiac.core.state import Located
from firecardiac.electrophysiology.fine_mesh import FineMesh, NodeProbes


class AtSites:
    """The last axis of the values runs over this rank's sites. `routes` gives the way to their slabs."""

    def __init__(self, routes: Callable[[], RowScatter]) -> None:
        self._routes = routes

    def stored(self, values: np.ndarray) -> DistributedArray:
        """The values at all sites, in the order of their numbers."""
        return self._routes().slab(values, axis=values.ndim - 1)

    def local(self, stored: Sliceable) -> np.ndarray:
        """The values at this rank's sites."""
        return self._routes().read(stored, axis=len(stored.shape) - 1)


class AtNodes(AtSites):
    """The sites are the nodes, between which values are linear."""

    group = "electrophysiology"

    def __init__(self, grid: FineMesh) -> None:
        super().__init__(lambda: grid.node_routes)
        self._grid = grid

    def field(self, values: np.ndarray) -> DistributedArray:
        """The values at all nodes."""
        return self.stored(values)

    def probe(self, points: Located) -> Callable[[np.ndarray], np.ndarray]:
        """Interpolates linearly."""
        return NodeProbes(self._grid, list(points)).of
