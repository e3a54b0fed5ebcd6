"""HDF5 files that all ranks write at once, each its own slabs. They hold what `write_arrays` would write."""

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

# Room for HDF5's own tables, in bytes.
_OVERHEAD = 65_536
# Of the processor. Listing a whole file takes a hundredth of that.
_MOST_SECONDS_TO_OPEN = 2.0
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
    """Replace the file as a whole, or raise OutputError on every rank and leave it as it was.

    Rank 0's `about` is kept. A `durable` file has checksums, and has reached the disk.
    """
    if comm.size == 1:
        whole = {name: slab.values for name, slab in arrays.items()}
        on_root(comm, lambda: write_arrays(path, whole, about, durable, compressed))
        return
    check_parallel_h5py(comm.size)
    if durable:
        about = {**about, "checksums": {name: _checksum(slab) for name, slab in arrays.items()}}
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
    """Raise InputError on every rank if a durable file has been damaged. Each reads its share."""
    if check_file_checksum(path, comm):
        return
    on_root(comm, lambda: _check_unsealed(path))
    arrays, about = on_root(comm, lambda: list_arrays(path))
    for name, stored in arrays.items():
        # HDF5 itself tests the checksums of a file that one rank wrote.
        slab = DistributedArray.out_of(comm, stored, axis=int(np.argmax(stored.shape)))
        if name in about.get("checksums", {}) and _checksum(slab) != about["checksums"][name]:
            raise InputError(f"{path}: cannot be read: {name} is damaged.")


def _check_unsealed(path: Path) -> None:
    """An earlier release's file is first opened in a copy of this process, which a time limit can end."""

    def claims_a_seal() -> bool:
        signal.setitimer(signal.ITIMER_PROF, _MOST_SECONDS_TO_OPEN)
        with suppress(InputError), opened(path) as file:
            list_arrays(path)
            return "sealed" in file.attrs
        return False

    try:
        is_damaged = isolated(claims_a_seal)
    except Crash:
        is_damaged = True
    if is_damaged:
        raise InputError(f"{path}: cannot be read: it is damaged, or has been cut short.")


def _checksum(slab: DistributedArray) -> list[int]:
    """For each axis, Σ (2i + 1) bits mod 2⁶⁴, where i is each value's index. No division changes that."""
    bits = slab.values.view(f"u{slab.dtype.itemsize}")
    sums = []
    for axis, length in enumerate(bits.shape):
        others = tuple(other for other in range(bits.ndim) if other != axis)
        indices = np.arange(length, dtype=np.uint64) + (slab.layout.first if axis == slab.axis else 0)
        own = (2 * indices + 1) @ bits.sum(axis=others, dtype=np.uint64)
        sums.append(slab.layout.comm.allreduce(int(own)) % 2**64)
    return sums


def _bytes_in(arrays: Mapping[str, DistributedArray]) -> int:
    return _OVERHEAD + sum(math.prod(slab.shape) * slab.dtype.itemsize for slab in arrays.values())


def _begin(path: Path, about: Mapping[str, Json], size: int) -> None:
    """Rank 0 begins alone, since the system's errors are plain here and are not inside MPI-IO."""
    path.write_bytes(image({}, about))
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _fill(
    comm: Comm, path: Path, arrays: Mapping[str, DistributedArray], durable: bool, compressed: bool
) -> None:
    import h5py

    # Open MPI would keep a semaphore by the file's bare name, which a kill leaves in other runs' way.
    os.environ.setdefault("OMPI_MCA_sharedfp", "^sm")
    file = _by_all(comm, lambda: h5py.File(path, "r+", driver="mpio", comm=comm))
    try:
        for name, slab in arrays.items():
            _by_all(comm, lambda: _add(file, name, slab, compressed))  # noqa: B023
        if durable:
            _by_all(comm, lambda: file.attrs.create("sealed", 1))
            _by_all(comm, file.flush)
    finally:
        _by_all(comm, file.close)


def _by_all(comm: Comm, call: Callable[[], "h5py.File | None"]) -> "h5py.File":
    """A call into HDF5, after which every rank knows if any has failed."""

    def attempt() -> "h5py.File | None":
        try:
            return call()
        except (OSError, RuntimeError):
            raise OutputError(f"HDF5 failed. {_CAUSES}") from None

    return together(comm, attempt)


def _add(file: "h5py.File", name: str, slab: DistributedArray, compressed: bool) -> None:
    import h5py

    layout = slab.layout
    filters = {}
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    if compressed and all(slab.shape):
        chunk = list(slab.shape)
        chunk[slab.axis] = layout.chunk
        filters = {"chunks": tuple(chunk), **GZIP}
        transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    dataset = file.create_dataset(name, slab.shape, slab.dtype, **filters)

    # By the low-level calls, since h5py would leave a rank with an empty slab out of a collective write.
    values = np.ascontiguousarray(slab.values)
    in_memory = h5py.h5s.create_simple(values.shape)
    in_file = dataset.id.get_space()
    start = [0] * values.ndim
    start[slab.axis] = layout.first
    if values.size:
        in_file.select_hyperslab(tuple(start), values.shape)
    else:
        in_file.select_none()
    dataset.id.write(in_memory, in_file, values, dxpl=transfer)


def _read_back(path: Path, arrays: Mapping[str, DistributedArray]) -> None:
    """MPI-IO may report success for a write that a full disk has cut short."""
    try:
        with opened(path) as file:
            is_whole = all(
                file[name][slab.layout.index(slab.axis)].tobytes() == slab.values.tobytes()
                for name, slab in arrays.items()
            )
    except InputError:
        is_whole = False
    if not is_whole:
        raise OutputError(f"it does not read back as it was written. {_CAUSES}")
