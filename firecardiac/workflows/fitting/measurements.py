"""The base of a fit's measurements, and those of a beat that are curves or single numbers."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.adjoint.trajectory import Trajectory
from firecardiac.anatomy.coordinates import SEGMENTS, Ventricles
from firecardiac.anatomy.landmarks import cavity_volume, default_cavities
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.fit import MeasurementSection
from firecardiac.case.tables.columns import read_columns
from firecardiac.case.tables.units import PRESSURE_UNITS, TIME_UNITS, VOLUME_UNITS, factor, is_time
from firecardiac.case.tables.wide import WideTable, read_wide_table
from firecardiac.core.autodiff import Number
from firecardiac.errors import InputError, located, suggestion
from firecardiac.mesh.meshdata import MeshData

# No measurement of a beat that spans less than this many ms is likely to be in ms.
_BRIEFEST = 5.0
# A cine scan has no more frames than this.
_MOST_FRAMES = 100
# The range of a measured maximum volume, relative to the mesh's cavity.
_PLAUSIBLE_VOLUMES = (0.3, 3.5)
# The range of a ventricle's peak pressure in kPa. A left ventricle's in mmHg is above it.
_PLAUSIBLE_PRESSURES = (0.1, 45.0)
# The range of the largest strain in a table. One in per cent is above it.
_PLAUSIBLE_STRAINS = (0.005, 1.5)
_STRAIN_UNITS = {"%": 0.01, "percent": 0.01, "1": 1.0}


class Measurement(ABC):
    """Measured values, and the way to compute the same from a run.

    Attributes:
        title: What was measured.
        unit: Its unit.
        times: The time in the run of each row, in ms, or None if it has no times.
        measured: The values, with a row for each time, and NaN for any that is missing.
        deviation: The standard deviation of their error.
        labels: The name of each column, if there are few enough to draw.
        points: The material points whose positions it needs, in mm.
    """

    title: str
    unit: str
    times: np.ndarray | None = None
    measured: np.ndarray
    deviation: float
    labels: list[str] | None = None
    points: np.ndarray | None = None

    @abstractmethod
    def modelled(self, results: Any, points: Number = None) -> Number:
        """Return the model's values in the shape of `measured`, given the positions of its own `points`."""

    def residuals(self, modelled: Number) -> Number:
        """Return the errors of the model's values in standard deviations, as a vector."""
        known = np.flatnonzero(np.isfinite(self.measured))
        return (np.ravel(modelled)[known] - self.measured.ravel()[known]) / self.deviation

    def unflattened(self, residuals: np.ndarray) -> np.ndarray:
        """Return `residuals` in the shape of `measured`, with NaN where that has it."""
        table = np.full(self.measured.shape, np.nan)
        table[np.isfinite(self.measured)] = residuals
        return table


