"""Low-level parsing of lines and numbers from a file's bytes, with checks of counts against its size."""

import warnings
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from firecardiac.core.memory import check_memory
from firecardiac.core.text import encoding_of
from firecardiac.errors import InputError
from firecardiac.mesh.io.raw import integers

TRUNCATED = "ends before its data does; the file is truncated or its counts are wrong. Export it again."
# The maximum number of bytes that are searched for words at a time.
_WINDOW = 2**20


def read_bytes(path: Path) -> bytes:
    """Return a file's bytes. Text with a byte-order mark is converted to plain UTF-8."""
    try:
        check_memory(4 * path.stat().st_size, f"reading {path.name}")
        if not path.is_file():
            raise InputError(f"{path.name} is not an ordinary file.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path.name}: {error.strerror}. Check the path.") from None
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff", b"\xef\xbb"):
        raw = raw.decode(encoding_of(raw)).encode()
    if not raw or raw.isspace():
        raise InputError(f"{path.name} is empty.")
    return raw


def companion(path: Path, suffix: str) -> Path:
    """Return the path with the same stem and another suffix, in the same letter case."""
    if not path.is_file() and Path(f"{path}{suffix}").is_file():
        return Path(f"{path}{suffix}")
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def numbers(text: bytes | str, dtype: DTypeLike = float) -> np.ndarray:
    """Parse numbers separated by white space into a flat array. Raise InputError for any other text."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DeprecationWarning)  # how older NumPy reports stray text
        try:
            return np.fromstring(text, dtype=dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            raise InputError(
                "has text where numbers should be; the file is damaged. Export it again."
            ) from None


def words_per_line(text: bytes) -> np.ndarray:
    """Return the number of words on each line that is not blank."""
    characters = np.frombuffer(text + b"\n", np.uint8)
    solid = characters > ord(" ")
    starts = np.flatnonzero(solid[1:] > solid[:-1]) + 1
    line_ends = np.flatnonzero(characters == ord("\n"))
    # A word at the very beginning follows no blank, so `starts` lacks it.
    counts = np.diff(np.searchsorted(starts, line_ends), prepend=-int(solid[0]))
    return counts[counts > 0]


class ByteCursor:
    """A read position in a file that may mix text and binary data. `byte_order` is NumPy's "<" or ">"."""

    def __init__(self, raw: bytes, position: int = 0, byte_order: str = "<") -> None:
        self.raw = raw
        self.position = position
        self.byte_order = byte_order

    def line(self) -> str:
        """Read the next line that is not blank, or return "" at the end of the file."""
        while self.position < len(self.raw):
            if line := self.next_line():
                return line
        return ""

    def next_line(self) -> str:
        """Read the rest of the current line, stripped, even if it is blank."""
        end = self.raw.find(b"\n", self.position)
        end = len(self.raw) if end < 0 else end
        line = self.raw[self.position : end]
        self.position = end + 1
        return line.decode(errors="replace").strip()

    def until(self, marker: bytes) -> bytes:
        """Read the bytes before the next `marker`, and move past the marker."""
        end = self.raw.find(marker, self.position)
        if end < 0:
            raise InputError(TRUNCATED)
        text = self.raw[self.position : end]
        self.position = end + len(marker)
        return text

    def take_words(self, count: int) -> bytes:
        """Read the text up to the end of the next `count` words, across any number of lines."""
        start = self.position
        while count > 0:
            size = min(_WINDOW, 32 * count)
            if self.position >= len(self.raw):
                raise InputError(TRUNCATED)
            # One character more shows whether a word ends with the window.
            window = self.raw[self.position : self.position + size + 1].ljust(size + 1)
            solid = np.frombuffer(window, np.uint8) > ord(" ")
            ends = np.flatnonzero(solid[:-1] > solid[1:]) + 1
            self.position += int(ends[count - 1]) if len(ends) >= count else size
            count -= len(ends)
        return self.raw[start : self.position]

    def take_bytes(self, count: int) -> bytes:
        """Read the next `count` bytes. Raise InputError if fewer remain."""
        if not 0 <= count <= len(self.raw) - self.position:
            raise InputError(TRUNCATED)
        self.position += int(count)
        return self.raw[self.position - count : self.position]

    def take(self, count: int, dtype: DTypeLike) -> np.ndarray:
        """Read the next `count` binary values, widened to 64 bits. Structured records are not converted."""
        kind = np.dtype(dtype).newbyteorder(self.byte_order)  # type: ignore[arg-type]
        if not 0 <= int(count) * kind.itemsize <= len(self.raw) - self.position:
            raise InputError(TRUNCATED)
        values = np.frombuffer(self.raw, kind, int(count), self.position)
        self.position += values.nbytes
        if kind.names:
            return values
        return values.astype(float if kind.kind == "f" else np.int64)


class TextCursor:
    """A cursor over numbers in text, with the same `take` as ByteCursor, so that one parser reads both."""

    def __init__(self, text: bytes, dtype: DTypeLike = float) -> None:
        self.values = numbers(text, dtype)
        self.position = 0

    def take(self, count: int, dtype: DTypeLike) -> np.ndarray:
        """Read the next `count` numbers, which must be integers unless `dtype` is a float."""
        if not 0 <= int(count) <= len(self.values) - self.position:
            raise InputError(TRUNCATED)
        values = self.values[self.position : self.position + int(count)]
        self.position += int(count)
        return values if np.dtype(dtype).kind == "f" else integers(values)
