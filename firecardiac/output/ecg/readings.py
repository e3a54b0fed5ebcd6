"""Measure the QRS duration, the frontal QRS axis and the QT interval of a recorded or simulated ECG."""

import math
from dataclasses import dataclass

import numpy as np

from firecardiac.core.files import Json
from firecardiac.electrophysiology.ecg.leads import LEADS, Recording, limb_leads_from
from firecardiac.output.ecg.beat_detection import complexes_in, dominant_morphology, median_beat
from firecardiac.output.ecg.delineation import PAUSE, ST_SEGMENT, Complex, TWave, qrs_complex, t_wave
from firecardiac.output.ecg.filtering import bridged, root_mean_square, spikes, without_hum

# Title, unit and healthy range. docs/reference/output.md has the sources.
ECG_READINGS = {
    "qrs": ("QRS", "ms", (70, 110)),
    "axis": ("QRS axis", "°", (-30, 90)),
    "qt": ("QT", "ms", (340, 450)),
}
# Leads that change by less than this, in mV, are flat.
_FLAT = 1e-6
# The minimum number of beats for a median. With fewer, the last complete one is measured.
_FEWEST_FOR_A_MEDIAN = 3
# The time that a beat keeps before the middle of its QRS complex, in ms.
_BEFORE = 250.0
# The time that a beat keeps after the middle of its QRS complex, in ms.
_AFTER = 1000.0
# The interval that defines the isoelectric level, in ms before the QRS onset.
_BASELINE = (14.0, 4.0)
# A QRS duration outside this range, in ms, is unsure.
_PLAUSIBLE_QRS = (40.0, 240.0)
# A QT interval outside this range, in ms, is unsure.
_PLAUSIBLE_QT = (200.0, 700.0)
# The QRS duration is unsure if the noise exceeds this fraction of the maximum spatial velocity.
_NOISY = 0.04
# The QT interval is unsure if the T wave is lower than this fraction of the QRS complex.
_LOW_T_WAVE = 0.06
# The axis is unsure if the complex's net area is below this fraction of its absolute area.
_BALANCED = 0.1
# The axis is unsure if the limb leads violate Einthoven's law by this fraction of their size.
_INCONSISTENT = 0.2


@dataclass(frozen=True)
class EcgBeat:
    """The sample indices of one beat: its QRS `onset` and `offset`, and the `last` before the next beat."""

    onset: int
    offset: int
    last: int


@dataclass(frozen=True)
class RepresentativeBeat:
    """The beat that represents a recording: a median beat, or a single one.

    Attributes:
        signals: The leads in mV from the isoelectric level, with shape (leads, samples).
        step: The time between samples, in ms.
        qrs: The bounds of the QRS complex.
        t_wave: The T wave, or None if its end was not found.
        onset: The time in ms, in the recording, of the QRS onset of the last beat that was used.
        count: The number of beats that it was made from.
        cycle: The median time between complexes in ms, or None if there is only one.
        notes: What was repaired or left out.
        warnings: Reasons why the readings may be unreliable.
    """

    signals: np.ndarray
    step: float
    qrs: Complex
    t_wave: TWave | None
    onset: float
    count: int
    cycle: float | None
    notes: list[str]
    warnings: list[str]


def signals_of(recording: Recording) -> np.ndarray:
    """Return the twelve leads as one array in mV, with shape (leads, samples)."""
    return np.array([recording[name] for name in LEADS])


def _step(recording: Recording) -> float:
    return float(recording["time"][1] - recording["time"][0])


def _repair_flat_leads(signals: np.ndarray, notes: list[str]) -> None:
    """Derive any flat limb lead from the others, in place, since its electrode may have come off."""
    is_flat = np.ptp(signals, axis=1) < _FLAT
    intact = {name: lead for name, lead, flat in zip(LEADS[:6], signals, is_flat) if not flat}
    derived = limb_leads_from(intact) if len(intact) > 1 else {}
    for index in np.flatnonzero(is_flat):
        name = LEADS[index]
        if name not in derived:
            notes.append(f"lead {name} is flat")
        elif np.ptp(derived[name]) >= _FLAT:
            signals[index] = derived[name]
            notes.append(f"lead {name} is flat, so it was derived from the others")


