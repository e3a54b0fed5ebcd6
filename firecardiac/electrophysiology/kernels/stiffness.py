"""The distributed stiffness matrices of the diffusion term.

With D = D(0) + v dD/dv, and P1 basis functions φ,

    K0_ij = ∫ ∇φ_i · D(0) ∇φ_j dx,    K1_ij = ∫ ∇φ_i · (dD/dv) ∇φ_j dx,    in mm³/ms (mm²/ms in 2D).

Since v ∇v = ∇(v²/2), the term is K0 v + K1 (v²/2) with v²/2 taken at the nodes, and its Jacobian is
K0 + K1 diag(v). Nothing is reassembled until the tissue deforms. sell_matrix.py holds the entries.

Ghost rows. Each rank keeps the entries of its own cells alone, so filling them needs no communication. Those
cells also touch nodes that other ranks own: the ghosts. Local rows and columns are numbered

    | owned nodes, `grid.size` of them | ghosts, in rising order | padding, up to a whole slice |

A row on the border between ranks is thus held in parts, and a product takes three steps:

1. `_spread` copies the vector in, and fetches the ghosts' values from their owners.
2. A kernel multiplies every local row, owned or ghost.
3. `_summed` adds each ghost row's result to its owner's.

So every rank must take part in each product.
"""

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.electrophysiology.conductivity import CutCells
from firecardiac.electrophysiology.fine_mesh import FineMesh
from firecardiac.electrophysiology.kernels.sell_matrix import (
    LANES,
    SellMatrices,
    Workspace,
    add_cell_entries,
    padded,
)

__all__ = ["LANES", "Stiffness"]

# An entry below this fraction of its matrix's largest is only rounding error.
_ZERO = 1e-12
# A second layout is worth making if it keeps less than this fraction of the entries.
_WORTH_DROPPING = 0.9


