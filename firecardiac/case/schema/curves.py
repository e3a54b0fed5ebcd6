"""Values that may vary in time and space: a number, a formula, a table, a CSV file or a sin² pulse."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from firecardiac.case.schema.formula import Formula
from firecardiac.case.schema.section import Toml, beside_case, check_keys
from firecardiac.case.tables.columns import read_columns
from firecardiac.case.tables.units import PRESSURE_UNITS
from firecardiac.errors import InputError


@dataclass(frozen=True)
class Table:
    """A piecewise linear function of time in ms.

    It is constant before its first time and after its last, and repeats if it has a `period`.
    """

    times: np.ndarray
    values: np.ndarray
    period: float | None = None
    varies_in_space = False

    def __call__(self, t: float, points: np.ndarray | None = None) -> float:
        """Return the value at a time in ms, which is the same at all `points`."""
        if self.period:
            t = t % self.period
        return float(np.interp(t, self.times, self.values))


def is_number(value: Toml) -> bool:
    """Return whether a value is a finite int or float. True and False do not count."""
    return type(value) in (int, float) and abs(value) < math.inf


def _table(rows: np.ndarray, period: float | None = None) -> Table:
    stalls = np.flatnonzero(np.diff(rows[:, 0]) <= 0)
    if len(stalls):
        before = rows[stalls[0], 0]
        after = rows[stalls[0] + 1, 0]
        raise InputError(f"times must rise, but {after:g} follows {before:g}.")
    return Table(rows[:, 0], rows[:, 1], period)


def curve(value: Toml, units: dict[str, float] = PRESSURE_UNITS) -> Formula | Table:
    """Return the function of (t, points) that a value in a case describes.

    Args:
        value: A number, a formula, rows [[t, value], ...], { file = ... } or { peak = ..., period = ... }.
        units: The units that a CSV file's header may name, each with its conversion factor.

    Raises:
        InputError: If the value has none of these forms, or its file cannot be read.
    """
    if is_number(value):
        return Table(np.zeros(1), np.array([float(value)]))
    if isinstance(value, str):
        return Formula(value)
    if isinstance(value, list) and value and all(_is_row(row) for row in value):
        return _table(np.array(value, dtype=float))
    if isinstance(value, dict):
        check_keys(value, ["file", "period", "peak", "column"])
        period = value.get("period")
        if period is not None and not (is_number(period) and period > 0):
            raise InputError("period must be a positive number of ms.")
        if isinstance(value.get("file"), str) and "peak" not in value:
            if not isinstance(value.get("column", ""), str):
                raise InputError("column is the title of a column, in quotes.")
            return _table(read_columns(Path(value["file"]), value.get("column"), units), period)
        if is_number(value.get("peak")) and period and not {"file", "column"} & set(value):
            return Formula(f"{value['peak']!r} * sin(pi * t / {period!r})^2")
    raise InputError(
        'give a number, a formula in quotes, rows [[t, value], ...], { file = "curve.csv" } '
        "or { peak = 1.0, period = 600 }."
    )


def _is_row(row: Toml) -> bool:
    return isinstance(row, list) and len(row) == 2 and all(map(is_number, row))


def checked_curve(value: Toml, info: ValidationInfo, units: dict[str, float] = PRESSURE_UNITS) -> Toml:
    """Validate a value with `curve`, and return it as it was given but with any file's path made absolute."""
    if isinstance(value, dict) and isinstance(value.get("file"), str):
        value = {**value, "file": beside_case(value["file"], info)}
    curve(value, units)
    return value


def _checked_stiffness(value: Toml, info: ValidationInfo) -> Toml:
    if isinstance(value, dict):
        if set(value) != {"apex", "base"} or not all(is_number(v) and v >= 0 for v in value.values()):
            raise ValueError("give { apex = 0.01, base = 0.1 }, a number or a formula in x, y and z")
    elif isinstance(value, str):
        if "t" in Formula(value).variables:
            raise ValueError("a stiffness may vary in x, y and z, but not in t")
    elif not is_number(value) or value < 0:
        raise ValueError("give a number that is 0 or more, a formula, or { apex = 0.01, base = 0.1 }")
    return value


Curve = Annotated[Toml, PlainValidator(checked_curve)]
Stiffness = Annotated[Toml, PlainValidator(_checked_stiffness)]
