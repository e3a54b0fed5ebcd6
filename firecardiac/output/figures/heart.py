"""Clinical plots of the last complete beat. Each function returns None if the run has no such beat."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Wedge

from firecardiac.anatomy.coordinates import APEX_SEGMENT, APICAL_ORDER, BASAL_ORDER
from firecardiac.output.clinical.normal_ranges import PER_OUR_UNIT, READINGS, in_clinical_units
from firecardiac.output.clinical.readings import DIRECTIONS, Systole, last_systole, strain, twist
from firecardiac.output.figures.drawing import figure
from firecardiac.output.results import Results

_ATRIA = {"lv": "la_pressure", "rv": "ra_pressure"}
# The length of diastole that is shown on each side of systole, in ms.
_MARGIN = 200.0


def _last_beat(results: Results, ventricle: str) -> tuple[Systole, np.ndarray]:
    """Return a ventricle's last systole, and a mask of the history's rows to show."""
    cavity = results.summary["heart"][ventricle]["cavity"]
    time = results.history["time"]
    systole = last_systole(results.history[f"phase:{cavity}"])
    assert systole
    return systole, (time >= time[systole.filled] - _MARGIN) & (time <= time[systole.refilling] + _MARGIN)


def _shade_isovolumic(panel: Axes, time: np.ndarray, systole: Systole) -> None:
    for first, last in ((systole.filled, systole.opened), (systole.emptied, systole.refilling)):
        panel.axvspan(time[first], time[last], color="0.9", linewidth=0)


def wiggers(results: Results) -> Figure | None:
    """Plot a Wiggers diagram: pressures, volume and any ECG, with the isovolumic phases shaded."""
    heart = results.summary.get("heart")
    if not heart:
        return None
    history = results.history
    time = history["time"]
    lead = next(iter(results.series("ecg").values()), None)
    sheet, axes = figure(2 if lead is None else 3, len(heart), size=(4.8, 2.4), sharex="col")
    for column, (ventricle, figures) in zip(axes.reshape(-1, len(heart)).T, heart.items()):
        systole, shown = _last_beat(results, ventricle)
        cavity = figures["cavity"]
        pressures = {
            "ventricle": history[f"pressure:{cavity}"],
            "artery": history[f"arterial_pressure:{cavity}"],
        }
        for values in results.series(_ATRIA[ventricle]).values():
            pressures["atrium"] = values
        for name, values in pressures.items():
            column[0].plot(time[shown], values[shown] * PER_OUR_UNIT["mmHg"], label=name)
        column[0].set(title=ventricle.upper(), ylabel="pressure (mmHg)")
        column[1].plot(time[shown], history[f"volume:{cavity}"][shown] * PER_OUR_UNIT["mL"])
        column[1].set(ylabel="volume (mL)")
        if lead is not None:
            column[2].plot(time[shown], lead[shown])
            column[2].set(ylabel="pseudo-ECG (mV)")
        column[-1].set(xlabel="time (ms)")
        for panel in column:
            _shade_isovolumic(panel, time, systole)
    axes[0].legend(fontsize="small")
    return sheet


def _has_motion(results: Results) -> bool:
    return "segments" in results.summary.get("heart", {}).get("lv", {})


def strains(results: Results) -> Figure | None:
    """Plot the left ventricle's global strains, twist and long-axis motion against time."""
    if not _has_motion(results):
        return None
    history = results.history
    systole, shown = _last_beat(results, "lv")
    time = history["time"][shown]
    sheet, (strained, twisted, moved) = figure(1, 3)
    for direction in DIRECTIONS:
        strained.plot(time, 100 * strain(history, direction, "all", systole.filled)[shown], label=direction)
    twisted.plot(time, twist(history, systole.filled)[shown])
    for end, label in (("base", "mitral ring"), ("apex", "apex")):
        height = history[f"long_axis:{end}"]
        moved.plot(time, height[shown] - height[systole.filled], label=label)
    for panel, label in (
        (strained, "strain (%)"),
        (twisted, "twist (°)"),
        (moved, "motion towards the base (mm)"),
    ):
        panel.set(xlabel="time (ms)", ylabel=label)
        _shade_isovolumic(panel, history["time"], systole)
    strained.legend()
    moved.legend()
    return sheet


def _sectors() -> dict[int, tuple[int, float, float]]:
    """Return each AHA segment's outer radius, and the rotational angles in degrees that bound it."""
    sectors = {APEX_SEGMENT: (1, 0.0, 360.0)}
    for place, number in enumerate(APICAL_ORDER):
        sectors[number] = (2, 90.0 * place - 45, 90.0 * place + 45)
    for place, number in enumerate(BASAL_ORDER):
        sectors[number + 6] = (3, 60.0 * place, 60.0 * place + 60)
        sectors[number] = (4, 60.0 * place, 60.0 * place + 60)
    return sectors


def _draw_bullseye(panel: Axes, values: dict[int, float], scale: ScalarMappable) -> None:
    """Draw the segments as seen from the apex, with the septum on the left and the anterior wall on top."""
    for number, (radius, first, last) in _sectors().items():
        value = values.get(number, np.nan)
        colour = scale.to_rgba(np.array(value), alpha=None) if np.isfinite(value) else "0.9"
        panel.add_patch(Wedge((0, 0), radius, 180 - last, 180 - first, width=1, fc=colour, ec="white"))
        middle = np.radians(180 - (first + last) / 2)
        distance = 0 if number == APEX_SEGMENT else radius - 0.5
        if np.isfinite(value):
            place = (distance * np.cos(middle), distance * np.sin(middle))
            panel.text(*place, f"{value:.0f}", ha="center", va="center", fontsize="small")
    panel.text(-4.1, 0, "septum", rotation=90, ha="right", va="center", fontsize="small")
    panel.text(0, 4.1, "anterior", ha="center", va="bottom", fontsize="small")
    panel.set(xlim=(-4.7, 4.7), ylim=(-4.3, 4.7), aspect="equal")
    panel.axis("off")


def bullseye(results: Results) -> Figure | None:
    """Plot bullseyes of each AHA segment's end-systolic strains and work. Red marks the healthy sign."""
    if not _has_motion(results):
        return None
    segments = results.summary["heart"]["lv"]["segments"]
    keys = [*(f"{direction}_strain" for direction in DIRECTIONS), "work"]
    sheet, axes = figure(1, len(keys), size=(3.3, 3.5))
    for panel, key in zip(axes, keys):
        reading = READINGS[key]
        assert reading.lv
        known = {int(name): figures[key] for name, figures in segments.items() if figures[key] is not None}
        values = {number: in_clinical_units(key, value) for number, value in known.items()}
        # Twice the healthy limit, so that healthy tissue is pale enough to carry its number.
        limit = 2 * max(map(abs, reading.lv))
        colours = colormaps["coolwarm" if reading.lv[0] > 0 else "coolwarm_r"]
        _draw_bullseye(panel, values, ScalarMappable(Normalize(-limit, limit), colours))
        panel.set_title(f"{reading.title} ({reading.unit})", fontsize="medium")
    return sheet