class Stiffness:
    """The stiffness matrices K0 and K1 on a fine mesh, and products with them.

    Vectors have one value for each owned node. `apply`, `jacobian_times` and `jacobian_diagonal` return views
    of one buffer, which the next product overwrites, so copy any result that is to be kept.

    Attributes:
        is_linear: Whether K1 is zero on every rank.
        version: A counter that rises whenever the entries or the weights change, so that a caller can tell
            when something derived from them is out of date.
    """

    def __init__(self, grid: FineMesh, cut: CutCells | None = None) -> None:
        self.grid = grid
        self._cut = cut
        self.is_linear = True
        self.version = 0

        self._has_neighbours = grid.comm.size > 1
        shifted = grid.nodes - grid.first_node
        self._ghosts = np.unique(grid.nodes[(shifted < 0) | (shifted >= grid.size)])
        self._row_count = padded(grid.size + len(self._ghosts))

        # The kernels hold the addresses of these four, and PETSc those of the last two: never replace them.
        self._workspace = Workspace(*np.zeros((4, self._row_count)))
        self._weights, self._diagonal, self._source, self._result = self._workspace
        self._source_vector = self._ghosted(self._source)
        self._result_vector = self._ghosted(self._result)

        # Every coarse cell is cut alike, so one template gives the entries of all.
        pairs, template = grid.lattice.stiffness
        self._off_diagonal = off_diagonal = pairs[:, 0] != pairs[:, 1]
        self._template = np.ascontiguousarray(template[:, off_diagonal])
        rows, columns = pairs[off_diagonal].T
        local = self._local(grid.nodes)
        keys = local[:, rows] * self._row_count + local[:, columns]

        # `_full` has every entry. Products use `_active`, which is the same object except after `drop_zeros`.
        self._full = SellMatrices(_distinct(keys), self._workspace)
        self._active = self._full
        self._cell_slots = np.ascontiguousarray(self._full.slots_of(keys))
        # By slot, in double precision: a buffer to assemble one matrix, and the constant part of K0.
        self._sums = np.empty(len(self._full.columns))
        self._constant: float | np.ndarray = 0.0

    def _ghosted(self, array: np.ndarray) -> PETSc.Vec:
        """Return a vector on the array's own memory, through which PETSc exchanges the ghosts' values."""
        sizes = (self.grid.size, None)
        return PETSc.Vec().createGhostWithArray(self._ghosts, array, sizes, comm=self.grid.comm)

    def _local(self, nodes: np.ndarray) -> np.ndarray:
        """Return the local rows of nodes numbered as in `grid.nodes`, in 64 bits since the keys need them."""
        local = nodes.astype(np.int64) - self.grid.first_node
        ghost = (local < 0) | (local >= self.grid.size)
        local[ghost] = self.grid.size + np.searchsorted(self._ghosts, nodes[ghost])
        return local

    def add_constant(self, nodes: np.ndarray, matrices: np.ndarray) -> None:
        """Store element matrices that every later `fill` adds to K0.

        `nodes` has shape (elements, n), and each row must lie in one fine cell of this rank. `matrices` has
        shape (elements, n, n). Their diagonals are not read: each row is taken to sum to zero.
        """
        local = self._local(nodes)
        off_diagonal = ~np.eye(nodes.shape[1], dtype=bool)
        keys = local[:, :, None] * self._row_count + local[:, None, :]
        slots = self._full.slots_of(keys[:, off_diagonal].ravel())
        self._constant += np.bincount(slots, matrices[:, off_diagonal].ravel(), len(self._sums))

    def fill(self, at_rest: np.ndarray, per_potential: np.ndarray, cut: CutCells | None = None) -> None:
        """Assemble K0 from D at v = 0, and K1 from dD/dv. Both are in mm²/ms, shaped (owned cells, d, d).

        `cut` replaces, for this call only, the cut cells that were given to the constructor.
        """
        self._active = self._full
        k0, k1 = self._full.values
        self._assemble(k0, at_rest, self._constant, cut or self._cut, "at_rest")
        self._assemble(k1, per_potential, 0.0, cut or self._cut, "per_potential")
        self.is_linear = not self.grid.comm.allreduce(int(per_potential.any()))
        self.version += 1

    def _assemble(
        self,
        values: np.ndarray,
        tensors: np.ndarray,
        constant: float | np.ndarray,
        cut: CutCells | None,
        term: str,
    ) -> None:
        """Add up one matrix in double precision, and only then round it into `values`."""
        self._sums[:] = constant
        pulled_back = self.grid.pulled_back(tensors)
        if cut and pulled_back[cut.cells].any():
            entries = self.grid.lattice.weighted_stiffness(pulled_back[cut.cells], getattr(cut, term))
            np.add.at(self._sums, self._cell_slots[cut.cells].ravel(), entries[:, self._off_diagonal].ravel())
            pulled_back[cut.cells] = 0
        add_cell_entries(self._sums, self._cell_slots, pulled_back, self._template)
        values[:] = self._sums

    def drop_zeros(self) -> None:
        """Skip the entries that are zero in both matrices, until the next fill.

        In an undeformed box with fibres along an axis, that is most of them.
        """
        values = self._full.values[:, self._full.slots]
        largest = np.abs(values).max(axis=1, keepdims=True, initial=0)
        kept = (np.abs(values) > _ZERO * largest).any(axis=0)
        if np.count_nonzero(kept) < _WORTH_DROPPING * len(kept):
            self._active = SellMatrices(self._full.keys[kept], self._workspace)
            self._active.values[:, self._active.slots] = values[:, kept]

    def restore_zeros(self) -> None:
        """Undo `drop_zeros`, as `jacobian_matrix` requires."""
        self._active = self._full

    def set_weights(self, weights: np.ndarray) -> None:
        """Set a diagonal term for `apply` and the Jacobian, such as the lumped mass over the time step."""
        # Ghost rows keep a weight of zero, or it would count once for each rank.
        self._weights[: self.grid.size] = weights
        self.version += 1

    def _spread(self, values: np.ndarray) -> None:
        """Make owned values the kernels' source, and fetch those of the ghosts."""
        self._source[: self.grid.size] = values
        if self._has_neighbours:
            self._source_vector.ghostUpdate()

    def _summed(self) -> np.ndarray:
        """Return the owned part of the kernels' result, after adding the other ranks' ghost rows to it."""
        if self._has_neighbours:
            self._result_vector.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        return self._result[: self.grid.size]

    @property
    def layout(self) -> SellMatrices:
        """The SELL matrices of the local rows, including any entries that `drop_zeros` skips."""
        return self._full

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Extend values at the owned nodes to all local rows. The next product overwrites the result."""
        self._spread(values)
        return self._source

    def with_ghosts_added(self, values: np.ndarray) -> np.ndarray:
        """Sum values on the local rows of all ranks onto the owned nodes. The next product
        overwrites them.
        """
        self._result[:] = values
        return self._summed()

    def apply(self, v: np.ndarray) -> np.ndarray:
        """Return weights v + K0 v + K1 v²/2. The next product overwrites the result."""
        self._spread(v)
        self._active.apply()
        return self._summed()

    def flux(self, v: np.ndarray) -> np.ndarray:
        """Return K0 v + K1 v²/2, which is ∫ D ∇v · ∇φ dx for each basis function φ, in a new array."""
        return self.apply(v) - self._weights[: self.grid.size] * v

    def other_entries(self, at_rest: np.ndarray, per_potential: np.ndarray) -> np.ndarray:
        """Assemble K0 and K1 for another conductivity, with no constant part, for use in `flux_with`."""
        entries = np.empty_like(self._full.values)
        self._assemble(entries[0], at_rest, 0.0, self._cut, "at_rest")
        self._assemble(entries[1], per_potential, 0.0, self._cut, "per_potential")
        return entries

    def flux_with(self, entries: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return the `flux` of v with the matrices from `other_entries`."""
        self._spread(v)
        self._full.apply_with(entries)
        return self._summed() - self._weights[: self.grid.size] * v

    def linearise(self, v: np.ndarray) -> None:
        """Store the Jacobian of `apply` at v, weights + K0 + K1 diag(v), for the `jacobian_` methods."""
        self._spread(v)
        self._active.linearise()

    def jacobian_times(self, x: np.ndarray) -> np.ndarray:
        """Multiply x by the Jacobian of the last `linearise`. The next product overwrites the result."""
        self._spread(x)
        self._active.multiply()
        return self._summed()

    def jacobian_diagonal(self) -> np.ndarray:
        """Return the diagonal of the last `linearise`, summed over ranks. The next product overwrites it."""
        self._result[:] = self._diagonal
        return self._summed()

    def jacobian_matrix(self, matrix: PETSc.Mat | None = None) -> PETSc.Mat:
        """Return the Jacobian as an assembled PETSc matrix, refilling `matrix` if it is given.

        It must not be called while `drop_zeros` is in effect.
        """
        if matrix is None:
            matrix = self._empty_matrix()
        entries = np.append(self._full.jacobian, self._diagonal)
        matrix.setValuesCOO(entries, PETSc.InsertMode.INSERT_VALUES)
        return matrix

    def _empty_matrix(self) -> PETSc.Mat:
        """Return a matrix that takes a value for each slot, and then the diagonal of each local row."""
        owned = self.grid.first_node + np.arange(self.grid.size)
        # PETSc ignores negative indices, which is what the padding gets.
        padding = np.full(self._row_count - len(owned) - len(self._ghosts), -1)
        nodes = np.concatenate([owned, self._ghosts, padding])
        rows = np.append(nodes[self._full.rows()], nodes)
        columns = np.append(nodes[self._full.columns], nodes)
        return self.grid.matrix(rows, columns)

    def row_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return bounds on each owned row's Σ_j |K_ij| in K0 and in K1, for Gershgorin's theorem.

        They are only bounds, since each rank takes the magnitudes of its own part of a shared row.
        """
        k0, k1 = self._active.values
        return self._row_bound(k0), self._row_bound(k1)

    def _row_bound(self, values: np.ndarray) -> np.ndarray:
        self._active.sum_magnitudes(values)
        return self._summed().copy()


def _distinct(keys: np.ndarray) -> np.ndarray:
    """Return non-negative integers sorted and without repeats."""
    ordered = np.sort(keys, axis=None)
    return ordered[np.diff(ordered, prepend=-1) > 0]
