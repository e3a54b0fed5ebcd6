"""Reasons not to take a run's readings at their word.

The figures of a heart's last whole beat, from a run's history. Units are mm, ms and kPa.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firecardiac.anatomy.coordinates import SEGMENTS
from firecardiac.core.files import Json
from firecardiac.models.circulation.cardiac_cycle import CONTRACTING, EJECTING, FILLING, extremes_with

Columns = Mapping[str, np.ndarray]
DIRECTIONS = ("longitudinal", "circumferential", "radial")

# The part by which the two stroke volumes of a steady loop may differ.
_STEADY = 0.05


@dataclass(frozen=True)
class Systole:
    """Rows of the history: the last of filling, the first and last of ejection, and the next of filling."""

    filled: int
    opened: int
    emptied: int
    refilling: int

    @property
    def rows(self) -> slice:
        """From the end of filling to its next beginning."""
        return slice(self.filled, self.refilling + 1)


def last_systole(phases: np.ndarray) -> Systole | None:
    """The last ejection that filling has followed, or None."""
    filling = np.flatnonzero(phases == FILLING)
    ejecting = np.flatnonzero(phases == EJECTING)
    ejecting = ejecting[(ejecting > filling.min(initial=len(phases))) & (ejecting < filling.max(initial=0))]
    if not len(ejecting):
        return None
    emptied = ejecting[-1]
    filled = filling[filling < emptied][-1]
    return Systole(filled, ejecting[ejecting > filled][0], emptied, filling[filling > emptied][0])


def _pumping(history: Columns, cavity: str, systole: Systole) -> dict[str, Json]:
    time = history["time"]
    volume = history[f"volume:{cavity}"][systole.rows]
    pressure = history[f"pressure:{cavity}"][systole.rows]
    greatest = least = volume[0]
    for own, phase in zip(volume[:-1], history[f"phase:{cavity}"][systole.rows]):
        greatest, least = extremes_with((greatest, least), own, phase)
    slopes = np.diff(pressure) / np.diff(time[systole.rows])
    # A valve has turned within the step that first shows it, so that step's middle is the best guess.
    turns = np.array([systole.filled + 1, systole.opened, systole.emptied + 1, systole.refilling])
    contraction, ejection, relaxation = np.diff(time[turns] + time[turns - 1]) / 2
    return {
        "cavity": cavity,
        "end_diastole": time[systole.filled],
        "end_diastolic_volume": greatest,
        "end_systolic_volume": least,
        "stroke_volume": greatest - least,
        "ejection_fraction": 1 - least / greatest,
        "end_diastolic_pressure": pressure[0],
        "peak_pressure": pressure.max(),
        "contraction_time": contraction,
        "ejection_time": ejection,
        "relaxation_time": relaxation,
        "dpdt_max": slopes.max(),
        "dpdt_min": slopes.min(),
    }


def strain(history: Columns, direction: str, segment: int | str, filled: int) -> np.ndarray:
    """L / L₀ − 1 at each step, where L₀ is the length in the row `filled`. The segment may be "all"."""
    stretch = history[f"{direction}_stretch:{segment}"]
    return stretch / stretch[filled] - 1


def twist(history: Columns, filled: int) -> np.ndarray:
    """In degrees at each step: the apex's rotation less the base's, since the row `filled`."""
    turn = history["rotation:apex"] - history["rotation:base"]
    return turn - turn[filled]


def _extreme(values: np.ndarray) -> float:
    return float(values[np.abs(values).argmax()])


def _motion(history: Columns, cavity: str, systole: Systole) -> dict[str, Json]:
    rows = systole.rows
    pressure = history[f"pressure:{cavity}"][rows]

    def of_the_wall(segment: int | str) -> dict[str, float]:
        courses = {name: strain(history, name, segment, systole.filled) for name in DIRECTIONS}
        work = -np.trapezoid(pressure, courses["longitudinal"][rows])
        return {f"{name}_strain": course[systole.emptied] for name, course in courses.items()} | {
            "work": work
        }

    base, apex, length = (history[f"long_axis:{key}"][rows] for key in ("base", "apex", "length"))
    return {
        **of_the_wall("all"),
        "twist": _extreme(twist(history, systole.filled)[rows]),
        "plane_displacement": _extreme(base[0] - base),
        "apex_displacement": _extreme(apex - apex[0]),
        "long_axis_shortening": 1 - length.min() / length[0],
        "segments": {str(number): of_the_wall(number) for number in SEGMENTS},
    }


def heart_readings(history: Columns, cavities: Mapping[str, str]) -> dict[str, Json]:
    """For lv and rv, given their cavities' names: the figures of the last whole beat, if there has been one.

    Strains are from the end of filling to the end of ejection. `work` is −∫ p dε for the longitudinal strain
    ε while the filling valve is shut, in kPa.
    """
    readings = {}
    for ventricle, cavity in cavities.items():
        systole = last_systole(history[f"phase:{cavity}"])
        if systole:
            readings[ventricle] = _pumping(history, cavity, systole)
        if systole and ventricle == "lv" and "rotation:apex" in history:
            readings[ventricle] |= _motion(history, cavity, systole)
    return readings


def lumped_readings(beat: Columns) -> dict[str, Json]:
    """`heart_readings` for the columns of a closed loop's Beat, which is taken to repeat."""
    time = beat["time"]
    period = len(time) * (time[1] - time[0])
    history = {"time": np.append(time, time + period)}
    for ventricle, atrium, artery in (("lv", "la", "sa"), ("rv", "ra", "pa")):
        pressure = beat[f"{ventricle}_pressure"]
        is_open = [pressure > beat[f"{artery}_pressure"], pressure < beat[f"{atrium}_pressure"]]
        history[f"phase:{ventricle}"] = np.tile(np.select(is_open, [EJECTING, FILLING], CONTRACTING), 2)
        history[f"pressure:{ventricle}"] = np.tile(pressure, 2)
        history[f"volume:{ventricle}"] = np.tile(beat[f"{ventricle}_volume"], 2)
    return heart_readings(history, {"lv": "lv", "rv": "rv"})


def reading_warnings(
    history: Columns, cavities: Mapping[str, str], jumps: Sequence[float] | None
) -> Iterator[str]:
    """`jumps` are the times in ms at which a closed loop has settled, or None if there is no closed loop."""
    heart = heart_readings(history, cavities)
    for ventricle, cavity in cavities.items():
        if ventricle not in heart:
            yield f"{ventricle} completed no beat, so it has no readings. Run longer, or check its calcium."
        if history[f"volume:{cavity}"].min() <= 0:
            yield f"the walls of {ventricle} passed through each other. Lower its tension."
        rows = np.searchsorted(history["time"], np.subtract(jumps or [], 1e-6))
        if (history[f"phase:{cavity}"][rows] != FILLING).any():
            yield f"the loop settled while {ventricle} was not filling. Make the period longer."
    if jumps is not None and len(heart) == 2:
        left, right = (heart[ventricle]["stroke_volume"] for ventricle in ("lv", "rv"))
        if abs(left - right) > _STEADY * max(left, right):
            yield "the two stroke volumes differ, so the beat is not steady. Run and settle for longer."
