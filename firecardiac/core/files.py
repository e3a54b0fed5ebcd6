"""Atomic file writes, and the reading and writing of arrays in HDF5 files.

If the process is killed during a write, either the old file or the new file remains, complete.
"""

import io
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from firecardiac.core.checksums import file_checksum
from firecardiac.errors import InputError

if TYPE_CHECKING:
    import h5py

FORMAT = 1
# Every reader of HDF5 has these filters. A higher level gains little on floating-point numbers.
GZIP = {"compression": "gzip", "compression_opts": 1, "shuffle": True}

# Any JSON value, or any value that `plain` can convert to one.
Json: TypeAlias = Any


def hidden_beside(path: Path) -> Path:
    """Return the hidden temporary path to which a file is written until it is complete."""
    return path.with_name(f".{path.name}.partial")


def write_atomically(path: Path, content: str | bytes | memoryview, durable: bool = False) -> None:
    """Write to a temporary file and rename it to `path`. If `durable`, sync it to the disk first."""
    partial = hidden_beside(path)
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None


def plain(value: object) -> Json:
    """Convert a value to JSON's types: arrays become lists, and NaN and infinities become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def write_json(path: Path, value: Json) -> None:
    """Write indented JSON atomically, with arrays as lists and null for NaN."""
    write_atomically(path, json.dumps(plain(value), indent=2) + "\n")


def image(
    arrays: Mapping[str, np.ndarray],
    about: Mapping[str, Json],
    checksums: bool = False,
    compressed: bool = False,
) -> memoryview:
    """Return the bytes of an HDF5 file that is built in memory.

    Args:
        arrays: The datasets, by name.
        about: Metadata, which is stored as JSON in an attribute.
        checksums: Whether to add a checksum to each dataset, and one for the whole file.
        compressed: Whether to compress the datasets with gzip.
    """
    import h5py  # here, since importing a parallel h5py starts MPI

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs["format"] = FORMAT
        file.attrs["about"] = json.dumps(plain(about))
        if checksums:
            file.attrs["sealed"] = 1
        for name, values in arrays.items():
            filters = {"fletcher32": checksums, **(GZIP if compressed else {})}
            file.create_dataset(name, data=values, **(filters if np.ndim(values) else {}))
    if checksums:
        checksum = file_checksum(buffer.getbuffer())
        buffer.seek(0, io.SEEK_END)
        buffer.write(checksum)
    return buffer.getbuffer()


def write_arrays(
    path: Path,
    arrays: Mapping[str, np.ndarray],
    about: Mapping[str, Json],
    durable: bool = False,
    compressed: bool = False,
) -> None:
    """Write arrays atomically to an HDF5 file, built in memory so that a full disk is an ordinary OSError.

    The metadata `about` is stored as JSON in an attribute. A `durable` file has checksums, and is synced to
    the disk.
    """
    write_atomically(path, image(arrays, about, durable, compressed), durable)


def check_format(path: Path, found: object) -> None:
    """Raise InputError unless the format number found in a file is the one that this release reads."""
    if found != FORMAT:
        raise InputError(
            f"{path}: has format {found}, and this release reads format {FORMAT}. Upgrade firecardiac."
        )


@contextmanager
def opened(path: Path) -> Iterator["h5py.File"]:
    """Open an HDF5 file for serial reading. A damaged or unreadable file raises InputError."""
    import h5py

    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield file
    except (OSError, KeyError, RuntimeError, UnicodeError, json.JSONDecodeError) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None


@dataclass(frozen=True)
class StoredArray:
    """An array in an HDF5 file, of which only the requested slices are read."""

    path: Path
    name: str
    shape: tuple[int, ...]

    def __getitem__(self, index: Any) -> np.ndarray:
        with opened(self.path) as file:
            return file[self.name][index]


def _contents(path: Path, file: "h5py.File") -> tuple[dict[str, "h5py.Dataset"], dict[str, Json]]:
    import h5py

    check_format(path, file.attrs["format"])
    items: dict[str, h5py.HLObject] = {}
    file.visititems(items.__setitem__)
    datasets = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
    return datasets, json.loads(file.attrs["about"])


def read_arrays(path: Path, only: str | None = None) -> tuple[dict[str, np.ndarray], dict[str, Json]]:
    """Return an HDF5 file's arrays and its metadata. With `only`, read just the names with that prefix."""
    with opened(path) as file:
        datasets, about = _contents(path, file)
        return {name: item[()] for name, item in datasets.items() if name.startswith(only or "")}, about


def list_arrays(path: Path) -> tuple[dict[str, StoredArray], dict[str, Json]]:
    """Return an HDF5 file's arrays as StoredArrays, without reading their values, and its metadata."""
    with opened(path) as file:
        datasets, about = _contents(path, file)
        return {name: StoredArray(path, name, item.shape) for name, item in datasets.items()}, about
