"""Write HDF5 files collectively, with each rank writing its own block of rows.

The files have the same contents as those that `write_arrays` writes on one rank.
"""

import errno
import math
import os
import shutil
import signal
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from firecardiac.core.checksums import append_checksum, check_file_checksum
from firecardiac.core.distributed_arrays import DistributedArray
from firecardiac.core.files import GZIP, Json, hidden_beside, image, list_arrays, opened, write_arrays
from firecardiac.core.installation import check_parallel_h5py
from firecardiac.core.parallel import Comm, on_root, together
from firecardiac.core.subprocesses import Crash, isolated
from firecardiac.errors import InputError, OutputError

if TYPE_CHECKING:
    import h5py

# The allowance for HDF5's own metadata, in bytes.
_OVERHEAD = 65_536
# The limit on CPU time for opening a file that may be damaged. An intact file takes a hundredth of it.
_MAX_SECONDS_TO_OPEN = 2.0
_CAUSES = "The disk or your quota may be full."


def write_distributed(
    comm: Comm,
    path: Path,
    arrays: Mapping[str, DistributedArray],
    about: Mapping[str, Json],
    *,
    durable: bool = False,
    compressed: bool = False,
) -> None:
    """Write distributed arrays to an HDF5 file, and replace it atomically. Every rank must call it.

    Args:
        comm: The MPI communicator.
        path: The file.
        arrays: The arrays, by their names in the file.
        about: The metadata, as JSON values. Rank 0's is the one that is stored.
        durable: Whether to add checksums, and to flush the file to the disk.
        compressed: Whether to compress the arrays with gzip.

    Raises:
        OutputError: On every rank, if the write fails. Any earlier file is then left as it was.
    """
    if comm.size == 1:
        whole = {name: array.values for name, array in arrays.items()}
        on_root(comm, lambda: write_arrays(path, whole, about, durable, compressed))
        return
    check_parallel_h5py(comm.size)
    if durable:
        about = {**about, "checksums": {name: _checksum(array) for name, array in arrays.items()}}
    hidden = hidden_beside(path)
    try:
        on_root(comm, lambda: _begin(hidden, about, _bytes_in(arrays)))
        _fill(comm, hidden, arrays, durable, compressed)
        together(comm, lambda: _read_back(hidden, arrays))
        if durable:
            append_checksum(comm, hidden)
        on_root(comm, lambda: os.replace(hidden, path))
    except OutputError as error:
        on_root(comm, lambda: hidden.unlink(missing_ok=True))
        raise OutputError(f"cannot write {path}: {str(error).rpartition(': ')[2]}") from None


def check_whole(comm: Comm, path: Path) -> None:
    """Raise InputError on every rank if a durable file is damaged. Each rank checks its own share."""
    if check_file_checksum(path, comm):
        return
    on_root(comm, lambda: _check_without_checksum(path))
    arrays, about = on_root(comm, lambda: list_arrays(path))
    for name, stored in arrays.items():
        # HDF5 itself tests the checksums of a file that one rank wrote.
        array = DistributedArray.out_of(comm, stored, axis=int(np.argmax(stored.shape)))
        if name in about.get("checksums", {}) and _checksum(array) != about["checksums"][name]:
            raise InputError(f"{path}: cannot be read: {name} is damaged.")


def _check_without_checksum(path: Path) -> None:
    """Check a file that has no final checksum, such as an earlier release's.

    The file is opened in a forked process with a time limit, in case it is damaged.
    """

    def should_have_checksum() -> bool:
        signal.setitimer(signal.ITIMER_PROF, _MAX_SECONDS_TO_OPEN)
        with suppress(InputError), opened(path) as file:
            list_arrays(path)
            return "sealed" in file.attrs
        return False

    try:
        is_damaged = isolated(should_have_checksum)
    except Crash:
        is_damaged = True
    if is_damaged:
        raise InputError(f"{path}: cannot be read: it is damaged, or has been cut short.")


def _checksum(array: DistributedArray) -> list[int]:
    """Return a checksum for each axis that does not depend on the partition.

    It is Σ (2i + 1) b mod 2⁶⁴, where b is a value's bits and i is its index along the axis.
    """
    bits = array.values.view(f"u{array.dtype.itemsize}")
    sums = []
    for axis, length in enumerate(bits.shape):
        others = tuple(other for other in range(bits.ndim) if other != axis)
        indices = np.arange(length, dtype=np.uint64) + (array.layout.first if axis == array.axis else 0)
        own = (2 * indices + 1) @ bits.sum(axis=others, dtype=np.uint64)
        sums.append(array.layout.comm.allreduce(int(own)) % 2**64)
    return sums


def _bytes_in(arrays: Mapping[str, DistributedArray]) -> int:
    return _OVERHEAD + sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays.values())


def _begin(path: Path, about: Mapping[str, Json], size: int) -> None:
    """Create the file on rank 0 alone, since the system's errors are clear there and not inside MPI-IO."""
    path.write_bytes(image({}, about))
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _fill(
    comm: Comm, path: Path, arrays: Mapping[str, DistributedArray], durable: bool, compressed: bool
) -> None:
    import h5py

    # Open MPI would name a semaphore after the file. One left by a killed run would block other runs.
    os.environ.setdefault("OMPI_MCA_sharedfp", "^sm")
    file = _collectively(comm, lambda: h5py.File(path, "r+", driver="mpio", comm=comm))
    try:
        for name, array in arrays.items():
            _collectively(comm, lambda: _add(file, name, array, compressed))  # noqa: B023
        if durable:
            _collectively(comm, lambda: file.attrs.create("sealed", 1))
            _collectively(comm, file.flush)
    finally:
        _collectively(comm, file.close)


def _collectively(comm: Comm, call: Callable[[], "h5py.File | None"]) -> "h5py.File":
    """Call into HDF5 on every rank, and raise OutputError on all of them if any fails."""

    def attempt() -> "h5py.File | None":
        try:
            return call()
        except (OSError, RuntimeError):
            raise OutputError(f"HDF5 failed. {_CAUSES}") from None

    return together(comm, attempt)


def _add(file: "h5py.File", name: str, array: DistributedArray, compressed: bool) -> None:
    import h5py

    layout = array.layout
    filters = {}
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    if compressed and all(array.shape):
        chunk = list(array.shape)
        chunk[array.axis] = layout.chunk
        filters = {"chunks": tuple(chunk), **GZIP}
        transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    dataset = file.create_dataset(name, array.shape, array.dtype, **filters)

    # Use the low-level calls, since h5py would leave a rank with no rows out of a collective write.
    values = np.ascontiguousarray(array.values)
    in_memory = h5py.h5s.create_simple(values.shape)
    in_file = dataset.id.get_space()
    start = [0] * values.ndim
    start[array.axis] = layout.first
    if values.size:
        in_file.select_hyperslab(tuple(start), values.shape)
    else:
        in_file.select_none()
    dataset.id.write(in_memory, in_file, values, dxpl=transfer)


def _read_back(path: Path, arrays: Mapping[str, DistributedArray]) -> None:
    """Verify the file, since MPI-IO may report success for a write that a full disk has cut short."""
    try:
        with opened(path) as file:
            is_whole = all(
                file[name][array.layout.index(array.axis)].tobytes() == array.values.tobytes()
                for name, array in arrays.items()
            )
    except InputError:
        is_whole = False
    if not is_whole:
        raise OutputError(f"it does not read back as it was written. {_CAUSES}")