def in_the_run(times: np.ndarray, section: MeasurementSection, case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of a file that are in the window, and their times in the run, in ms."""
    if not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise InputError("its times must rise from row to row.")
    if len(times) > 1 and np.ptp(times) < _BRIEFEST:
        raise InputError(
            f"its times span only {np.ptp(times):.3g} ms. Give them in ms, or head their column 't (s)'."
        )
    first, last = section.window or (-np.inf, np.inf)
    rows = np.flatnonzero((first <= times) & (times <= last))
    if not len(rows):
        raise InputError(
            f"window: holds none of the file's times, which run from {times[0]:g} to {times[-1]:g} ms."
        )
    shifted = times[rows] + (section.start or 0.0)
    if shifted[0] < 0 or shifted[-1] > case.time.end * (1 + 1e-9):
        raise InputError(
            f"it covers {shifted[0]:g} to {shifted[-1]:g} ms of the run, which ends at {case.time.end:g} ms. "
            "Change start, window or time.end."
        )
    return rows, shifted


def _check_not_frames(times: np.ndarray) -> None:
    if 2 < len(times) <= _MOST_FRAMES and times[0] in (0, 1) and (np.diff(times) == 1).all():
        raise InputError(
            f"its times, {times[0]:g} to {times[-1]:g}, look like frame numbers. Give them in ms."
        )


def _unit_factor(section: MeasurementSection, units: Mapping[str, float]) -> float | None:
    if section.unit and section.unit.lower().replace("³", "3") not in units:
        raise InputError(f"unit: is not known. {suggestion(section.unit, units)}")
    return units[section.unit.lower().replace("³", "3")] if section.unit else None


class Curve(Measurement):
    """A cavity's volume or pressure against time."""

    def __init__(self, section: MeasurementSection, case: Case, mesh: MeshData) -> None:
        is_a_volume = section.type == "volume"
        cavities = {
            "+".join(map(str, np.atleast_1d(on))): on for own in case.circulation for on in own.surfaces
        }
        if is_a_volume:
            cavities = (
                dict(default_cavities(mesh) if case.output.cavities is None else case.output.cavities)
                | cavities
            )
        name = section.cavity or next(iter(cavities), "")
        if name not in cavities:
            needs = "" if is_a_volume else " with a [[circulation]]"
            raise InputError(f"cavity: the case has no cavity '{name}'{needs}. {suggestion(name, cavities)}")
        self._column = f"{section.type}:{name}"
        self.title, self.unit, self.labels = (
            f"{section.type} of {name}",
            "mm³" if is_a_volume else "kPa",
            [name],
        )

        units = VOLUME_UNITS if is_a_volume else PRESSURE_UNITS
        stated = _unit_factor(section, units)
        path = Path(str(section.file))
        times, values = read_columns(path, section.column, units).T
        as_written = read_columns(path, section.column, dict.fromkeys(units, 1.0))[:, 1]
        with located(path):
            if (
                stated
                and not np.array_equal(values, as_written)
                and not np.allclose(values, stated * as_written)
            ):
                raise InputError("its header has another unit than the key unit. Correct one of them.")
            values = stated * as_written if stated else values
            _check_not_frames(times)
            rows, self.times = in_the_run(times, section, case)
            size = cavity_volume(mesh, cavities[name]) if is_a_volume else 1.0
            low, high = _PLAUSIBLE_VOLUMES if is_a_volume else _PLAUSIBLE_PRESSURES
            if not low * size <= values.max() <= high * size:
                beside = f"the mesh's cavity holds {size:.3g} mm³" if is_a_volume else "no ventricle does"
                example = "mL" if is_a_volume else "mmHg"
                raise InputError(
                    f"it peaks at {values.max():.3g} {self.unit}, and {beside}. "
                    f'Set unit, such as "{example}".'
                )
        self.measured = values[rows, None]
        self.deviation = section.deviation or 0.02 * float(values.max())

    def modelled(self, results: Trajectory, points: Number = None) -> Number:
        """Return the volume in mm³, or the pressure in kPa."""
        assert self.times is not None
        return results.at(self.times, results.history[self._column])[:, None]


class SegmentalStrains(Measurement):
    """The strain L / L₀ − 1 of AHA segments against time, where L₀ is the length at the file's time 0."""

    unit = "1"

    def __init__(self, section: MeasurementSection, case: Case, mesh: MeshData) -> None:
        Ventricles(mesh)
        if not case.reads_the_heart:
            raise InputError("strains need output.heart = true.")
        self.title = f"{section.direction} strain"
        self._direction = section.direction
        self._reference = section.start or 0.0
        path = Path(str(section.file))
        table = read_wide_table(path)
        # A header such as t,1,2,3 is mostly numbers, and so is read as a row.
        if not table.titles and is_time(table.cells[0][0]):
            table = WideTable(
                [own[0] for own in table.cells],
                [own[1:] for own in table.cells],
                table.lines[1:],
                table.above,
                table.skipped,
            )
        with located(path):
            time = next((index for index, title in enumerate(table.titles) if is_time(title)), 0)
            columns = {
                index: _segment(title)
                for index, title in enumerate(table.titles)
                if index != time and table.is_numeric(index)
            }
            if not columns or len(set(columns.values())) < len(columns):
                raise InputError("needs a header with the time and each segment once, such as: t (ms),1,2,3")
            times = table.column(time) * factor(table.titles[time], TIME_UNITS)
            _check_not_frames(times)
            rows, self.times = in_the_run(times, section, case)
            in_percent = any("%" in text for text in (*table.titles, table.above))
            scale = _unit_factor(section, _STRAIN_UNITS) or (0.01 if in_percent else 1.0)
            values = scale * np.column_stack([table.column(index) for index in columns])
            largest = np.nanmax(np.abs(values), initial=0)
            if not _PLAUSIBLE_STRAINS[0] <= largest <= _PLAUSIBLE_STRAINS[1]:
                raise InputError(
                    f"its largest strain is {largest:.3g}, where a heart's is about 0.2. "
                    'Set unit to "%" or "1".'
                )
            if np.nanmin(values) > 0.5:
                raise InputError("its values look like stretches. Subtract 1, so that they begin at 0.")
        self.labels = list(columns.values())
        self.measured = values[rows]
        self.deviation = section.deviation or 0.02

    def modelled(self, results: Trajectory, points: Number = None) -> Number:
        """Return each segment's strain."""
        assert self.labels and self.times is not None
        stretches = np.stack(
            [results.history[f"{self._direction}_stretch:{own}"] for own in self.labels], axis=1
        )
        if not np.isfinite(stretches).all():
            raise InputError("strains: a measured segment holds no cell of the mesh. Use a finer mesh.")
        return results.at(self.times, stretches) / results.at([self._reference], stretches) - 1


def _segment(title: str) -> str:
    """Return the AHA segment that a title such as "seg 7" names, or "all" for the global strain."""
    if re.search(r"global|\ball\b|\bg[lcr]s\b", title.lower()):
        return "all"
    numbers = re.findall(r"\d+", re.sub(r"[(\[].*", "", title))
    if len(numbers) != 1 or int(numbers[0]) not in SEGMENTS:
        raise InputError(
            f"the column '{title}' names no AHA segment. Head it with a number from 1 to 17, or global."
        )
    return str(int(numbers[0]))


class SingleOutput(Measurement):
    """One number of a run's summary."""

    unit = ""

    def __init__(self, section: MeasurementSection, case: Case, mesh: MeshData) -> None:
        assert section.output and section.deviation
        self.title = section.output
        self.measured = np.array([[section.value]])
        self.deviation = section.deviation

    def modelled(self, results: Trajectory, points: Number = None) -> Number:
        """Return the output."""
        return np.reshape(results.output(self.title), (1, 1))
