"""The diffusion term on a patch of nodes, repacked for the short time steps of the multirate scheme."""

import math

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.core.compiler import bound_kernel, kernel, source_beside
from firecardiac.core.parallel import largest
from firecardiac.electrophysiology.kernels.sell_matrix import KERNELS, LANES, Workspace, padded
from firecardiac.electrophysiology.kernels.stiffness import Stiffness
from firecardiac.errors import SolverError

_SOURCE = source_beside(__file__)
# The relative tolerance on a step's residual, as in the preset ep_auto.
_TOLERANCE = 1e-2
# The absolute tolerance, as an error in v that is too small to matter.
_NEGLIGIBLE = 1e-7
_MAX_ITERATIONS = 1000
# The fraction of the stability limit that an explicit step may use.
_SAFETY = 0.95


def depths(stiffness: Stiffness, seeds: np.ndarray, most: int) -> np.ndarray:
    """Return each owned node's distance in edges from the nearest seed, or `most` + 1 if it exceeds
    `most`.
    """
    layout = stiffness.layout
    depth = np.where(seeds, 0, most + 1).astype(np.int8)
    for step in range(1, most + 1):
        source = stiffness.with_ghosts(depth == step - 1)
        reached = np.zeros(len(source))
        kernel(_SOURCE, "reach")(len(source), layout.starts, layout.columns, source, reached)
        depth[(stiffness.with_ghosts_added(reached) > 0) & (depth > step)] = step
    return depth


