"""Arrays whose rows are divided among the ranks, and the exchanges that take rows there and back.

A slab is a run of consecutive rows in a numbering that does not depend on the ranks. Files are read and
written by slabs, and ranks that share a vertex or a node meet at its slab. Everything here is collective.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from firecardiac.core.parallel import Comm, for_large_messages, together

_MOST_ROWS_IN_A_CHUNK = 65_536


class Sliceable(Protocol):
    """An array, or one in a file that is read only as far as it is sliced."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the whole."""

    def __getitem__(self, index: Any, /) -> Any: ...


class Layout:
    """How `count` rows are divided: each rank has `rows` of them, or what is left, from `first` to `last`.

    A slab is made of whole chunks, so that no two ranks compress the same one.
    """

    def __init__(self, comm: Comm, count: int) -> None:
        self.comm = comm
        self.count = count
        share = max(math.ceil(count / comm.size), 1)
        chunks = math.ceil(share / _MOST_ROWS_IN_A_CHUNK)
        self.chunk = math.ceil(share / chunks)
        self.rows = self.chunk * chunks
        self.first = min(comm.rank * self.rows, count)
        self.last = min(self.first + self.rows, count)

    def index(self, axis: int = 0) -> tuple[slice, ...]:
        """This rank's slab, in a whole array whose rows run along `axis`."""
        return (*[slice(None)] * axis, slice(self.first, self.last))


@dataclass(frozen=True, eq=False)
class DistributedArray:
    """This rank's `values` of an array that is divided along `axis`."""

    values: np.ndarray
    layout: Layout
    axis: int = 0

    @classmethod
    def out_of(cls, comm: Comm, whole: Sliceable, axis: int = 0) -> "DistributedArray":
        """From an array that every rank has, or can read."""
        layout = Layout(comm, whole.shape[axis])
        return cls(together(comm, lambda: whole[layout.index(axis)]), layout, axis)

    @classmethod
    def scattered(cls, comm: Comm, whole: np.ndarray | None) -> "DistributedArray":
        """From an array that rank 0 alone has."""
        layout = Layout(comm, comm.bcast(None if whole is None else len(whole)))
        parts = None if whole is None else np.split(whole, layout.rows * np.arange(1, comm.size))
        return cls(np.array(for_large_messages(comm).scatter(parts)), layout)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the whole array."""
        own = self.values.shape
        return (*own[: self.axis], self.layout.count, *own[self.axis + 1 :])

    @property
    def dtype(self) -> np.dtype:
        """That of its values."""
        return self.values.dtype

    def with_values(self, values: np.ndarray) -> "DistributedArray":
        """Other values for the same rows."""
        return replace(self, values=values)


class RankExchange:
    """Takes each of this rank's rows to a rank of its choice, and brings an answer back for each."""

    def __init__(self, comm: Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        self._order: np.ndarray | slice = slice(None)
        if comm.size > 1:
            self._order = np.argsort(destinations, kind="stable")
            self._sent = np.bincount(destinations, minlength=comm.size)
            self._received = np.empty_like(self._sent)
            comm.Alltoall(self._sent, self._received)

    def out(self, rows: np.ndarray) -> np.ndarray:
        """The rows that have come to this rank: those from rank 0, then those from rank 1, and so on."""
        if self._comm.size == 1:
            return rows
        return self._exchanged(rows[self._order], self._sent, self._received)

    def back(self, answers: np.ndarray) -> np.ndarray:
        """From an answer to each row that came here, the answer to each row that left."""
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
    """Between this rank's rows, which have these `numbers` out of `count`, and the slabs."""

    def __init__(self, comm: Comm, numbers: np.ndarray, count: int) -> None:
        self.layout = Layout(comm, count)
        self._trip = RankExchange(comm, numbers // self.layout.rows)
        self._places = self._trip.out(numbers) - self.layout.first

    def slab(self, values: np.ndarray, axis: int = 0) -> DistributedArray:
        """Every rank's rows, put in their places. Rows that have one number should be equal."""
        arrived = self._trip.out(np.moveaxis(values, axis, 0))
        rows = self._zeros_like(arrived)
        rows[self._places] = arrived
        return DistributedArray(np.moveaxis(rows, 0, axis), self.layout, axis)

    def fetch(self, slab: DistributedArray) -> np.ndarray:
        """This rank's rows, out of the slabs."""
        rows = np.moveaxis(slab.values, slab.axis, 0)[self._places]
        return np.moveaxis(self._trip.back(rows), 0, slab.axis)

    def read(self, whole: Sliceable, axis: int = 0) -> np.ndarray:
        """This rank's rows of a stored array, of which no rank reads more than its slab."""
        return self.fetch(DistributedArray.out_of(self.layout.comm, whole, axis))

    def combined(self, values: np.ndarray, how: np.ufunc) -> np.ndarray:
        """For each row, the np.add, np.minimum or np.maximum of all rows that have its number."""
        arrived = self._trip.out(values)
        rows = self._zeros_like(arrived)
        if how is not np.add:
            rows[self._places] = arrived
        how.at(rows, self._places, arrived)
        return self._trip.back(rows[self._places])

    def _zeros_like(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros((self.layout.last - self.layout.first, *rows.shape[1:]), rows.dtype)
