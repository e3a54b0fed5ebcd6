"""Arrays distributed over the MPI ranks by blocks of rows, and all-to-all exchanges of rows.

Each rank holds a block of consecutive rows, in a global numbering that does not depend on the partition.
Files are read and written by these blocks. Ranks that share a vertex or a node combine their values on the
rank whose block contains its row. All communication here is collective.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from firecardiac.core.parallel import Comm, for_large_messages, together

_MAX_CHUNK_ROWS = 65_536


class Sliceable(Protocol):
    """An array in memory, or an array in a file of which only the requested slices are read."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole array."""

    def __getitem__(self, index: Any, /) -> Any: ...


class Layout:
    """The division of `count` rows into one block of consecutive rows for each rank.

    A block consists of whole HDF5 chunks, so that no two ranks compress the same chunk.

    Attributes:
        chunk: The number of rows in a chunk.
        rows: The number of rows in a full block. The last ranks have whatever is left.
        first: The first row of this rank's block.
        last: One past the last row of this rank's block.
    """

    def __init__(self, comm: Comm, count: int) -> None:
        self.comm = comm
        self.count = count
        share = max(math.ceil(count / comm.size), 1)
        chunks = math.ceil(share / _MAX_CHUNK_ROWS)
        self.chunk = math.ceil(share / chunks)
        self.rows = self.chunk * chunks
        self.first = min(comm.rank * self.rows, count)
        self.last = min(self.first + self.rows, count)

    def index(self, axis: int = 0) -> tuple[slice, ...]:
        """Return the index of this rank's block in a whole array that is distributed along `axis`."""
        return (*[slice(None)] * axis, slice(self.first, self.last))


@dataclass(frozen=True, eq=False)
class DistributedArray:
    """An array distributed along `axis` according to `layout`. `values` is this rank's block of rows."""

    values: np.ndarray
    layout: Layout
    axis: int = 0

    @classmethod
    def out_of(cls, comm: Comm, whole: Sliceable, axis: int = 0) -> "DistributedArray":
        """Distribute an array that every rank holds or can read, by slicing out each rank's block."""
        layout = Layout(comm, whole.shape[axis])
        return cls(together(comm, lambda: whole[layout.index(axis)]), layout, axis)

    @classmethod
    def scattered(cls, comm: Comm, whole: np.ndarray | None) -> "DistributedArray":
        """Distribute an array that only rank 0 holds. The other ranks pass None."""
        layout = Layout(comm, comm.bcast(None if whole is None else len(whole)))
        parts = None if whole is None else np.split(whole, layout.rows * np.arange(1, comm.size))
        return cls(np.array(for_large_messages(comm).scatter(parts)), layout)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole array."""
        own = self.values.shape
        return (*own[: self.axis], self.layout.count, *own[self.axis + 1 :])

    @property
    def dtype(self) -> np.dtype:
        """The data type of the values."""
        return self.values.dtype

    def with_values(self, values: np.ndarray) -> "DistributedArray":
        """Return an array with the same layout and these values in this rank's block."""
        return replace(self, values=values)


class RankExchange:
    """An all-to-all exchange that sends row i to rank `destinations[i]`, and can return a reply to it."""

    def __init__(self, comm: Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        self._order: np.ndarray | slice = slice(None)
        if comm.size > 1:
            self._order = np.argsort(destinations, kind="stable")
            self._sent = np.bincount(destinations, minlength=comm.size)
            self._received = np.empty_like(self._sent)
            comm.Alltoall(self._sent, self._received)

    def out(self, rows: np.ndarray) -> np.ndarray:
        """Send this rank's rows to their destinations, and return the rows received, ordered by sender."""
        if self._comm.size == 1:
            return rows
        return self._exchanged(rows[self._order], self._sent, self._received)

    def back(self, answers: np.ndarray) -> np.ndarray:
        """Send a reply to each row received, and return the replies to this rank's rows, in order."""
        if self._comm.size == 1:
            return answers
        arrived = self._exchanged(answers, self._received, self._sent)
        in_order = np.empty_like(arrived)
        in_order[self._order] = arrived
        return in_order

    def _exchanged(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        from mpi4py import MPI

        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        # Counted in rows, since bytes would overflow MPI's 32-bit counts at 2 GiB.
        row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [arrived, received, row])
        row.Free()
        return arrived


class RowScatter:
    """The scatter between a rank's local rows and a DistributedArray of `count` rows.

    `numbers` gives the global number of each local row.
    """

    def __init__(self, comm: Comm, numbers: np.ndarray, count: int) -> None:
        self.layout = Layout(comm, count)
        self._exchange = RankExchange(comm, numbers // self.layout.rows)
        self._places = self._exchange.out(numbers) - self.layout.first

    def slab(self, values: np.ndarray, axis: int = 0) -> DistributedArray:
        """Assemble all local rows into a DistributedArray. Rows that share a number should be equal."""
        arrived = self._exchange.out(np.moveaxis(values, axis, 0))
        rows = self._zeros_like(arrived)
        rows[self._places] = arrived
        return DistributedArray(np.moveaxis(rows, 0, axis), self.layout, axis)

    def fetch(self, slab: DistributedArray) -> np.ndarray:
        """Return this rank's local rows from a DistributedArray."""
        rows = np.moveaxis(slab.values, slab.axis, 0)[self._places]
        return np.moveaxis(self._exchange.back(rows), 0, slab.axis)

    def read(self, whole: Sliceable, axis: int = 0) -> np.ndarray:
        """Return this rank's local rows from a stored array. Each rank reads only its own block of rows."""
        return self.fetch(DistributedArray.out_of(self.layout.comm, whole, axis))

    def combined(self, values: np.ndarray, how: np.ufunc) -> np.ndarray:
        """Return, for each local row, the reduction over all rows on all ranks that have its global number.

        `how` is np.add, np.minimum or np.maximum.
        """
        arrived = self._exchange.out(values)
        rows = self._zeros_like(arrived)
        if how is not np.add:
            rows[self._places] = arrived
        how.at(rows, self._places, arrived)
        return self._exchange.back(rows[self._places])

    def _zeros_like(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros((self.layout.last - self.layout.first, *rows.shape[1:]), rows.dtype)
