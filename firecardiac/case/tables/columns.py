"""Read columns of numbers from a CSV file, whatever its delimiter, decimal mark and header."""

import csv
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

import numpy as np

from firecardiac.case.tables.units import (
    KPA_PER_MMHG,
    PRESSURE_UNITS,
    TIME_UNITS,
    factor,
    is_pressure,
    is_time,
    is_volume,
    names_another_unit,
)
from firecardiac.core.text import read_text
from firecardiac.errors import InputError, located, suggestion

__all__ = ["KPA_PER_MMHG", "Row", "read_columns", "read_numbers"]

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# A spreadsheet's error values, such as #N/A and #DIV/0!, begin like comments.
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t])")
# An ambiguous number such as 1,250, which may be 1.25 or 1250.
_LOOKS_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

_TWO_COLUMNS = "Give the time and the value, or a header for every column"
# The number that stands for NaN while a table is parsed.
_NAN_PLACEHOLDER = "-9e300"

# A line's number in the file, and its cells.
Row = tuple[int, list[str]]


def read_columns(
    path: Path, column: str | None = None, units: dict[str, float] = PRESSURE_UNITS
) -> np.ndarray:
    """Read a curve from a CSV file, and return its times in ms and its values, with shape (rows, 2).

    Args:
        path: The file. Its header, if it has one, may name the units.
        column: The title of the column of values, or the start of that title. By default, it is the only
            column besides the time, or else the only one that is a pressure, or a volume for units of volume.
        units: The units that the values may have, each with its conversion factor.
    """
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-")
    with located(path):
        rows = _split(text)
        data_rows = (index for index, (_, cells) in enumerate(rows) if _is_data(cells))
        first = next(data_rows, None)
        if first is None:
            raise InputError("holds no row of numbers. Give two columns: time in ms, then the value.")
        header = _header(text, rows[:first], rows[first])
        if not header:
            if column is not None:
                raise InputError(f"has no header, so no column '{column}'. Add one, or remove the key.")
            return _numbers(rows[first:], 2, [0, 1])
        time, value = _chosen_columns(header, column, is_volume if "ml" in units else is_pressure)
        factors = [factor(header[time], TIME_UNITS), factor(header[value], units)]
        return _numbers(rows[first:], len(header), [time, value]) * factors


def read_numbers(path: Path) -> tuple[np.ndarray, str]:
    """Return all of a file's numbers, with shape (rows, columns), and the last line of text above them.

    The file may have NaN in place of a number.
    """
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-")
    with located(path):
        rows = _split(re.sub(r"\bnan\b", _NAN_PLACEHOLDER, text, flags=re.IGNORECASE))
        first = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
        if first is None:
            raise InputError("holds no row of numbers.")
        width = len(rows[first][1])
        values = _numbers(rows[first:], width, list(range(width)), "Write NaN for one that is missing")
        above = "\n".join(text.split("\n")[: rows[first][0] - 1]).strip()
        return np.where(values == float(_NAN_PLACEHOLDER), np.nan, values), above.rpartition("\n")[2]


def _header(text: str, above: list[Row], first: Row) -> list[str]:
    """Return the column titles, if any, from the rows above the numbers or else from the last comment."""
    start, cells = first
    lines = text.split("\n")[: start - 1]
    comments = [number for number, line in enumerate(lines, 1) if _COMMENT.match(line)]
    delimiter = _delimiter_of(text.split("\n")[start - 1].strip())
    titles: dict[int, list[str]] = {}
    for number in [number for number, _ in above] or comments[-1:]:
        line = lines[number - 1].strip().lstrip("#")
        if delimiter == " ":
            found = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+', line)
        else:
            found = [
                cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), []) if cell.strip()
            ]
        if len(found) == len(cells) > 1:
            titles[number] = found
    header = [" ".join(parts) for parts in zip(*titles.values())]
    for number, line in enumerate(lines, 1):
        if number not in titles and names_another_unit(line) and not names_another_unit(" ".join(header)):
            raise InputError(
                f"line {number} names a unit, but no column. Write a header like: t (s),p (mmHg)"
            )
    return header


def _chosen_columns(
    header: list[str], column: str | None, is_wanted: Callable[[str], bool]
) -> tuple[int, int]:
    time = next((index for index, title in enumerate(header) if is_time(title)), 0)
    others = {index: title for index, title in enumerate(header) if index != time}
    if column is None:
        found = [index for index, title in others.items() if len(others) == 1 or is_wanted(title)]
    else:
        wanted = column.strip().casefold()
        found = [index for index, title in others.items() if title.casefold() == wanted]
        begins = re.compile(rf"{re.escape(wanted)}(?![^\W_])")
        found = found or [index for index, title in others.items() if begins.match(title.casefold())]
        if not found:
            raise InputError(f"has no column '{column}'. {suggestion(column, others.values())}")
    if len(found) != 1:
        raise InputError(
            f"has several columns. Choose one with the key column: {', '.join(others.values())}."
        )
    return time, found[0]


def _is_data(cells: list[str]) -> bool:
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    return any(numeric) and (len(cells) > 1 or numeric[0])


def _split(text: str) -> list[Row]:
    """Return the rows that are neither blank nor comments, without their empty cells."""
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t;,|"') and not _COMMENT.match(line)
    ]
    if not lines:
        return []
    # The last line is the one least likely to be a title or a header.
    _, last = lines[-1]
    delimiter = _delimiter_of(last.strip())
    rows = []
    for number, line in lines:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"is not CSV: {error}.") from None
        rows.append((number, [cell.strip() for cell in cells if cell.strip()]))
    return rows


def _delimiter_of(line: str) -> str:
    """Return a line's delimiter. A comma is the last resort, since it may be a decimal mark."""
    for mark in ";\t|":
        if mark in line:
            return mark
    words = line.split()
    all_numbers = all(_NUMBER.fullmatch(word) and not word.endswith(",") for word in words)
    if len(words) > 1 and all_numbers and " ," not in line:
        return " "
    return ","


def _numbers(rows: list[Row], width: int, columns: list[int], fix: str = _TWO_COLUMNS) -> np.ndarray:
    """Parse the chosen columns of rows that should each have `width` cells."""
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"line {line} has {len(cells)} values, not {width}. {fix}. "
                "With decimal commas, separate the columns by semicolons."
            )
    rows = [(line, [cells[index] for index in columns]) for line, cells in rows]
    for line, cells in rows:
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                raise InputError(f"line {line}: '{cell}' is not a number. Leave out units and digit groups.")
    _check_decimal_marks([(line, cell) for line, cells in rows for cell in cells])
    values = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    if not np.isfinite(values).all():
        raise InputError("holds a number too large to use.")
    return values


def _check_decimal_marks(cells: list[tuple[int, str]]) -> None:
    commas = [(line, cell) for line, cell in cells if "," in cell]
    if not commas:
        return
    has_points_too = any("." in cell for _, cell in cells)
    all_look_grouped = all(_LOOKS_GROUPED.fullmatch(cell) for _, cell in commas)
    if has_points_too or all_look_grouped:
        line, cell = commas[0]
        raise InputError(
            f"line {line}: the comma in '{cell}' could be a decimal mark or a thousands separator. "
            "Use one decimal mark throughout, and no digit groups."
        )
