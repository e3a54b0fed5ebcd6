"""What is read from twelve leads, recorded or simulated: the QRS complex, its axis, and the QT interval."""

import math
from dataclasses import dataclass

import numpy as np

from firecardiac.core.files import Json
from firecardiac.electrophysiology.ecg.leads import LEADS, Recording, limb_leads_from
from firecardiac.output.ecg.beat_detection import commonest, complexes_in, median_beat
from firecardiac.output.ecg.delineation import PAUSE, ST_SEGMENT, Complex, TWave, qrs_complex, t_wave
from firecardiac.output.ecg.filtering import bridged, root_mean_square, spikes, without_hum

# Title, unit and healthy range. docs/ecg.md has the sources.
ECG_READINGS = {
    "qrs": ("QRS", "ms", (70, 110)),
    "axis": ("QRS axis", "°", (-30, 90)),
    "qt": ("QT", "ms", (340, 450)),
}
# Leads that change by less than this, in mV, are flat.
_FLAT = 1e-6
# A median needs so many beats. With fewer, the last whole one is read.
_FEWEST_FOR_A_MEDIAN = 3
# In ms: how much of a beat is kept before and after the middle of its complex, and the baseline's stretch.
_BEFORE = 250.0
_AFTER = 1000.0
_BASELINE = (14.0, 4.0)
# Beyond these a reading is unsure: the ms of a QRS complex and of a QT interval, the noise as a part of the
# complex's spatial velocity, the T wave as a part of its height, and its net area as a part of the whole.
_PLAUSIBLE_QRS = (40.0, 240.0)
_PLAUSIBLE_QT = (200.0, 700.0)
_NOISY = 0.04
_LOW_T_WAVE = 0.06
_BALANCED = 0.1
# So is the axis, if the limb leads miss Einthoven's law by this part of their size.
_INCONSISTENT = 0.2


@dataclass(frozen=True)
class EcgBeat:
    """Samples: the `onset` and `offset` of a QRS complex, and the `last` before the next one."""

    onset: int
    offset: int
    last: int


