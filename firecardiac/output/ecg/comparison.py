"""How well a computed beat matches a recorded ECG."""

from dataclasses import dataclass

import numpy as np

from firecardiac.electrophysiology.ecg.leads import LEADS, Recording
from firecardiac.errors import InputError
from firecardiac.output.ecg.readings import RepresentativeBeat, readings_of, representative_beat, signals_of

# In ms: how much of a beat is kept before its QRS complex and after its onset, and how far it may be shifted.
_BEFORE = 30
_AFTER = 520
_MOST_SHIFT = 30
_PAST_THE_T_WAVE = 60


def read_beat(recording: Recording) -> RepresentativeBeat:
    """Its `representative_beat`. Raises InputError if it has none."""
    beat = representative_beat(recording)
    if beat is None:
        time = recording["time"]
        raise InputError(
            f"holds no whole QRS complex in its {time[-1] - time[0]:g} ms. "
            "Check the unit of time, and go on for 30 ms after a complex has ended."
        )
    return beat


def resampled(beat: RepresentativeBeat, after: float = _AFTER) -> dict[str, np.ndarray]:
    """For each ms from 30 before its QRS complex's onset, until `after` that onset."""
    window = np.arange(-_BEFORE, after + 1.0)
    time = beat.step * (np.arange(beat.signals.shape[1]) - beat.qrs.onset)
    return {
        "time": window,
        **{name: np.interp(window, time, lead) for name, lead in zip(LEADS, beat.signals)},
    }


def typical_beat(recording: Recording) -> dict[str, np.ndarray]:
    """Its `representative_beat` for each ms, from 30 before the onset to 520 after, or past its T wave."""
    beat = read_beat(recording)
    qt = readings_of(beat)["qt"] or 0
    return resampled(beat, max(_AFTER, round(qt) + _PAST_THE_T_WAVE))


@dataclass(frozen=True)
class Match:
    """Pearson's correlation in each lead, over the `whole` beat and over the `qrs` complex alone.

    `recorded` is the typical beat that was compared, after a `shift` in ms that is common to all leads.
    `whole` is empty unless both have the end of a T wave.
    """

    whole: dict[str, float]
    qrs: dict[str, float]
    shift: float
    computed: Recording
    recorded: Recording


def _correlations(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    one = one - one.mean(axis=1, keepdims=True)
    other = other - other.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
    return (one * other).sum(axis=1) / sizes.clip(1e-300)


def match(computed: Recording, recorded: Recording) -> Match:
    """Compare their typical beats, at the shift at which the QRS complexes agree best."""
    beats = read_beat(computed), read_beat(recorded)
    ours, theirs = map(resampled, beats)
    window = ours["time"]
    in_qrs = window <= max(readings_of(beat)["qrs"] for beat in beats) + 10

    def shifted(shift: float) -> np.ndarray:
        return np.array([np.interp(window - shift, window, lead) for lead in signals_of(theirs)])

    def in_the_complex(shift: float) -> np.ndarray:
        return _correlations(signals_of(ours)[:, in_qrs], shifted(shift)[:, in_qrs])

    shift = max(range(-_MOST_SHIFT, _MOST_SHIFT + 1), key=lambda shift: in_the_complex(shift).mean())
    whole = dict(zip(LEADS, _correlations(signals_of(ours), shifted(shift)).tolist()))
    if not all(beat.t_wave for beat in beats):
        whole = {}
    qrs = dict(zip(LEADS, in_the_complex(shift).tolist()))
    return Match(whole, qrs, float(shift), ours, {"time": window, **dict(zip(LEADS, shifted(shift)))})
