"""Whole-file checksums, appended to the end of an HDF5 file, where HDF5 ignores them.

HDF5's own checksums cover only the arrays, and its parser can loop for ever in damaged metadata. So a file is
verified before HDF5 opens it. The checksum is the SHA-256 of the SHA-256 digests of the file's blocks, so the
ranks can hash the blocks in parallel.
"""

import hashlib
import math
import os
from collections.abc import Iterable
from pathlib import Path

from firecardiac.core.parallel import Comm, on_root, together
from firecardiac.errors import InputError

_MARK = b"\nfirecardiac sha256 "
_LENGTH = len(_MARK) + 64
_BLOCK = 2**22


def _checksum(digests: Iterable[bytes]) -> bytes:
    return _MARK + hashlib.sha256(b"".join(digests)).hexdigest().encode()


def file_checksum(content: memoryview) -> bytes:
    """Return the checksum record to append to a file with this content."""
    starts = range(0, len(content), _BLOCK)
    return _checksum(hashlib.sha256(content[start : start + _BLOCK]).digest() for start in starts)


def _checksum_of_file(path: Path, size: int, comm: Comm | None) -> bytes:
    """Return the checksum record of a file's first `size` bytes. With `comm`, each rank reads a part."""
    count = math.ceil(size / _BLOCK)
    rank, ranks = (comm.rank, comm.size) if comm else (0, 1)

    def own_digests() -> list[bytes]:
        digests = []
        with path.open("rb") as file:
            for block in range(count * rank // ranks, count * (rank + 1) // ranks):
                file.seek(block * _BLOCK)
                digests.append(hashlib.sha256(file.read(min(_BLOCK, size - block * _BLOCK))).digest())
        return digests

    if not comm:
        return _checksum(own_digests())
    return _checksum(digest for own in comm.allgather(together(comm, own_digests)) for digest in own)


def append_checksum(comm: Comm, path: Path) -> None:
    """Append a checksum to a file that all ranks have written and closed. Collective."""
    checksum = _checksum_of_file(path, on_root(comm, lambda: path.stat().st_size), comm)

    def append() -> None:
        with path.open("ab") as file:
            file.write(checksum)
            file.flush()
            os.fsync(file.fileno())

    on_root(comm, append)


def _ending(path: Path) -> tuple[int, bytes]:
    """Return the number of bytes that a checksum would cover, and the bytes that follow them."""
    try:
        with path.open("rb") as file:
            size = max(file.seek(0, os.SEEK_END) - _LENGTH, 0)
            file.seek(size)
            return size, file.read()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None


def check_file_checksum(path: Path, comm: Comm | None = None) -> bool:
    """Return whether a file has a checksum. Raise InputError if it has one that does not match."""
    size, ending = on_root(comm, lambda: _ending(path)) if comm else _ending(path)
    if not ending.startswith(_MARK):
        return False
    if _checksum_of_file(path, size, comm) != ending:
        raise InputError(f"{path}: cannot be read: it is damaged, since it does not match its checksum.")
    return True
