"""CSV files that grow by a row at each step."""

import csv
import io
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

# Stands for a carriage return while a row is parsed. It is in Unicode's private area.
_RETURN = "\ue00d"


def _quoted(name: str) -> str:
    """Quote a name if it holds a character at which some program would end a cell or a row."""
    if not re.search(r'[,;"\t\r\n]', name):
        return name
    return '"' + name.replace('"', '""') + '"'


def _rows(lines: Iterable[str]) -> Iterator[list[str]]:
    """Parse lines that end in line feeds. Release 0.1.0 left a carriage return in a name unquoted."""
    shielded = (re.sub(r"\r(?!\n)", _RETURN, line) for line in lines)
    for row in csv.reader(shielded):
        yield [cell.replace(_RETURN, "\r") for cell in row]


class GrowingTable:
    """A CSV file to which rows are appended. They are buffered in memory until `flush`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._rows: list[Mapping[str, float]] = []
        self._summed = 0
        self._sum = 0

    def add(self, row: Mapping[str, float]) -> None:
        """Queue a row. Every row must have the same keys in the same order."""
        self._rows.append(row)

    def flush(self) -> None:
        """Append the buffered rows to 12 digits, with a header if the file is new. `forget` clears them."""
        columns = self._header()
        with self.path.open("a", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            if self._rows and not columns:
                columns = list(self._rows[0])
                file.write(",".join(map(_quoted, columns)) + "\n")
            writer.writerows([f"{row.get(name, np.nan):.12g}" for name in columns] for row in self._rows)

    def _header(self) -> list[str]:
        """Return the file's existing columns. It keeps them, whatever a later release would record."""
        if not self.path.is_file():
            return []
        with self.path.open("rb") as file:
            return next(_rows(line.decode(errors="replace") for line in file), [])

    def size(self) -> int:
        """Synchronise the file to the disk, and return its size in bytes."""
        with self.path.open("rb") as file:
            os.fsync(file.fileno())
            return os.fstat(file.fileno()).st_size

    def checksum(self, size: int) -> int:
        """Return the CRC-32 of the first `size` bytes. Each call reads only what the last one did not."""
        if size < self._summed:
            self._summed = self._sum = 0
        with self.path.open("rb") as file:
            file.seek(self._summed)
            self._sum = zlib.crc32(file.read(size - self._summed), self._sum)
        self._summed = size
        return self._sum

    def cut_to(self, size: int) -> None:
        """Truncate the file to the whole rows in its first `size` bytes. A deleted file starts again."""
        if self.path.exists():
            whole_rows = self.path.read_bytes()[:size].rfind(b"\n") + 1
            os.truncate(self.path, whole_rows)

    def forget(self) -> None:
        """Clear the buffered rows, whether or not they were written."""
        self._rows = []


def read_table(path: Path) -> dict[str, np.ndarray]:
    """Return a CSV file's columns by name. An incomplete last row is left out."""
    text = path.read_bytes().decode(errors="replace") if path.exists() else ""
    whole_rows = text[: text.rfind("\n") + 1]
    reader = _rows(io.StringIO(whole_rows, newline="\n"))
    header = next(reader, [])
    rows = list(reader)
    values = np.array(rows, dtype=float).reshape(len(rows), len(header))
    return dict(zip(header, values.T))