def _cleaned(recording: Recording, notes: list[str]) -> np.ndarray | None:
    """Return the signals without gaps, hum or spikes, or None if all the leads are flat."""
    signals = signals_of(recording).astype(float)
    is_missing = ~np.isfinite(signals)
    signals = bridged(signals, is_missing)
    if signals.shape[1] < 3 or np.ptp(signals, axis=1).max() < _FLAT:
        return None
    if is_missing.any():
        notes.append(f"bridged {np.count_nonzero(is_missing)} missing value(s)")
    _repair_flat_leads(signals, notes)
    step = _step(recording)
    signals, mains = without_hum(signals, step)
    if mains:
        notes.append(f"took out mains hum at {mains:g} Hz")
    is_spike = spikes(signals, step)
    if is_spike.any():
        count = np.count_nonzero(np.diff(is_spike, prepend=False) & is_spike)
        notes.append(f"took out {count} pacing spike(s) or jump(s) of an electrode")
    return bridged(signals, is_spike)


def _stretch(signals: np.ndarray, step: float, sample: int) -> tuple[np.ndarray, int]:
    """Return the signals of the beat around a sample, and the index at which they start."""
    first = max(sample - round(_BEFORE / step), 0)
    return signals[:, first : sample + round(_AFTER / step)], first


def _ended_complexes(signals: np.ndarray, step: float) -> tuple[np.ndarray, list[Complex]]:
    """Return the middle sample and the bounds of each QRS complex that ends within the recording."""
    found = {}
    for middle in complexes_in(signals, step):
        stretch, first = _stretch(signals, step, middle)
        onset, offset, noise = qrs_complex(stretch, step, middle - first)
        if onset < offset and first + offset + PAUSE / step <= signals.shape[1] - 1:
            found[middle] = Complex(first + onset, first + offset, noise)
    return np.array(list(found), dtype=int), list(found.values())


def beats_in(recording: Recording) -> list[EcgBeat]:
    """Return a beat for each QRS complex that ends within the recording."""
    signals = _cleaned(recording, [])
    if signals is None:
        return []
    step = _step(recording)
    complexes = _ended_complexes(signals, step)[1]
    lasts = [own.onset - round(PAUSE / step) for own in complexes[1:]] + [signals.shape[1] - 1]
    return [EcgBeat(own.onset, own.offset, last) for own, last in zip(complexes, lasts)]


def _level_before(signals: np.ndarray, step: float, onset: int) -> np.ndarray:
    """Return the isoelectric level just before a complex, with shape (leads,)."""
    first, last = (max(onset - round(own / step), 0) for own in _BASELINE)
    return signals[:, first : last + 1].mean(axis=1)


def _without_wander(signals: np.ndarray, step: float, onsets: np.ndarray) -> np.ndarray:
    """Remove baseline wander, by interpolating linearly between the isoelectric levels of the beats."""
    levels = np.array([_level_before(signals, step, onset) for onset in onsets]).T
    return signals - [np.interp(np.arange(signals.shape[1]), onsets, lead) for lead in levels]