@dataclass(frozen=True)
class RepresentativeBeat:
    """The beat that stands for a recording: `signals` in mV from its baseline, with samples `step` ms apart.

    `onset` is the time in ms of the last complex among the `count` that it was made from, and `cycle` their
    usual ms to the next. `notes` say what was left out, and `warnings` why a reading is unsure.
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
    """Shape (leads, samples), in mV."""
    return np.array([recording[name] for name in LEADS])


def _step(recording: Recording) -> float:
    return float(recording["time"][1] - recording["time"][0])


def _mend_flat_leads(signals: np.ndarray, notes: list[str]) -> None:
    """A limb lead that has come off follows from the others."""
    is_flat = np.ptp(signals, axis=1) < _FLAT
    sound = {name: lead for name, lead, flat in zip(LEADS[:6], signals, is_flat) if not flat}
    derived = limb_leads_from(sound) if len(sound) > 1 else {}
    for index in np.flatnonzero(is_flat):
        name = LEADS[index]
        if name not in derived:
            notes.append(f"lead {name} is flat")
        elif np.ptp(derived[name]) >= _FLAT:
            signals[index] = derived[name]
            notes.append(f"lead {name} is flat, so it was derived from the others")


def _cleaned(recording: Recording, notes: list[str]) -> np.ndarray | None:
    """None if the leads are flat."""
    signals = signals_of(recording).astype(float)
    is_missing = ~np.isfinite(signals)
    signals = bridged(signals, is_missing)
    if signals.shape[1] < 3 or np.ptp(signals, axis=1).max() < _FLAT:
        return None
    if is_missing.any():
        notes.append(f"bridged {np.count_nonzero(is_missing)} missing value(s)")
    _mend_flat_leads(signals, notes)
    step = _step(recording)
    signals, mains = without_hum(signals, step)
    if mains:
        notes.append(f"took out mains hum at {mains:g} Hz")
    is_spike = spikes(signals, step)
    if is_spike.any():
        count = np.count_nonzero(np.diff(is_spike, prepend=False) & is_spike)
        notes.append(f"took out {count} pacing spike(s) or leap(s) of an electrode")
    return bridged(signals, is_spike)


def _stretch(signals: np.ndarray, step: float, sample: int) -> tuple[np.ndarray, int]:
    """The beat around a sample, and its first sample."""
    first = max(sample - round(_BEFORE / step), 0)
    return signals[:, first : sample + round(_AFTER / step)], first


def _ended_complexes(signals: np.ndarray, step: float) -> tuple[np.ndarray, list[Complex]]:
    """The middle of each complex that has ended, and its bounds."""
    found = {}
    for middle in complexes_in(signals, step):
        stretch, first = _stretch(signals, step, middle)
        onset, offset, noise = qrs_complex(stretch, step, middle - first)
        if onset < offset and first + offset + PAUSE / step <= signals.shape[1] - 1:
            found[middle] = Complex(first + onset, first + offset, noise)
    return np.array(list(found), dtype=int), list(found.values())


def beats_in(recording: Recording) -> list[EcgBeat]:
    """Every QRS complex that has ended."""
    signals = _cleaned(recording, [])
    if signals is None:
        return []
    step = _step(recording)
    complexes = _ended_complexes(signals, step)[1]
    lasts = [own.onset - round(PAUSE / step) for own in complexes[1:]] + [signals.shape[1] - 1]
    return [EcgBeat(own.onset, own.offset, last) for own, last in zip(complexes, lasts)]


def _level_before(signals: np.ndarray, step: float, onset: int) -> np.ndarray:
    """Shape (leads,): the isoelectric level just before a complex."""
    first, last = (max(onset - round(own / step), 0) for own in _BASELINE)
    return signals[:, first : last + 1].mean(axis=1)


def _without_wander(signals: np.ndarray, step: float, onsets: np.ndarray) -> np.ndarray:
    """Less straight lines between the isoelectric levels before successive complexes."""
    levels = np.array([_level_before(signals, step, onset) for onset in onsets]).T
    return signals - [np.interp(np.arange(signals.shape[1]), onsets, lead) for lead in levels]


def _combined(
    signals: np.ndarray, step: float, samples: np.ndarray, nexts: np.ndarray, has_a_next: bool
) -> tuple[np.ndarray, Complex, TWave | None, int]:
    """The median beat around some samples, its two waves, and the place in it of those samples.

    `nexts` are the onsets of the complexes that follow them.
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
    """The median of the beats of the commonest shape, or of fewer than three, the last whole one."""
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
    family = commonest(signals, step, middles)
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
    """For each reading that is unsure, the reason."""
    during = beat.signals[:, beat.qrs.onset : beat.qrs.offset + 1]
    frontal = during[[LEADS.index("I"), LEADS.index("aVF")]]
    doubts = {}
    if not _PLAUSIBLE_QRS[0] <= readings["qrs"] <= _PLAUSIBLE_QRS[1]:
        doubts["qrs"] = "few hearts have such a duration. Check the unit of time, and look at the leads"
    elif beat.qrs.noise > _NOISY:
        doubts["qrs"] = "noise hides its slow beginning and end"
    elif beat.qrs.noise and beat.count < _FEWEST_FOR_A_MEDIAN:
        doubts["qrs"] = "it is one noisy beat's, since too few are alike for a median"
    elif beat.qrs.onset == 0:
        doubts["qrs"] = "the recording begins within it"
    if np.linalg.norm(frontal.sum(axis=1)) <= _BALANCED * np.linalg.norm(np.abs(frontal).sum(axis=1)):
        doubts["axis"] = "the complex has almost no net area in I and aVF"
    first, second, third = during[:3]
    if np.linalg.norm(first + third - second) > _INCONSISTENT * np.linalg.norm(during[:3]):
        doubts["axis"] = "I and III do not add up to II. Check the leads' order and gains"
    if beat.t_wave:
        if beat.t_wave.height < _LOW_T_WAVE * root_mean_square(during).max():
            doubts["qt"] = "the T wave is very low"
        elif beat.t_wave.is_ambiguous:
            doubts["qt"] = "the T wave cannot be told for certain from a U or a P wave"
        elif not _PLAUSIBLE_QT[0] <= readings["qt"] <= _PLAUSIBLE_QT[1]:
            doubts["qt"] = "few hearts have such an interval"
        elif beat.cycle and readings["qt"] > beat.cycle - 100:
            doubts["qt"] = "the T wave runs into the next beat"
    return doubts


def readings_of(beat: RepresentativeBeat) -> dict[str, Json]:
    """The `ecg_readings` of a representative beat."""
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
    doubts = _unsure_readings(beat, readings)
    warnings = [f"{ECG_READINGS[key][0]} is unsure: {reason}" for key, reason in doubts.items()]
    about = {"beats": beat.count, "cycle_length": beat.cycle, "notes": beat.notes}
    return readings | about | {"unsure": list(doubts), "warnings": beat.warnings + warnings}


def ecg_readings(recording: Recording) -> dict[str, Json]:
    """Those of the `representative_beat`. Empty if there is no beat.

    `onset`, `qrs`, `qt` and `cycle_length` are in ms, and `axis` in degrees. For each lead, `qrs_area` is in
    mV ms, and `t_wave` is that wave's largest deflection in mV. `unsure` names the readings that `warnings`
    doubt.
    """
    beat = representative_beat(recording)
    return readings_of(beat) if beat else {}


def ecg_table(readings: dict[str, Json]) -> list[list[str]]:
    """A header and rows of text, with each reading beside its healthy range."""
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
