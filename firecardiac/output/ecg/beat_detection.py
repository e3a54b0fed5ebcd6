"""Find the QRS complexes of an ECG, and make one representative beat of those that are alike."""

from dataclasses import dataclass

import numpy as np

from firecardiac.output.ecg.filtering import smoothed

# In ms: the smoothing of the slopes, the window over which they are summed, and the least time between beats.
_SMOOTHING = 12.0
_WINDOW = 80.0
_SHORTEST_BEAT = 200.0
# A complex has at least this part of the usual one's slopes. That is the largest in a stretch of so many ms.
_LEAST_SHARE = 0.4
_STRETCH = 2000.0
# A deflection within so many ms after a complex, with less than this part of its slopes or sharpness, is its
# T wave.
_T_WAVE_WITHIN = 500.0
_T_WAVE_SHARE = 0.6
# In ms before a complex, where its P wave is; and in mV/ms, a slope that no P wave has.
_P_WAVE_WITHIN = 320.0
_SURELY_A_COMPLEX = 0.005
# In ms: how far a complex reaches to each side, and how far it is moved to match another.
_HALF_WIDTH = 90.0
_MOST_SHIFT = 50.0
# The least correlation of two complexes of one kind.
_ALIKE = 0.85
# The kind of beat is chosen among so many complexes.
_MOST_COMPARED = 40


def peaks_of(values: np.ndarray, **limits: float) -> np.ndarray:
    """The samples of the local maxima, with the limits of SciPy's find_peaks."""
    # It takes half a second to import, which a run with no ECG should not pay.
    from scipy.signal import find_peaks

    return find_peaks(values, **limits)[0]


def _slopes(signals: np.ndarray, step: float) -> np.ndarray:
    return np.gradient(smoothed(smoothed(signals, _SMOOTHING, step), _SMOOTHING, step), axis=1)


def complexes_in(signals: np.ndarray, step: float) -> np.ndarray:
    """A sample in each QRS complex: a peak of the squared slope's moving mean, after Pan and Tompkins.

    The median over the leads is taken, so that one loose electrode makes no beat.
    """
    slopes = _slopes(signals, step) / step
    envelope, sharpness = (_envelope(own, step) for own in (slopes, np.gradient(slopes, step, axis=1)))
    background = np.percentile(envelope, 20)
    stretches = np.array_split(envelope, max(1, int(len(envelope) * step / _STRETCH)))
    tops = np.array([stretch.max() for stretch in stretches])
    # A stretch in which nothing happens says nothing of a complex's size.
    usual = np.median(tops[tops >= min(3 * background, tops.max())])
    peaks = peaks_of(np.pad(envelope, 1), distance=max(_SHORTEST_BEAT / step, 1)) - 1

    def is_a_t_wave(peak: int, before: int) -> bool:
        is_lower = envelope[peak] < _T_WAVE_SHARE * min(envelope[before], 1.2 * usual)
        is_blunter = sharpness[peak] / envelope[peak] < _T_WAVE_SHARE * sharpness[before] / envelope[before]
        return 0 < (peak - before) * step < _T_WAVE_WITHIN and (is_lower or is_blunter)

    found: list[int] = []
    for peak in peaks[envelope[peaks] >= _LEAST_SHARE * usual]:
        if not (found and is_a_t_wave(peak, found[-1])):
            found.append(peak)
    # Beside huge ectopic beats, the usual ones are small. So the gaps are searched again.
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
    """The complexes of the commonest shape: their places among all, and a matching sample in each."""

    members: np.ndarray
    samples: np.ndarray


def commonest(signals: np.ndarray, step: float, complexes: np.ndarray) -> Family:
    """Complexes are alike if their slopes correlate at some shift. Of equal families, the last counts."""
    half, most = round(_HALF_WIDTH / step), round(_MOST_SHIFT / step)
    slopes = np.pad(_slopes(signals, step), [(0, 0), (half + most, half + most)])
    around = np.array([slopes[:, own : own + 2 * (half + most) + 1] for own in complexes])
    windows = np.lib.stride_tricks.sliding_window_view(around, 2 * half + 1, axis=2)
    sizes = np.sqrt(np.einsum("blst,blst->bs", windows, windows)).clip(1e-300)
    best = None
    for model in np.unique(np.linspace(0, len(complexes) - 1, _MOST_COMPARED).astype(int)):
        correlations = np.einsum("blst,lt->bs", windows, windows[model, :, most]) / sizes / sizes[model, most]
        is_alike = correlations.max(axis=1) > _ALIKE
        is_alike[model] = True
        score = (is_alike.sum(), round(correlations.max(axis=1)[is_alike].mean(), 3))
        if best is None or score >= best[0]:
            best = (
                score,
                Family(np.flatnonzero(is_alike), (complexes + correlations.argmax(axis=1) - most)[is_alike]),
            )
    assert best
    return best[1]


def median_beat(
    signals: np.ndarray, samples: np.ndarray, offsets: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Shape (leads, offsets): the median of the stretches around some samples.

    Each counts only up to its limit, which is a sample too, and within the recording. Where none does, it is
    NaN.
    """
    places = samples[:, None] + offsets
    counts = (places >= 0) & (places <= np.minimum(limits, signals.shape[1] - 1)[:, None])
    stretches = np.where(counts, signals[:, places.clip(0, signals.shape[1] - 1)], np.nan)
    median = np.full((len(signals), len(offsets)), np.nan)
    median[:, counts.any(axis=0)] = np.nanmedian(stretches[:, :, counts.any(axis=0)], axis=1)
    return median
