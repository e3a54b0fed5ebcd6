"""How well a computed beat matches a recorded ECG."""

from dataclasses import dataclass

import numpy as np

from firecardiac.clinical.ecg import beats_in, ecg_readings, signals_of
from firecardiac.errors import InputError
from firecardiac.leads import LEADS, Recording

# In ms: how much of a beat is kept before its QRS complex and after its onset, and how far it may be shifted.
_BEFORE = 30
_AFTER = 520
_MOST_SHIFT = 30


def typical_beat(recording: Recording) -> dict[str, np.ndarray]:
    """The median of its beats, each from its own baseline, for each ms around the QRS complex's onset.

    Beats that the recording's ends cut short are left out, unless all are.
    """
    time = recording["time"]
    onsets = [time[beat.onset] for beat in beats_in(recording)]
    if not onsets:
        raise InputError(
            "holds no whole QRS complex. Give times in ms, and go on for 30 ms after one has ended."
        )
    whole = [onset for onset in onsets if time[0] + _BEFORE <= onset <= time[-1] - _AFTER]
    window = np.arange(-_BEFORE, _AFTER + 1.0)
    beats = np.array(
        [
            [np.interp(onset + window, time, lead) for lead in signals_of(recording)]
            for onset in whole or onsets
        ]
    )
    beats -= beats[:, :, 10 : _BEFORE - 10].mean(axis=2, keepdims=True)
    return {"time": window, **dict(zip(LEADS, np.median(beats, axis=0)))}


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
    ours = typical_beat(computed)
    theirs = typical_beat(recorded)
    window = ours["time"]
    in_qrs = window <= max(ecg_readings(beat)["qrs"] for beat in (ours, theirs)) + 10

    def shifted(shift: float) -> np.ndarray:
        return np.array([np.interp(window - shift, window, lead) for lead in signals_of(theirs)])

    def in_the_complex(shift: float) -> np.ndarray:
        return _correlations(signals_of(ours)[:, in_qrs], shifted(shift)[:, in_qrs])

    shift = max(range(-_MOST_SHIFT, _MOST_SHIFT + 1), key=lambda shift: in_the_complex(shift).mean())
    whole = dict(zip(LEADS, _correlations(signals_of(ours), shifted(shift)).tolist()))
    if not all(ecg_readings(recording)["qt"] for recording in (computed, recorded)):
        whole = {}
    qrs = dict(zip(LEADS, in_the_complex(shift).tolist()))
    return Match(whole, qrs, float(shift), ours, {"time": window, **dict(zip(LEADS, shifted(shift)))})
