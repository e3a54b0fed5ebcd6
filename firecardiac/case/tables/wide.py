"""Read text tables with many named columns, such as ECG recordings, in time linear in their size."""

import csv
import re
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from firecardiac.core.text import read_text
from firecardiac.errors import InputError, located

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
# Digits in groups of three, before any decimals.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:([ ',._’])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "–", "—", "?", "."}
# A spreadsheet's error values, such as #N/A and #DIV/0!, begin like comments.
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]))")
_TITLES_BY_SPACES = r"""\"[^"]*"|'[^']*'|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+"""
_SAMPLED_LINES = 60


@dataclass(frozen=True)
class WideTable:
    """A table of numbers, still as text.

    Attributes:
        titles: The title of each column. The list is empty if the file has no header.
        cells: The text of each column's cells.
        lines: The line number of each row in the file.
        above: The other text that comes before the rows.
        skipped: The line numbers of any text among or after the rows.
    """

    titles: list[str]
    cells: list[tuple[str, ...]]
    lines: list[int]
    above: str
    skipped: list[int]

    def column(self, index: int) -> np.ndarray:
        """Return a column's numbers, with NaN for a missing value. Any other text raises InputError."""
        cells = self.cells[index]
        text = "".join(cells)
        if text.isascii() and "_" not in text and self._decimal_mark == ".":
            with suppress(ValueError):
                values = np.array(cells, dtype=float)
                if not np.isinf(values).any():
                    return values
        mark = self._decimal_mark
        return np.array([_value(cell, line, mark) for line, cell in zip(self.lines, cells)])

    @cached_property
    def _decimal_mark(self) -> str:
        """The decimal mark of the first unambiguous number. A number such as 1,250 does not settle it."""
        ambiguous = None
        for line, row in zip(self.lines, zip(*self.cells)):
            for cell in filter(_is_number, row):
                grouped = _GROUPED.fullmatch(cell)
                if grouped and _NUMBER.fullmatch(cell):
                    ambiguous = ambiguous or ((line, cell) if "," in cell else None)
                elif marks := [
                    mark for mark in ",." if mark in cell and not (grouped and grouped[1] == mark)
                ]:
                    return marks[0]
        if ambiguous:
            raise InputError(
                f"line {ambiguous[0]}: the comma in '{ambiguous[1]}' could be a decimal mark or a thousands "
                "separator. Use one decimal mark throughout, and no digit groups."
            )
        return "."

    def is_numeric(self, index: int) -> bool:
        """Return whether a column holds at least one number."""
        return any(map(_is_number, self.cells[index]))


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _value(cell: str, line: int, mark: str) -> float:
    if cell.casefold() in _MISSING:
        return np.nan
    digits = cell
    if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != mark:
        digits = cell.replace(grouped[1], "")
    if not _NUMBER.fullmatch(digits):
        raise InputError(
            f"line {line}: '{cell}' is not a number. Leave out units, "
            "and write NaN for a value that is missing."
        )
    value = float(digits.replace(",", ".").lower().replace("d", "e"))
    if np.isinf(value):
        raise InputError(f"line {line}: '{cell}' is too large to use.")
    return value


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = re.findall(_TITLES_BY_SPACES, line) if re.search("""["'(\\[]""", line) else line.split()
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"is not CSV: {error}.") from None
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _is_data(cells: list[str]) -> bool:
    """Return whether a row is data, judging by its first cell and by how many of its cells are numbers."""
    filled = [cell for cell in cells if cell.casefold() not in _MISSING]
    numbers = sum(map(_is_number, filled))
    if not filled:
        return any(cell.casefold() in ("nan", "na", "#n/a") for cell in cells)
    return (
        2 * numbers > len(filled) or (numbers >= 3) or (_is_number(cells[0]) and 2 * numbers >= len(filled))
    )


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that gives the most numbers. A comma may be a decimal mark, so it comes last."""
    sample = lines[:: max(1, len(lines) // _SAMPLED_LINES)]
    for delimiter in (";", "\t", "|", " "):
        rows = [[cell for cell in _split(line, delimiter) if cell] for line in sample]
        if delimiter == " ":
            is_plain = [not any(cell[0] == "," or cell[-1] == "," for cell in row) for row in rows]
            rows = [row for row, plain in zip(rows, is_plain) if plain]
        counted = [row for row in rows if len(row) > 1 and _is_data(row)]
        by_commas = sum(_is_data(_split(line, ",")) for line in sample)
        if counted and 2 * len(counted) >= by_commas:
            return delimiter
    return ","


def _titles(above: list[str], delimiter: str, width: int) -> tuple[list[str], list[str]]:
    """Return the titles from the last one or two lines with a cell for each column, and the other lines."""
    rows: list[list[str]] = []
    others = list(above)
    while others and len(rows) < 2:
        line = re.sub(r"^\s*(#+|%+|//)\s*", "", others[-1])
        found = (_split(line, own) for own in dict.fromkeys((delimiter, ",", " ")))
        cells = next((own for own in found if len(own) >= width and not any(own[width:])), None)
        if width == 1 and not rows:
            cells = [line.strip().strip('"')]
        if cells and set("".join(cells)) <= set("-=:_ "):
            others.pop()  # a rule under the titles
            continue
        # Above a row of units there are names. Above a row of names there is only a caption.
        if not cells or (rows and not _are_units(rows[0])):
            break
        rows.insert(0, cells[:width])
        others.pop()
    if len(rows) == 2:
        rows[1] = [f"({cell.strip('()[]')})" if cell else "" for cell in rows[1]]
    return [" ".join(parts).strip() for parts in zip(*rows)], others


def _are_units(cells: list[str]) -> bool:
    unit = r"[(\[]?([mcuμn]?[msv]|m?sec(onds?)?|hh:mm:ss\S*|-|1|)[)\]]?"
    return all(re.fullmatch(unit, cell.casefold()) for cell in cells)


def read_wide_table(path: Path) -> WideTable:
    """Read the rows of numbers in a text file, and their titles. Captions and comments are set aside."""
    text = unicodedata.normalize("NFKC", read_text(path, fallback="cp1252")).replace("\u2212", "-")
    numbered = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t;,|"')]
    content = [(number, line) for number, line in numbered if not _COMMENT.match(line)]
    with located(path):
        delimiter = _delimiter([line for _, line in content])
        rows = [(number, _split(line, delimiter)) for number, line in content]
        is_data = [
            bool(_NUMBER.fullmatch(cells[0]) and _NUMBER.fullmatch(cells[-1])) or _is_data(cells)
            for _, cells in rows
        ]
        data = [row for row, wanted in zip(rows, is_data) if wanted]
        if not data:
            raise InputError("holds no row of numbers.")
        width = Counter(len(cells) for _, cells in data).most_common(1)[0][0]
        # Shorter lines before the table, such as a count or `Rate, 500`, are a caption.
        first = next(index for index, (_, cells) in enumerate(data) if len(cells) >= width)
        data = data[first:]
        start = data[0][0]
        titles, above = _titles([line for number, line in numbered if number < start], delimiter, width)
        for number, cells in data:
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"line {number} has {len(cells)} values, not {width}. Write NaN for one that is missing. "
                    "With decimal commas, separate the columns by semicolons."
                )
        skipped = _skipped(
            [row for row, wanted in zip(rows, is_data) if not wanted and row[0] > start], data, width
        )
    columns = list(zip(*(cells for _, cells in data)))[:width]
    kept = [index for index, cells in enumerate(columns) if any(cells) or (titles and titles[index])]
    return WideTable(
        titles=[titles[index] for index in kept] if titles else [],
        cells=[columns[index] for index in kept],
        lines=[number for number, _ in data],
        above="\n".join(above),
        skipped=skipped,
    )


def _skipped(texts: list[tuple[int, list[str]]], data: list[tuple[int, list[str]]], width: int) -> list[int]:
    """Return the line numbers of text below the first row. A line that may be a mistyped row is refused."""
    for number, cells in texts:
        is_like_a_row = len(cells) == width and (width == 1 or any(map(_is_number, cells)))
        if is_like_a_row and number < data[-1][0]:
            word = next((cell for cell in cells if cell and not _is_number(cell)), "")
            raise InputError(
                f"line {number}: '{word}' is not a number. Write NaN for a value that is missing."
            )
    return [number for number, _ in texts]
