"""Compare a computed beat with a recorded ECG, lead by lead."""

from dataclasses import dataclass

import numpy as np

from firecardiac.electrophysiology.ecg.leads import LEADS, Recording
from firecardiac.errors import InputError
from firecardiac.output.ecg.readings import RepresentativeBeat, readings_of, representative_beat, signals_of

# The time that is kept before the QRS onset, in ms.
_BEFORE = 30
# The time that is kept after the QRS onset, in ms.
_AFTER = 520
# The maximum shift that aligns the two beats, in ms.
_MAX_SHIFT = 30
# The minimum time that a typical beat keeps after the end of its T wave, in ms.
_PAST_THE_T_WAVE = 60


def read_beat(recording: Recording) -> RepresentativeBeat:
    """Return a recording's `representative_beat`. Raises InputError if it has none."""
    beat = representative_beat(recording)
    if beat is None:
        time = recording["time"]
        raise InputError(
            f"holds no whole QRS complex in its {time[-1] - time[0]:g} ms. "
            "Check the unit of time, and go on for 30 ms after a complex has ended."
        )
    return beat


def resampled(beat: RepresentativeBeat, after: float = _AFTER) -> dict[str, np.ndarray]:
    """Resample a beat at every ms, from 30 ms before its QRS onset until `after` ms after it."""
    window = np.arange(-_BEFORE, after + 1.0)
    time = beat.step * (np.arange(beat.signals.shape[1]) - beat.qrs.onset)
    return {
        "time": window,
        **{name: np.interp(window, time, lead) for name, lead in zip(LEADS, beat.signals)},
    }


def typical_beat(recording: Recording) -> dict[str, np.ndarray]:
    """Return a recording's representative beat, sampled at every ms.

    This is the median beat of the dominant morphology, or the last complete beat if fewer than three are
    alike.

    Args:
        recording: `time` in ms and the twelve leads in mV, as from `read_ecg` or `Results.leads`.

    Returns:
        `time` in ms from the QRS onset, and the twelve leads in mV. The time runs from −30 to 520 ms, or to
        60 ms after the end of the T wave if that is later.

    Raises:
        InputError: If the recording has no complete QRS complex.
    """
    beat = read_beat(recording)
    qt = readings_of(beat)["qt"] or 0
    return resampled(beat, max(_AFTER, round(qt) + _PAST_THE_T_WAVE))


@dataclass(frozen=True)
class Match:
    """The agreement between a computed and a recorded beat.

    Attributes:
        whole: Pearson's correlation in each lead over the whole beat. It is empty unless both beats include
            the end of a T wave.
        qrs: Pearson's correlation in each lead over the QRS complex alone.
        shift: The shift in ms that was applied to all leads of the recorded beat.
        computed: The computed beat that was compared.
        recorded: The recorded beat that was compared, after the shift.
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
    """Correlate the representative beats of two ECGs, at the shift that best aligns their QRS complexes.

    Args:
        computed: `time` in ms and the twelve leads in mV, as from `Results.leads`.
        recorded: The same for the reference ECG, as from `read_ecg`.

    Returns:
        The correlation in each lead, the shift of up to 30 ms, and the two aligned beats.

    Raises:
        InputError: If either ECG has no complete QRS complex.
    """
    beats = read_beat(computed), read_beat(recorded)
    ours, theirs = map(resampled, beats)
    window = ours["time"]
    in_qrs = window <= max(readings_of(beat)["qrs"] for beat in beats) + 10

    def shifted(shift: float) -> np.ndarray:
        return np.array([np.interp(window - shift, window, lead) for lead in signals_of(theirs)])

    def in_the_complex(shift: float) -> np.ndarray:
        return _correlations(signals_of(ours)[:, in_qrs], shifted(shift)[:, in_qrs])

    shift = max(range(-_MAX_SHIFT, _MAX_SHIFT + 1), key=lambda shift: in_the_complex(shift).mean())
    whole = dict(zip(LEADS, _correlations(signals_of(ours), shifted(shift)).tolist()))
    if not all(beat.t_wave for beat in beats):
        whole = {}
    qrs = dict(zip(LEADS, in_the_complex(shift).tolist()))
    return Match(whole, qrs, float(shift), ours, {"time": window, **dict(zip(LEADS, shifted(shift)))})
