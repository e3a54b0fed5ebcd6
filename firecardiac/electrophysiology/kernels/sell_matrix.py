"""One rank's K0, K1 and Jacobian in sliced ELLPACK (SELL) format, for the kernels of stiffness.c.

Nothing here uses MPI.

Layout. Rows come in slices of LANES, which the processor multiplies at once. A slice holds the first entry of
each of its rows, then the second of each, and so on, until its longest row ends. A place in this sequence is
a slot. With 4 lanes, and rows a, b, c and d of 2, 1, 3 and 2 entries:

    slot    0  1  2  3    4  5  6  7    8  9  10 11
    entry   a0 b0 c0 d0   a1 .  c1 d1   .  .  c2 .

So entry k of row r has the slot starts[r // LANES] + LANES k + r % LANES. A dot is padding, with the value 0
and its own row for a column, so the kernels need not test for it.

Every row of K0 and K1 sums to zero, so their diagonals are not stored, and a product is a sum of differences:
(K v)_i = Σ_j K_ij (v_j − v_i). Rounding the entries to single precision therefore loses no charge.

Pointers. To save converting arguments at every step, the kernels are bound once to the addresses of `starts`,
`columns`, `values`, `jacobian` and the four arrays of the `Workspace`. An address does not keep its array
alive. So write into those arrays (`a[:] = ...`) and never replace them (`a = ...`), or C reads freed memory.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from firecardiac.core.compiler import bound_kernel, kernel

# It must equal LANES in stiffness.c.
LANES = 8
KERNELS = Path(__file__).with_name("stiffness.c").read_text()


class Workspace(NamedTuple):
    """The vectors that the kernels read and write, in double precision, with one value for each row."""

    weights: np.ndarray  # a diagonal term, added to the matrices
    diagonal: np.ndarray  # the Jacobian's diagonal
    source: np.ndarray  # the vector to be multiplied
    result: np.ndarray  # the product


def padded(rows: int) -> int:
    """Round a number of rows up to a whole number of slices."""
    return (rows + LANES - 1) // LANES * LANES


class SellMatrices:
    """The SELL matrices K0, K1 and their Jacobian, which share one off-diagonal sparsity pattern.

    `keys` names those entries as row × (number of rows) + column, sorted and without repeats. The number of
    rows is the length of the workspace's vectors, and a multiple of LANES.

    Attributes:
        starts: (slices + 1,) the first slot of each slice, and then the number of slots.
        slots: (keys,) the slot of each key.
        columns: (slots,) the column of each slot.
        values: (2, slots) K0 and K1.
        jacobian: (slots,) the Jacobian off its diagonal.

    The bound kernels take no arguments. With v for the workspace's source:
        apply(): result = weights v + K0 v + K1 v²/2.
        linearise(): `jacobian` and the workspace's diagonal become weights + K0 + K1 diag(v).
        multiply(): result = that Jacobian times v.
    """

    def __init__(self, keys: np.ndarray, workspace: Workspace) -> None:
        self._workspace = workspace
        self.keys = keys
        row_count = len(workspace.source)
        rows, columns = np.divmod(keys, max(row_count, 1))  # a rank may have no rows

        row_lengths = np.bincount(rows, minlength=row_count)
        longest_in_slice = row_lengths.reshape(-1, LANES).max(axis=1, initial=0)
        self.starts = LANES * np.concatenate([[0], np.cumsum(longest_in_slice)])
        self._slice_count = len(longest_in_slice)

        first_of_row = np.cumsum(row_lengths) - row_lengths
        place_in_row = np.arange(len(rows)) - first_of_row[rows]
        self.slots = (self.starts[rows // LANES] + LANES * place_in_row + rows % LANES).astype(np.int32)

        self.columns = self.rows()  # what the padding keeps
        self.columns[self.slots] = columns
        self.values = np.zeros((2, len(self.columns)), dtype=np.float32)
        self.jacobian = np.zeros(len(self.columns), dtype=np.float32)

        weights, diagonal, source, result = workspace
        k0, k1 = self.values
        layout = (self._slice_count, self.starts, self.columns)
        self.apply = bound_kernel(KERNELS, "apply", *layout, k0, k1, weights, source, result)
        self.linearise = bound_kernel(
            KERNELS, "linearise", *layout, k0, k1, weights, source, self.jacobian, diagonal
        )
        self.multiply = bound_kernel(KERNELS, "multiply", *layout, self.jacobian, diagonal, source, result)

    def rows(self) -> np.ndarray:
        """Return the row of each slot, padding included."""
        first_rows = LANES * np.arange(self._slice_count)
        widths = np.diff(self.starts) // LANES
        in_first_lane = np.repeat(first_rows, widths)
        return (in_first_lane[:, None] + np.arange(LANES)).astype(np.int32).ravel()

    def slots_of(self, keys: np.ndarray) -> np.ndarray:
        """Return the slots of some entries, in an array of the same shape. Each must be in `self.keys`."""
        return self.slots[np.searchsorted(self.keys, keys)]

    def apply_with(self, values: np.ndarray) -> None:
        """Run `apply` with other values of K0 and K1, of shape (2, slots)."""
        weights, _, source, result = self._workspace
        kernel(KERNELS, "apply")(
            self._slice_count, self.starts, self.columns, *values, weights, source, result
        )

    def sum_magnitudes(self, values: np.ndarray) -> None:
        """Set the workspace's result to Σ_j |K_ij|, diagonal included. `values` is K0 or K1, by slot."""
        kernel(KERNELS, "absolute_sums")(self._slice_count, self.starts, values, self._workspace.result)


def add_cell_entries(sums: np.ndarray, slots: np.ndarray, tensors: np.ndarray, template: np.ndarray) -> None:
    """For each coarse cell c and each of its entries e, add Σ_k tensors[c, k] template[k, e] to its slot.

    `slots` is int32, of shape (cells, entries). The rest are doubles: `sums` (slots,),
    `tensors` (cells, d, d) and `template` (d², entries), where k runs over a tensor's d² components.
    """
    cells, entries = slots.shape
    kernel(KERNELS, "fill")(cells, entries, len(template), tensors, template, slots, sums)
