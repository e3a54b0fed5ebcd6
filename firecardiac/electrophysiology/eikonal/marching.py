"""The fast marching method for ∇T · M ∇T = 1 on the fine mesh, in parallel. The kernel is in marching.c."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from firecardiac.core.compiler import kernel, source_beside
from firecardiac.core.distributed_arrays import RowScatter
from firecardiac.core.parallel import largest
from firecardiac.core.state import Variable, attribute
from firecardiac.electrophysiology.conductivity import CutCells, determinant_and_inverse
from firecardiac.electrophysiology.fast_layer import FastLayer
from firecardiac.electrophysiology.fine_mesh import FineMesh
from firecardiac.electrophysiology.places import AtNodes
from firecardiac.mesh.simplices import edge_vectors

# The kernel is compiled with -ffast-math, which assumes that there are no infinities.
NEVER = 1e30
# How far ahead times are computed at most, in ms, so that later nodes can still lower earlier ones.
_MAX_LOOKAHEAD = 10.0
_EDGES = np.array(list(combinations(range(4), 2)))


def _edges_of(corners: np.ndarray) -> np.ndarray:
    """Return the edges in the kernel's order, shaped (elements, 6, d). The last corner pads missing ones."""
    first, second = np.minimum(_EDGES, corners.shape[1] - 1).T
    return corners[:, second] - corners[:, first]


class Upwind(NamedTuple):
    """For each node, the point y = Σ w x of a neighbouring facet from which its wavefront came.

    Attributes:
        arrivals: The time at y plus the travel time from there in ms, or NEVER.
        neighbours: The facet's nodes, of shape (nodes, 3).
        weights: Their weights w.
        cells: The owned coarse cell that the ray crosses, or −1 in the fast layer.
    """

    arrivals: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray
    cells: np.ndarray