def _combined(
    signals: np.ndarray, step: float, samples: np.ndarray, nexts: np.ndarray, has_a_next: bool
) -> tuple[np.ndarray, Complex, TWave | None, int]:
    """Return the median beat aligned at `samples`, its QRS complex and T wave, and its aligned index.

    `nexts` are the onsets of the complexes that follow those beats.
    """
    room = np.sort(np.minimum(nexts - round(PAUSE / step), signals.shape[1] - 1) - samples)[len(samples) // 2]
    offsets = np.arange(-min(round(_BEFORE / step), samples.max()), min(round(_AFTER / step), room) + 1)
    beat = median_beat(signals, samples, offsets, nexts - round(PAUSE / step))
    qrs = qrs_complex(beat, step, -offsets[0])
    if qrs.noise and step * (qrs.offset - qrs.onset) < _PLAUSIBLE_QRS[0]:
        # That is a pacing spike, which the recorder's filters have widened.
        beat = bridged(beat, np.isin(np.arange(len(offsets)), range(qrs.onset, qrs.offset + 1)))
        qrs = qrs_complex(beat, step, -offsets[0])
    beat -= _level_before(beat, step, qrs.onset)[:, None]
    following = np.sort(nexts - samples)[len(samples) // 2] - offsets[0] if has_a_next else None
    return beat, qrs, t_wave(beat, step, qrs, following), -offsets[0]


def representative_beat(recording: Recording) -> RepresentativeBeat | None:
    """Return the median beat of the dominant morphology, or None if there is no complete QRS complex.

    If fewer than three beats are alike, the last complete beat is returned instead.
    """
    notes: list[str] = []
    signals = _cleaned(recording, notes)
    if signals is None:
        return None
    step = _step(recording)
    middles, complexes = _ended_complexes(signals, step)
    if not complexes:
        return None
    onsets = np.array([own.onset for own in complexes])
    nexts = np.append(onsets[1:], signals.shape[1] + round(PAUSE / step))
    family = dominant_morphology(signals, step, middles)
    warnings = []
    if len(family.members) >= _FEWEST_FOR_A_MEDIAN:
        members, samples = family.members, family.samples
        _, qrs, _, middle = _combined(signals, step, samples, nexts[members], True)
        onsets[members] = (samples + qrs.onset - middle).clip(0)
        signals = _without_wander(signals, step, np.sort(onsets))
        # The last complex may have no T wave, and no level after it.
        used = members < len(complexes) - 1 if len(members) > _FEWEST_FOR_A_MEDIAN else members >= 0
        beat, qrs, wave, middle = _combined(signals, step, samples[used], nexts[members[used]], True)
        # The last one that is whole gives the time.
        samples = samples[used] if samples[-1] + (beat.shape[1] - middle) // 2 > signals.shape[1] else samples
        if others := len(complexes) - len(members):
            notes.append(f"left out {others} of {len(complexes)} beats, which have another shape")
    else:
        singles = [
            (index, _combined(signals, step, middles[[index]], nexts[[index]], index < len(complexes) - 1))
            for index in range(len(complexes))[-_FEWEST_FOR_A_MEDIAN:]
        ]
        index, (beat, qrs, wave, middle) = ([own for own in singles if own[1][2]] or singles)[-1]
        members, samples = np.array([index]), middles[[index]]
    if len(complexes) > _FEWEST_FOR_A_MEDIAN and 2 * len(members) <= len(complexes):
        warnings.append(
            f"only {len(members)} of its {len(complexes)} beats are alike, so they may not be typical"
        )
    onset = float(recording["time"][0] + step * (samples[-1] + qrs.onset - middle))
    cycle = float(step * np.median(np.diff(onsets))) if len(onsets) > 1 else None
    return RepresentativeBeat(beat, step, qrs, wave, onset, len(members), cycle, notes, warnings)


def _unsure_readings(beat: RepresentativeBeat, readings: dict[str, Json]) -> dict[str, str]:
    """Return the reason for each reading that is unsure, by the reading's key."""
    during = beat.signals[:, beat.qrs.onset : beat.qrs.offset + 1]
    frontal = during[[LEADS.index("I"), LEADS.index("aVF")]]
    reasons = {}
    if not _PLAUSIBLE_QRS[0] <= readings["qrs"] <= _PLAUSIBLE_QRS[1]:
        reasons["qrs"] = "few hearts have such a duration. Check the unit of time, and look at the leads"
    elif beat.qrs.noise > _NOISY:
        reasons["qrs"] = "noise hides its slow beginning and end"
    elif beat.qrs.noise and beat.count < _FEWEST_FOR_A_MEDIAN:
        reasons["qrs"] = "it comes from one noisy beat, since too few are alike for a median"
    elif beat.qrs.onset == 0:
        reasons["qrs"] = "the recording begins within it"
    if np.linalg.norm(frontal.sum(axis=1)) <= _BALANCED * np.linalg.norm(np.abs(frontal).sum(axis=1)):
        reasons["axis"] = "the complex has almost no net area in I and aVF"
    first, second, third = during[:3]
    if np.linalg.norm(first + third - second) > _INCONSISTENT * np.linalg.norm(during[:3]):
        reasons["axis"] = "I and III do not add up to II. Check the leads' order and gains"
    if beat.t_wave:
        if beat.t_wave.height < _LOW_T_WAVE * root_mean_square(during).max():
            reasons["qt"] = "the T wave is very low"
        elif beat.t_wave.is_ambiguous:
            reasons["qt"] = "the T wave cannot be told for certain from a U or a P wave"
        elif not _PLAUSIBLE_QT[0] <= readings["qt"] <= _PLAUSIBLE_QT[1]:
            reasons["qt"] = "few hearts have such an interval"
        elif beat.cycle and readings["qt"] > beat.cycle - 100:
            reasons["qt"] = "the T wave runs into the next beat"
    return reasons


def readings_of(beat: RepresentativeBeat) -> dict[str, Json]:
    """Return the readings of a representative beat, which `ecg_readings` describes."""
    step = beat.step
    onset, offset, _ = beat.qrs
    areas = dict(zip(LEADS, (step * beat.signals[:, onset : offset + 1].sum(axis=1)).tolist()))
    readings: dict[str, Json] = {
        "onset": beat.onset,
        "qrs": step * (offset - onset),
        # aVF has √3 / 2 of the gain of I.
        "axis": math.degrees(math.atan2(2 / math.sqrt(3) * areas["aVF"], areas["I"])),
        "qt": None,
        "qrs_area": areas,
    }
    if beat.t_wave:
        during = beat.signals[:, offset + round(ST_SEGMENT / step) : math.ceil(beat.t_wave.ends) + 1]
        extremes = np.take_along_axis(during, np.abs(during).argmax(axis=1)[:, None], axis=1)[:, 0]
        readings |= {"qt": step * (beat.t_wave.ends - onset), "t_wave": dict(zip(LEADS, extremes.tolist()))}
    reasons = _unsure_readings(beat, readings)
    warnings = [f"{ECG_READINGS[key][0]} is unsure: {reason}" for key, reason in reasons.items()]
    about = {"beats": beat.count, "cycle_length": beat.cycle, "notes": beat.notes}
    return readings | about | {"unsure": list(reasons), "warnings": beat.warnings + warnings}


def ecg_readings(recording: Recording) -> dict[str, Json]:
    """Measure the QRS duration, the QRS axis and the QT interval of an ECG's representative beat.

    Args:
        recording: `time` in ms and the twelve leads in mV, as from `read_ecg` or `Results.leads`.

    Returns:
        A dictionary with the keys below, or an empty one if there is no complete QRS complex.

        - `onset`, `qrs`: The time at which the QRS complex begins, and its duration, in ms.
        - `axis`: The frontal QRS axis, in degrees.
        - `qt`: The QT interval in ms, or None if the end of the T wave was not found.
        - `qrs_area`: The area of the QRS complex in each lead, in mV ms.
        - `t_wave`: The T wave's largest deflection in each lead, in mV, if there is a QT interval.
        - `beats`, `cycle_length`: The number of beats used, and the median ms between complexes.
        - `notes`: What was repaired or left out.
        - `unsure`, `warnings`: The keys of the unreliable readings, and the reasons.
    """
    beat = representative_beat(recording)
    return readings_of(beat) if beat else {}


def ecg_table(readings: dict[str, Json]) -> list[list[str]]:
    """Return a header and rows of text, with each reading beside its healthy range."""
    rows = [["", "ECG", "Healthy"]]
    for key, (title, unit, (low, high)) in ECG_READINGS.items():
        value = readings.get(key)
        text = "not reached" if value is None else f"{value:.0f}"
        flags = [] if value is None or low <= round(value) <= high else ["outside"]
        flags += ["unsure"] if key in readings.get("unsure", ()) else []
        rows.append(
            [f"{title} ({unit})", text + (f" ({', '.join(flags)})" if flags else ""), f"{low:g} to {high:g}"]
        )
    return rows
