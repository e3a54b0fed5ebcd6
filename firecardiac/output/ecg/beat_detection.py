"""QRS detection after Pan and Tompkins, and the median beat of the dominant morphology.

Signals are in mV with shape (leads, samples), and `step` is the time between samples in ms.
"""

from dataclasses import dataclass

import numpy as np

from firecardiac.output.ecg.filtering import smoothed

# The width of the moving average that is applied before differentiation, in ms.
_SMOOTHING = 12.0
# The window over which the squared slopes are averaged into an envelope, in ms.
_WINDOW = 80.0
# The minimum time between beats, in ms.
_SHORTEST_BEAT = 200.0
# The envelope of a QRS complex reaches at least this fraction of a typical complex's.
_MIN_SHARE = 0.4
# A typical complex's envelope is the median of the maxima over intervals of this many ms.
_STRETCH = 2000.0
# A deflection within this many ms after a complex may be its T wave.
_T_WAVE_WITHIN = 500.0
# It is one if it has less than this fraction of the complex's slope or sharpness.
_T_WAVE_SHARE = 0.6
# A deflection within this many ms before a complex may be its P wave.
_P_WAVE_WITHIN = 320.0
# A slope in mV/ms that no P wave reaches.
_SURELY_A_COMPLEX = 0.005
# The half-width of the window in which two complexes are compared, in ms.
_HALF_WIDTH = 90.0
# The maximum shift that aligns one complex with another, in ms.
_MAX_SHIFT = 50.0
# The minimum correlation of two complexes with the same morphology.
_ALIKE = 0.85
# The maximum number of complexes that are tried as the template of the dominant morphology.
_MAX_COMPARED = 40


def peaks_of(values: np.ndarray, **limits: float) -> np.ndarray:
    """Return the indices of the local maxima. `limits` are passed to SciPy's `find_peaks`."""
    # It takes half a second to import, which a run with no ECG should not pay.
    from scipy.signal import find_peaks

    return find_peaks(values, **limits)[0]


def _slopes(signals: np.ndarray, step: float) -> np.ndarray:
    return np.gradient(smoothed(smoothed(signals, _SMOOTHING, step), _SMOOTHING, step), axis=1)


def complexes_in(signals: np.ndarray, step: float) -> np.ndarray:
    """Return the index of one sample in each QRS complex.

    Complexes are peaks of the moving average of the squared slope, after Pan and Tompkins. The median over
    the leads is used, so that one loose electrode cannot produce a false beat.
    """
    slopes = _slopes(signals, step) / step
    envelope, sharpness = (_envelope(own, step) for own in (slopes, np.gradient(slopes, step, axis=1)))
    background = np.percentile(envelope, 20)
    stretches = np.array_split(envelope, max(1, int(len(envelope) * step / _STRETCH)))
    tops = np.array([stretch.max() for stretch in stretches])
    # An interval without a beat says nothing about the size of a complex.
    usual = np.median(tops[tops >= min(3 * background, tops.max())])
    peaks = peaks_of(np.pad(envelope, 1), distance=max(_SHORTEST_BEAT / step, 1)) - 1

    def is_a_t_wave(peak: int, before: int) -> bool:
        is_lower = envelope[peak] < _T_WAVE_SHARE * min(envelope[before], 1.2 * usual)
        is_blunter = sharpness[peak] / envelope[peak] < _T_WAVE_SHARE * sharpness[before] / envelope[before]
        return 0 < (peak - before) * step < _T_WAVE_WITHIN and (is_lower or is_blunter)

    found: list[int] = []
    for peak in peaks[envelope[peaks] >= _MIN_SHARE * usual]:
        if not (found and is_a_t_wave(peak, found[-1])):
            found.append(peak)
    # Normal beats look small beside huge ectopic ones, so search the gaps again with a lower threshold.
    smaller = peaks[envelope[peaks] > max(_SURELY_A_COMPLEX, 6 * background, 0.1 * usual)]
    for peak in smaller[np.argsort(-envelope[smaller])]:
        since = (peak - np.array(found)) * step
        if not ((since > -_P_WAVE_WITHIN) & (since < _T_WAVE_WITHIN + 100)).any():
            found.append(peak)
    return np.sort(np.array(found, dtype=int))


def _envelope(values: np.ndarray, step: float) -> np.ndarray:
    energy = smoothed(values**2, _WINDOW, step)
    return np.sqrt(np.median(energy[energy.max(axis=1) > 0], axis=0)) if energy.any() else energy[0]


@dataclass(frozen=True)
class Family:
    """The QRS complexes of the dominant morphology.

    Attributes:
        members: Their indices among all the complexes.
        samples: The index of a sample in each, chosen so that they are aligned.
    """

    members: np.ndarray
    samples: np.ndarray


def dominant_morphology(signals: np.ndarray, step: float, complexes: np.ndarray) -> Family:
    """Return the largest family of complexes with the same morphology. In a tie, the last one wins.

    Two complexes have the same morphology if their slopes correlate at some shift.
    """
    half, max_shift = round(_HALF_WIDTH / step), round(_MAX_SHIFT / step)
    slopes = np.pad(_slopes(signals, step), [(0, 0), (half + max_shift, half + max_shift)])
    around = np.array([slopes[:, own : own + 2 * (half + max_shift) + 1] for own in complexes])
    windows = np.lib.stride_tricks.sliding_window_view(around, 2 * half + 1, axis=2)
    sizes = np.sqrt(np.einsum("blst,blst->bs", windows, windows)).clip(1e-300)
    best = None
    for model in np.unique(np.linspace(0, len(complexes) - 1, _MAX_COMPARED).astype(int)):
        correlations = (
            np.einsum("blst,lt->bs", windows, windows[model, :, max_shift]) / sizes / sizes[model, max_shift]
        )
        is_alike = correlations.max(axis=1) > _ALIKE
        is_alike[model] = True
        score = (is_alike.sum(), round(correlations.max(axis=1)[is_alike].mean(), 3))
        if best is None or score >= best[0]:
            best = (
                score,
                Family(
                    np.flatnonzero(is_alike), (complexes + correlations.argmax(axis=1) - max_shift)[is_alike]
                ),
            )
    assert best
    return best[1]


def median_beat(
    signals: np.ndarray, samples: np.ndarray, offsets: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Return the median of the signals over several beats, with shape (leads, offsets).

    Args:
        signals: The leads in mV.
        samples: The index of the reference sample in each beat.
        offsets: The positions to evaluate, in samples from each reference sample.
        limits: The index of the last sample of each beat. A beat contributes only up to there, and only
            within the recording. The result is NaN at an offset to which no beat contributes.
    """
    places = samples[:, None] + offsets
    counts = (places >= 0) & (places <= np.minimum(limits, signals.shape[1] - 1)[:, None])
    stretches = np.where(counts, signals[:, places.clip(0, signals.shape[1] - 1)], np.nan)
    median = np.full((len(signals), len(offsets)), np.nan)
    median[:, counts.any(axis=0)] = np.nanmedian(stretches[:, :, counts.any(axis=0)], axis=1)
    return median
