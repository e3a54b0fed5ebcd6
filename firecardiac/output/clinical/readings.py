"""Clinical readings of the last complete beat in a run's history, and warnings about their validity.

Units are mm, ms and kPa.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firecardiac.anatomy.coordinates import SEGMENTS
from firecardiac.core.files import Json
from firecardiac.models.circulation.cardiac_cycle import CONTRACTING, EJECTING, FILLING, extremes_with

Columns = Mapping[str, np.ndarray]
DIRECTIONS = ("longitudinal", "circumferential", "radial")

# The fraction by which the two stroke volumes of a steady closed loop may differ.
_STEADY = 0.05


@dataclass(frozen=True)
class Systole:
    """The valve events of one beat, as row indices of the history.

    Attributes:
        filled: The last row of filling, which is end-diastole.
        opened: The first row of ejection.
        emptied: The last row of ejection, which is end-systole.
        refilling: The first row of the next filling.
    """

    filled: int
    opened: int
    emptied: int
    refilling: int

    @property
    def rows(self) -> slice:
        """The rows from end-diastole to the start of the next filling, inclusive."""
        return slice(self.filled, self.refilling + 1)


def last_systole(phases: np.ndarray) -> Systole | None:
    """Return the last systole with filling before and after it in a history of phases, or None."""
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
    # A valve opens or closes during the step that first shows it, so that step's middle is the best estimate.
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
    """Return the strain L / L₀ − 1 at each step, where L₀ is the length in the end-diastolic row `filled`.

    `direction` is one of `DIRECTIONS`. `segment` is an AHA segment's number, or "all" for the global strain.
    """
    stretch = history[f"{direction}_stretch:{segment}"]
    return stretch / stretch[filled] - 1


def twist(history: Columns, filled: int) -> np.ndarray:
    """Return the apex's rotation less the base's at each step, in degrees, relative to the row `filled`."""
    turn = history["rotation:apex"] - history["rotation:base"]
    return turn - turn[filled]


def _extreme(values: np.ndarray) -> float:
    return values[np.abs(values).argmax()]


def _motion(history: Columns, cavity: str, systole: Systole) -> dict[str, Json]:
    rows = systole.rows
    pressure = history[f"pressure:{cavity}"][rows]

    def strains_and_work(segment: int | str) -> dict[str, float]:
        courses = {name: strain(history, name, segment, systole.filled) for name in DIRECTIONS}
        work = -np.trapezoid(pressure, courses["longitudinal"][rows])
        return {f"{name}_strain": course[systole.emptied] for name, course in courses.items()} | {
            "work": work
        }

    base, apex, length = (history[f"long_axis:{key}"][rows] for key in ("base", "apex", "length"))
    return {
        **strains_and_work("all"),
        "twist": _extreme(twist(history, systole.filled)[rows]),
        "plane_displacement": _extreme(base[0] - base),
        "apex_displacement": _extreme(apex - apex[0]),
        "long_axis_shortening": 1 - length.min() / length[0],
        "segments": {str(number): strains_and_work(number) for number in SEGMENTS},
    }


def heart_readings(history: Columns, cavities: Mapping[str, str]) -> dict[str, Json]:
    """Compute the clinical readings of each ventricle's last complete beat.

    Strains are measured from end-diastole to the end of ejection. The myocardial work index, in kPa, is

        work = −∫ p dε

    for the longitudinal strain ε, while the inflow valve is closed.

    Args:
        history: The columns of a run's history, as in `Results.history`.
        cavities: The name of the cavity of each ventricle, "lv" or "rv".

    Returns:
        The readings of each ventricle that has completed a beat, in mm, ms and kPa and as fractions: its
        volumes, pressures and phase durations. The left ventricle also has its strains, twist and long-axis
        motion if the history recorded them.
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
    """Return the `heart_readings` of one beat of a lumped closed loop, which is assumed to be periodic."""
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
    """Yield warnings about anything that makes the clinical readings unreliable.

    `history` and `cavities` are as for `heart_readings`. `jumps` are the times in ms at which a closed loop
    was moved towards its steady state, or None if there is no closed loop.
    """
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
