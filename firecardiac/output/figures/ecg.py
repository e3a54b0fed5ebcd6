"""Draw a twelve-lead ECG on standard ECG paper."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from firecardiac.electrophysiology.ecg.leads import LEADS, Recording
from firecardiac.output.ecg.readings import ECG_READINGS, ecg_readings
from firecardiac.output.figures.drawing import figure
from firecardiac.output.results import Results

# In inches, with room for a title.
PAPER_SIZE = (6.5, 8.0)
# The paper speed, in mm per ms.
_SPEED = 0.025
# The standard gain, in mm per mV.
_GAIN = 10.0
# The width of each lead's panel, in mm of paper.
_WIDTH = 20
# The height of each lead's panel, in mm of paper.
_HEIGHT = 25
# The width of the margin for the calibration pulse, in mm of paper.
_MARGIN = 10
# The time that is shown before the QRS onset, in ms.
_LEAD_IN = 170.0


def _rule(axes: Axes, width: int, height: int) -> None:
    for step, colour, thickness in ((1, "#fbdada", 0.4), (5, "#ee9a9a", 0.7)):
        upright = [[(x, 0), (x, height)] for x in range(0, width + 1, step)]
        level = [[(0, y), (width, y)] for y in range(0, height + 1, step)]
        axes.add_collection(LineCollection(upright + level, colors=colour, linewidths=thickness, zorder=0))
    axes.set(xlim=(0, width), ylim=(0, height), aspect="equal")
    axes.set_axis_off()


def draw_paper(
    axes: Axes, recording: Recording, beside: Recording | None = None, readings: dict | None = None
) -> None:
    """Draw 800 ms around the last measured beat, in four columns of three leads.

    The paper runs at 25 mm/s. Its gain is 10 mm/mV, halved or doubled until the leads fit and can be seen.

    Args:
        axes: The axes to draw on.
        recording: The ECG, which is drawn in black.
        beside: A second ECG for comparison, which is drawn in blue.
        readings: The readings for the title. The default is the recording's own.
    """
    own = ecg_readings(recording)
    readings = readings or own
    start = own.get("onset", _LEAD_IN) - _LEAD_IN
    peak = max(np.nanmax(np.abs(recording[name])) for name in LEADS)
    gain = _GAIN
    if peak > 0 and not 3 <= _GAIN * peak <= _HEIGHT:
        gain *= 2.0 ** min(math.floor(math.log2(_HEIGHT / (_GAIN * peak))), 12)
    _rule(axes, _MARGIN + 4 * _WIDTH, 4 * _HEIGHT)
    baselines = _HEIGHT * np.array([3, 2, 1])
    for index, name in enumerate(LEADS):
        left = _MARGIN + _WIDTH * (index // 3)
        baseline = baselines[index % 3]
        for trace, colour in ((beside, "tab:blue"), (recording, "black")):
            if trace:
                along = _SPEED * (trace["time"] - start)
                shown = (along >= 0) & (along < _WIDTH - 0.5)
                axes.plot(
                    left + along[shown], baseline + gain * trace[name][shown], color=colour, linewidth=1
                )
        axes.text(left - 1, baseline + 7, name, fontweight="bold", fontsize=9)
    for baseline in baselines:
        axes.plot(
            [1, 2.5, 2.5, 7.5, 7.5, 9], baseline + _GAIN * np.array([0, 0, 1, 1, 0, 0]), "k", linewidth=1
        )
    found = [
        f"{title} {readings[key]:.0f}{unit if unit == '°' else ' ' + unit}"
        for key, (title, unit, _) in ECG_READINGS.items()
        if readings.get(key) is not None
    ]
    scale = f"25 mm/s, {gain:g} mm/mV; the pulse is {_GAIN / gain:g} mV"
    axes.set_title("\n".join(filter(None, [", ".join(found), scale])), fontsize=10)


def twelve_leads(results: Results) -> Figure | None:
    """Plot a run's ECG on paper, with its QRS duration, axis and QT interval. Return None without one."""
    if not results.leads:
        return None
    sheet, (axes,) = figure(size=PAPER_SIZE)
    draw_paper(axes, results.leads)
    return sheet
