"""Readings in clinical units, and their healthy ranges. docs/validation/heart.md has the sources."""

from collections.abc import Mapping
from typing import NamedTuple

from firecardiac.case.tables.columns import KPA_PER_MMHG
from firecardiac.core.files import Json

# The factor from the solver's unit (of mm, ms and kPa) to each clinical unit.
PER_OUR_UNIT = {
    "mL": 1e-3,
    "%": 100.0,
    "mmHg": 1 / KPA_PER_MMHG,
    "mmHg/s": 1000 / KPA_PER_MMHG,
    "mmHg %": 100 / KPA_PER_MMHG,
    "ms": 1.0,
    "mm": 1.0,
    "°": 1.0,
}
# The solver's unit that corresponds to each clinical unit.
OUR_UNITS = {unit: unit for unit in PER_OUR_UNIT} | {
    "mL": "mm³",
    "%": "1",
    "mmHg": "kPa",
    "mmHg/s": "kPa/ms",
    "mmHg %": "kPa",
}


class Reading(NamedTuple):
    """The title and clinical unit of a reading, and its healthy range in each ventricle where known."""

    title: str
    unit: str
    lv: tuple[float, float] | None = None
    rv: tuple[float, float] | None = None


READINGS = {
    "end_diastolic_volume": Reading("End-diastolic volume", "mL", (83, 218), (78, 256)),
    "end_systolic_volume": Reading("End-systolic volume", "mL"),
    "stroke_volume": Reading("Stroke volume", "mL"),
    "ejection_fraction": Reading("Ejection fraction", "%", (48, 71)),
    "end_diastolic_pressure": Reading("End-diastolic pressure", "mmHg", (4, 12)),
    "peak_pressure": Reading("Peak pressure", "mmHg", (90, 140), (20, 30)),
    "contraction_time": Reading("Isovolumic contraction", "ms", (20, 60)),
    "ejection_time": Reading("Ejection", "ms", (246, 338)),
    "relaxation_time": Reading("Isovolumic relaxation", "ms", (58, 134)),
    "dpdt_max": Reading("Greatest dP/dt", "mmHg/s", (1500, 2000)),
    "dpdt_min": Reading("Least dP/dt", "mmHg/s", (-2278, -1342)),
    "longitudinal_strain": Reading("Longitudinal strain", "%", (-22.1, -15.9)),
    "circumferential_strain": Reading("Circumferential strain", "%", (-27.8, -20.9)),
    "radial_strain": Reading("Radial strain", "%", (35.1, 59.0)),
    "twist": Reading("Twist", "°", (6, 18)),
    "plane_displacement": Reading("Mitral plane displacement", "mm", (10, 20)),
    "apex_displacement": Reading("Apex displacement", "mm"),
    "long_axis_shortening": Reading("Long-axis shortening", "%"),
    "work": Reading("Work index", "mmHg %", (1367, 2583)),
}


def in_clinical_units(key: str, value: float) -> float:
    """Convert the reading `key` from the solver's units to its unit in `READINGS`."""
    return value * PER_OUR_UNIT[READINGS[key].unit]


def _beside_its_range(key: str, value: float | None, healthy: tuple[float, float] | None) -> list[str]:
    if value is None:
        return ["", ""]
    shown = in_clinical_units(key, value)
    text = f"{shown:.0f}" if abs(shown) >= 100 else f"{shown:.1f}"
    if not healthy:
        return [text, ""]
    low, high = healthy
    flag = "" if low <= float(text) <= high else " (outside)"
    return [text + flag, f"{low:g} to {high:g}"]


def reading_table(heart: Mapping[str, Mapping[str, Json]]) -> list[list[str]]:
    """Return a header and rows of text that show a summary's `heart` readings beside the healthy ranges."""
    rows = [["", *(title for ventricle in heart for title in (ventricle.upper(), "Healthy"))]]
    for key, reading in READINGS.items():
        cells = []
        for ventricle, figures in heart.items():
            cells += _beside_its_range(key, figures.get(key), getattr(reading, ventricle))
        if any(cells):
            rows.append([f"{reading.title} ({reading.unit})", *cells])
    return rows
