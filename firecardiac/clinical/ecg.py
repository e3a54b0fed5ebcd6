"""What is read from the signals of twelve leads: the QRS complex, its axis, and the QT interval."""

import math
from dataclasses import dataclass

import numpy as np

from firecardiac.files import Json
from firecardiac.leads import LEADS, Recording

# Title, unit and healthy range. docs/ecg.md has the sources.
ECG_READINGS = {
    "qrs": ("QRS", "ms", (70, 110)),
    "axis": ("QRS axis", "°", (-30, 90)),
    "qt": ("QT", "ms", (340, 450)),
}
# A complex lasts while the leads move at more than this part of their greatest speed: the first in a clean
# recording, and up to the second in a noisy one. The septum's first deflection moves at about a tenth.
_MOVING = (0.05, 0.1)
# Noise seldom moves faster than this many times the lowest decile of the speed.
_NOISE = 8.0
# In ms: the smoothing of that speed, the pause that ends a complex, and the least time between two beats.
_SMOOTHING = 5.0
_PAUSE = 20.0
_SHORTEST_BEAT = 250.0
# The ms after a complex in which no T wave peaks.
_ST_SEGMENT = 40.0
# Leads that change by less than this, in mV, are flat.
_FLAT = 1e-6


@dataclass(frozen=True)
class Beat:
    """Samples: the `onset` and `offset` of a QRS complex, and the `last` before the next one."""

    onset: int
    offset: int
    last: int


def signals_of(recording: Recording) -> np.ndarray:
    """Shape (leads, samples), in mV."""
    return np.array([recording[name] for name in LEADS])


def _size(signals: np.ndarray) -> np.ndarray:
    return np.sqrt((signals**2).mean(axis=0))


def _step(recording: Recording) -> float:
    return float(recording["time"][1] - recording["time"][0])


def _smooth(values: np.ndarray, step: float) -> np.ndarray:
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(values, 1 + 2 * round((_SMOOTHING / step - 1) / 2), axis=-1, mode="nearest")


def _peaks(values: np.ndarray, **limits: float) -> np.ndarray:
    # It takes half a second to import, which a run with no ECG should not pay.
    from scipy.signal import find_peaks

    return find_peaks(values, **limits)[0]


def beats_in(recording: Recording) -> list[Beat]:
    """Every QRS complex that has ended."""
    signals = signals_of(recording)
    if signals.shape[1] < 3 or np.ptp(signals) < _FLAT:
        return []
    step = _step(recording)
    speed = _size(np.gradient(_smooth(signals, step), axis=1))
    peaks = _peaks(speed, height=0.4 * speed.max(), distance=max(_SHORTEST_BEAT / step, 1))
    noise = _NOISE * np.quantile(speed, 0.1)
    complexes = []
    for peak in peaks:
        moving = np.flatnonzero(speed > np.clip(noise, *np.multiply(_MOVING, speed[peak])))
        runs = np.split(moving, np.flatnonzero(np.diff(moving) > _PAUSE / step) + 1)
        own = next(run for run in runs if peak in run)
        complexes.append((int(own[0]), int(own[-1])))
    complexes = sorted(set(complexes))
    lasts = [onset - round(_PAUSE / step) for onset, _ in complexes[1:]] + [len(speed) - 1]
    beats = [Beat(*ends, last) for ends, last in zip(complexes, lasts)]
    return [beat for beat in beats if beat.offset + _PAUSE / step <= len(speed) - 1]


def _t_wave(signals: np.ndarray, beat: Beat, step: float) -> tuple[int, float] | None:
    """The samples of its peak and its end: where the steepest tangent of its last fall meets the baseline."""
    first = beat.offset + round(_ST_SEGMENT / step)
    size = _size(_smooth(signals, step))[first : beat.last + 1]
    if len(size) < 3:
        return None
    peaks = _peaks(size, height=0.5 * size.max(), prominence=0.3 * size.max())
    if not len(peaks) or size[peaks[-1] :].min() > 0.25 * size.max():
        return None
    slopes = np.gradient(size)
    steepest = peaks[-1] + int(slopes[peaks[-1] :].argmin())
    end = first + steepest - size[steepest] / slopes[steepest]
    return (first + int(size.argmax()), float(end)) if end <= beat.last else None


def _readings_of(recording: Recording, beat: Beat) -> dict[str, Json]:
    step = _step(recording)
    signals = signals_of(recording)
    signals = signals - signals[:, [max(beat.onset - round(_SMOOTHING / step), 0)]]
    areas = dict(zip(LEADS, (step * signals[:, beat.onset : beat.offset + 1].sum(axis=1)).tolist()))
    readings: dict[str, Json] = {
        "onset": float(recording["time"][beat.onset]),
        "qrs": step * (beat.offset - beat.onset),
        # aVF has √3 / 2 of the gain of I.
        "axis": math.degrees(math.atan2(2 / math.sqrt(3) * areas["aVF"], areas["I"])),
        "qt": None,
        "qrs_area": areas,
    }
    if wave := _t_wave(signals, beat, step):
        _, end = wave
        during = signals[:, beat.offset + round(_ST_SEGMENT / step) : math.ceil(end) + 1]
        extremes = np.take_along_axis(during, np.abs(during).argmax(axis=1)[:, None], axis=1)
        readings |= {"qt": step * (end - beat.onset), "t_wave": dict(zip(LEADS, extremes[:, 0].tolist()))}
    return readings


def ecg_readings(recording: Recording) -> dict[str, Json]:
    """Those of the last beat whose T wave has ended, or else of the last. Empty if there is no beat.

    `onset`, `qrs` and `qt` are in ms, and `axis` in degrees. For each lead, `qrs_area` is in mV ms, and
    `t_wave` is that wave's largest deflection in mV.
    """
    found = [_readings_of(recording, beat) for beat in beats_in(recording)]
    whole = [readings for readings in found if readings["qt"]]
    return (whole or found or [{}])[-1]


def ecg_table(readings: dict[str, Json]) -> list[list[str]]:
    """A header and rows of text, with each reading beside its healthy range."""
    rows = [["", "ECG", "Healthy"]]
    for key, (title, unit, (low, high)) in ECG_READINGS.items():
        value = readings.get(key)
        text = "not reached" if value is None else f"{value:.0f}"
        flag = "" if value is None or low <= round(value) <= high else " (outside)"
        rows.append([f"{title} ({unit})", text + flag, f"{low:g} to {high:g}"])
    return rows