class Patch:
    """The diffusion problem on a set of `free` nodes, with Dirichlet values at the `held` nodes around them.

    Every neighbour of a free node must be free or held. A vector has the free nodes and then the held ones.
    `capacity` is χ times the lumped mass at every owned node, in mm³. All methods are collective, and every
    rank must `close` the patch.
    """

    def __init__(
        self, stiffness: Stiffness, capacity: np.ndarray, free: np.ndarray, held: np.ndarray
    ) -> None:
        self._comm = stiffness.grid.comm
        self.nodes = np.concatenate([free, held])
        self._free = len(free)
        self._capacity = capacity[free]
        self._unit_residual = math.sqrt(self._dot(self._capacity, self._capacity))

        # Other ranks learn which of their ghosts are in the patch, and under what numbers.
        numbers = np.zeros(stiffness.grid.size)
        numbers[self.nodes] = 1 + (self._comm.exscan(len(self.nodes)) or 0) + np.arange(len(self.nodes))
        of_ghosts = stiffness.with_ghosts(numbers)[len(numbers) :]
        ghosts = np.flatnonzero(of_ghosts)
        self._pack(stiffness, np.concatenate([self.nodes, len(numbers) + ghosts]))
        self._vectors = []
        if self._comm.size > 1:
            indices = (of_ghosts[ghosts] - 1).astype(PETSc.IntType)
            sizes = (len(self.nodes), None)
            for array in (self._work.source, self._work.result):
                self._vectors.append(PETSc.Vec().createGhostWithArray(indices, array, sizes, comm=self._comm))

    def _pack(self, stiffness: Stiffness, rows: np.ndarray) -> None:
        old = stiffness.layout
        places = np.full(LANES * (len(old.starts) - 1), -1, dtype=np.int32)
        places[rows] = np.arange(len(rows))
        count = padded(len(rows))
        widths = np.zeros(count, dtype=int)
        widths[: len(rows)] = np.diff(old.starts)[rows // LANES]
        slot_count = int(widths.reshape(-1, LANES).max(axis=1, initial=0).sum())
        rows = np.append(rows, np.full(count - len(rows), -1))

        # The kernels hold the addresses of these.
        self._starts = np.empty(count // LANES + 1, dtype=int)
        self._columns = np.empty(slot_count, dtype=np.int32)
        self._entries = np.empty((3, slot_count), dtype=np.float32)
        self._work = Workspace(*np.zeros((4, count)))
        k0, k1, jacobian = self._entries
        weights, diagonal, source, result = self._work
        self._layout = (count // LANES, self._starts, self._columns)
        new = (self._starts, self._columns, k0, k1)
        kernel(_SOURCE, "pack")(count // LANES, rows, places, old.starts, old.columns, *old.values, *new)
        self._apply = bound_kernel(KERNELS, "apply", *self._layout, k0, k1, weights, source, result)
        self._linearise = bound_kernel(
            KERNELS, "linearise", *self._layout, k0, k1, weights, source, jacobian, diagonal
        )
        self._multiply = bound_kernel(KERNELS, "multiply", *self._layout, jacobian, diagonal, source, result)
        self._is_linear = stiffness.is_linear
        self._inverse_diagonal = np.empty(0)
        self._linearised = False

    def close(self) -> None:
        """Destroy the patch's PETSc vectors."""
        for vector in self._vectors:
            vector.destroy()

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return self._comm.allreduce(float(first @ second))

    def _spread(self, values: np.ndarray) -> None:
        """Set the kernels' source vector. Held nodes get zero if the values cover only the free ones."""
        self._work.source[: len(values)] = values
        self._work.source[len(values) : len(self.nodes)] = 0
        if self._vectors:
            self._vectors[0].ghostUpdate()

    def _summed(self) -> np.ndarray:
        """Return the free nodes' part of the result, which the next product overwrites."""
        if self._vectors:
            self._vectors[1].ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        return self._work.result[: self._free]

    def _applied(self, v: np.ndarray) -> np.ndarray:
        self._spread(v)
        self._apply()
        return self._summed()

    def stable_step(self, highest_potential: float) -> float:
        """Return the longest stable step of forward Euler in ms, by Gershgorin's bound."""
        rates = []
        for values in self._entries[:2]:
            kernel(KERNELS, "absolute_sums")(*self._layout[:2], values, self._work.result)
            rates.append(largest(self._comm, (self._summed() / self._capacity).max(initial=1e-30)))
        return _SAFETY * 2 / (rates[0] + rates[1] * highest_potential)

    def step_explicitly(self, v: np.ndarray, dt: float, parts: int) -> None:
        """Advance v in place by dt ms, in `parts` equal steps of forward Euler."""
        factors = dt / parts / self._capacity
        for _ in range(parts):
            v[: self._free] -= factors * self._applied(v)

    def step_implicitly(self, v: np.ndarray, change: np.ndarray, dt: float) -> None:
        """Advance v in place by dt ms, by backward Euler and Newton's method.

        The first guess repeats the free nodes' previous `change`, which is then updated. Every step of one
        patch must have the same dt.
        """
        weights = self._work.weights[: self._free]
        np.divide(self._capacity, dt, out=weights)
        free = v[: self._free]
        before = free.copy()
        free += change
        allowed = None
        for _ in range(_MAX_ITERATIONS):
            residual = weights * before - self._applied(v)
            norm = math.sqrt(self._dot(residual, residual))
            allowed = allowed or max(_TOLERANCE * norm, _NEGLIGIBLE * self._unit_residual / dt)
            if not norm > allowed:
                break
            if not (self._is_linear and self._linearised):
                self._linearise()
                self._work.result[:] = self._work.diagonal
                self._inverse_diagonal = 1 / self._summed()
                self._linearised = True
            self._add_solution(free, residual, 0.7 * allowed)
            if self._is_linear:
                break
        else:
            raise SolverError("the diffusion step around the wavefront did not converge")
        np.subtract(free, before, out=change)

    def _add_solution(self, total: np.ndarray, residual: np.ndarray, allowed: float) -> None:
        """Solve by Jacobi-preconditioned conjugate gradients and add to `total`, overwriting `residual`."""
        direction = np.zeros(self._free)
        last = 1.0
        for _ in range(_MAX_ITERATIONS):
            scaled = self._inverse_diagonal * residual
            present = self._dot(scaled, residual)
            direction *= present / last
            direction += scaled
            last = present
            self._spread(direction)
            self._multiply()
            image = self._summed()
            length = present / self._dot(direction, image)
            total += length * direction
            residual -= length * image
            if not self._dot(residual, residual) > allowed**2:
                return
        raise SolverError("the diffusion step around the wavefront did not converge")