class EikonalSolver:
    """A fast marching solver for activation times in ms, in which nodes recover after `refractory` ms.

    The arrays hold this rank's owned nodes first, and then the ghost nodes of its cells.

    Attributes:
        time: The time up to which the wavefronts have been advanced.
        last: The latest activation time of each node, or −NEVER.
        pending: The tentative next activation time of each node, or NEVER.
        known: The latest time that each node has propagated to its neighbours.
        span: The interval from the first to the last of the fixed nodes' prescribed times.
        longest_crossing: The travel time along the slowest edge.
    """

    def __init__(
        self,
        grid: FineMesh,
        refractory: float,
        layer: FastLayer | None,
        fixed: np.ndarray,
        cut: CutCells | None = None,
    ) -> None:
        """Set up the solver on a fine mesh.

        The owned nodes in the mask `fixed` activate only through `offer`, and never from a neighbour. In
        `cut` cells, `at_rest` multiplies the squared conduction velocities.
        """
        self._grid = grid
        self._refractory = refractory
        owned = grid.first_node + np.arange(grid.size)
        is_foreign = (grid.nodes < grid.first_node) | (grid.nodes >= grid.first_node + grid.size)
        self._ghosts = np.unique(grid.nodes[is_foreign])
        numbers = np.append(owned, self._ghosts)
        count = len(numbers)
        holders = RowScatter(grid.comm, numbers, grid.node_count).combined(np.ones(count, dtype=int), np.add)
        self._shared = np.flatnonzero(holders > 1)
        self._routes = RowScatter(grid.comm, numbers[self._shared], grid.node_count)

        self.time = 0.0
        self.span = 0.0
        self.last = np.full(count, -NEVER)
        self.pending = np.full(count, NEVER)
        self.known = np.full(count, -NEVER)
        self._ready = np.full(count, -NEVER)
        self._is_fixed = self._with_ghosts(fixed.astype(float)) > 0
        self._heap = (np.empty((count, 2)), np.full(count, -1, dtype=np.int32))
        self._lookahead = self.longest_crossing = 0.0
        self._march = kernel(source_beside(__file__), "march")
        self._lay_out(layer, cut)
        self.restored()

    def _local(self, nodes: np.ndarray) -> np.ndarray:
        """Convert PETSc's node numbers to local ones, padded with −1 to four corners."""
        local = nodes - self._grid.first_node
        is_foreign = (local < 0) | (local >= self._grid.size)
        local[is_foreign] = self._grid.size + np.searchsorted(self._ghosts, nodes[is_foreign])
        padded = np.full((len(nodes), 4), -1, dtype=np.int32)
        padded[:, : nodes.shape[1]] = local
        return padded

    def _lay_out(self, layer: FastLayer | None, cut: CutCells | None) -> None:
        """Build the kernel's mesh. The children of a coarse cell have at most six shapes, one metric each."""
        grid = self._grid
        lattice = grid.lattice
        steps = _edges_of(lattice.weights[lattice.cells][:, :, 1:])
        shapes, shape_of = np.unique(steps, axis=0, return_inverse=True)
        shapes = shapes / lattice.divisions
        self._template = np.einsum("sei,sej->ijse", shapes, shapes).reshape(lattice.dimension**2, -1)
        self._sides = edge_vectors(grid.domain.data.points[grid.subdivision.corners[grid.domain.owned_cells]])

        elements = self._local(grid.nodes[:, lattice.cells].reshape(-1, lattice.dimension + 1))
        metric_of = (len(shapes) * np.arange(len(grid.nodes))[:, None] + shape_of.ravel()).ravel()
        count = len(shapes) * len(grid.nodes)
        # Each child of a cut cell has its own metric: that of its shape, divided by its factor.
        self._scaled = np.empty((0, 2))
        if cut:
            by_cell = metric_of.reshape(len(grid.nodes), -1)
            pairs = np.stack([by_cell[cut.cells], cut.at_rest], axis=-1).reshape(-1, 2)
            self._scaled, which = np.unique(pairs, axis=0, return_inverse=True)
            by_cell[cut.cells] = count + which.reshape(cut.at_rest.shape)
        self._metrics = np.empty((count + len(self._scaled), len(_EDGES)))
        if layer:
            nodes, corners = grid.subdivision.fine_facets(layer.on, grid.starts, grid.domain.owned_cells)
            elements = np.vstack([elements, self._local(nodes)])
            metric_of = np.append(metric_of, len(self._metrics) + np.arange(len(nodes)))
            self._in_layer = (_edges_of(corners) ** 2).sum(axis=2)
            self._metrics = np.vstack([self._metrics, self._in_layer / layer.speed**2])

        starts = np.append(0, np.cumsum(np.bincount(elements[elements >= 0], minlength=len(self.last))))
        around = np.empty(starts[-1], dtype=np.int32)
        kernel(source_beside(__file__), "gather")(elements.size, elements, starts.copy(), around)
        self._mesh = (len(self.last), starts, around, elements, metric_of.astype(np.int32), self._metrics)

    def set_metric(self, M: np.ndarray) -> None:
        """Set the tensor M of squared velocities in each owned coarse cell, in (mm/ms)². Zero insulates."""
        insulates = np.trace(M, axis1=1, axis2=2) == 0
        _, slowness = determinant_and_inverse(M + insulates[:, None, None] * np.eye(M.shape[1]))
        gram = self._sides @ slowness @ self._sides.transpose(0, 2, 1)
        squares = (gram.reshape(len(M), -1) @ self._template).reshape(-1, len(_EDGES))
        insulates = np.repeat(insulates, len(squares) // len(M))
        others, factors = self._scaled[:, 0].astype(int), self._scaled[:, 1]
        squares = np.vstack([squares, squares[others] / np.where(factors > 0, factors, 1)[:, None]])
        squares[np.append(insulates, insulates[others] | (factors == 0))] = NEVER
        self.longest_crossing = largest(self._grid.comm, np.sqrt(squares[squares < NEVER].max(initial=0)))
        self._lookahead = float(min(self.longest_crossing, _MAX_LOOKAHEAD))
        self._metrics[: len(squares)] = squares

    def set_layer_speed(self, speed: float) -> None:
        """Set the conduction velocity of the fast layer in mm/ms. Call `set_metric` afterwards."""
        self._metrics[-len(self._in_layer) :] = self._in_layer / speed**2

    def upwind(self, times: np.ndarray) -> Upwind:
        """Return the update that gives each node its earliest arrival, from its neighbours' `times`."""
        count, _, _, elements, _, _ = self._mesh
        entries = np.zeros(count, dtype=np.int32)
        arrivals = np.empty(count)
        weights = np.zeros((count, 3))
        kernel(source_beside(__file__), "upwind")(*self._mesh, times, entries, arrivals, weights)
        element, corner = np.divmod(entries[:, None], 4)
        neighbours = elements[element, corner ^ np.arange(1, 4)].clip(0)
        cells = element[:, 0] // len(self._grid.lattice.cells)
        return Upwind(arrivals, neighbours, weights, np.where(cells < len(self._grid.nodes), cells, -1))

    def offer(self, nodes: np.ndarray, times: float | np.ndarray) -> None:
        """Schedule the activation of distinct owned nodes at times in ms, except those then refractory."""
        times = np.maximum(times, self.time) + np.zeros(len(nodes))
        is_taken = (times >= self.last[nodes] + self._refractory) & (times < self.pending[nodes])
        self.pending[nodes[is_taken]] = times[is_taken]

    def advance(self, end: float) -> np.ndarray:
        """Advance the wavefronts to a time in ms, and return the owned nodes that activated. Collective.

        `end` should be less than one refractory period ahead.
        """
        horizon = float(end + self._lookahead)
        self._agree()
        while True:
            state = (self.last, self._ready, self.pending, self.known)
            times = (float(self.time), horizon, self._refractory / 2, self.span)
            self._march(*self._mesh, *state, *self._heap, *times)
            if not self._agree():
                break
        passed = np.flatnonzero(self.pending <= end)
        self.last[passed] = self.pending[passed]
        self.pending[passed] = NEVER
        self._recover(passed)
        self.time = end
        return passed[passed < self._grid.size]

    def _recover(self, nodes: np.ndarray | slice) -> None:
        self._ready[nodes] = np.where(self._is_fixed[nodes], NEVER, self.last[nodes] + self._refractory)

    def _agree(self) -> bool:
        """Give each shared node the earliest of the ranks' times, and return whether any time has fallen."""
        if self._grid.comm.size == 1:
            return False
        own = self.pending[self._shared]
        earliest = self._routes.combined(own, np.minimum)
        self.pending[self._shared] = earliest
        return bool(self._grid.comm.allreduce(int((earliest < own).any())))

    def _with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        values = np.append(owned, np.full(len(self._ghosts), NEVER))
        values[self._shared] = self._routes.combined(values[self._shared], np.minimum)
        return values

    @property
    def marks(self) -> np.ndarray:
        """The solver's state, of shape (3, owned nodes), with the rows `last`, `pending` and `known`."""
        return np.array([self.last, self.pending, self.known])[:, : self._grid.size]

    @marks.setter
    def marks(self, rows: np.ndarray) -> None:
        self.last[:], self.pending[:], self.known[:] = map(self._with_ghosts, rows)
        self.restored()

    def restored(self) -> None:
        """Recompute the end of each node's refractory period, after the state has been set."""
        self._recover(slice(None))

    def variables(self) -> list[Variable]:
        """Return the variables that store the solver's `time` and `marks`."""
        marks = attribute("front", self, "marks", "ms", AtNodes(self._grid))
        return [attribute("front", self, "time", "ms"), marks]
