"""Remove gaps, pacing spikes and mains interference from an ECG. A clean ECG is left unchanged.

Signals are in mV with shape (leads, samples), and `step` is the time between samples in ms.
"""

import numpy as np
from scipy import ndimage

# The maximum duration of a pacing spike, in ms.
_LONGEST_SPIKE = 12.0
# The time on each side of a spike that it is compared with, in ms.
_SURROUNDINGS = 16.0
# A spike's edges are this many times steeper than three quarters of its surroundings.
_STEEPER = 6.0
# They also rise by this fraction of a lead's usual range in one sample, or in 2 ms.
_MIN_JUMP = 0.1
_MAINS_HZ = (50.0, 60.0)
_HARMONICS = 3
# The time scale on which the amplitude and phase of the hum may change, in ms.
_HUM_MEMORY = 250.0
# Hum is removed only if it explains this fraction of the high-frequency power between the complexes.
_MIN_HUM = 0.2


def smoothed(values: np.ndarray, width: float, step: float) -> np.ndarray:
    """Return the moving average over `width` ms, along the last axis."""
    half = max(width / step, 1.0) / 2
    weights = (half + 0.5 - np.abs(np.arange(-np.ceil(half - 0.5), np.ceil(half - 0.5) + 1))).clip(0, 1)
    return ndimage.convolve1d(values, weights / weights.sum(), axis=-1, mode="nearest")


def root_mean_square(signals: np.ndarray) -> np.ndarray:
    """Return the root mean square over the leads at each sample."""
    return np.sqrt((signals**2).mean(axis=0))


def bridged(signals: np.ndarray, is_bad: np.ndarray) -> np.ndarray:
    """Return the signals with the samples marked in `is_bad` replaced by linear interpolation."""
    result = signals.copy()
    samples = np.arange(signals.shape[1])
    for lead, bad in zip(result, np.broadcast_to(is_bad, signals.shape)):
        if bad.any():
            lead[bad] = 0 if bad.all() else np.interp(samples[bad], samples[~bad], lead[~bad])
    return result


def spikes(signals: np.ndarray, step: float) -> np.ndarray:
    """Return a mask of the samples that belong to a pacing spike, or to the jump of a loose electrode."""
    jumps = root_mean_square(np.diff(signals, axis=1))
    usual = ndimage.percentile_filter(jumps, 75, 2 * max(round(_SURROUNDINGS / step), 5) + 1, mode="mirror")
    extent = root_mean_square(np.ptp(np.percentile(signals, [1, 99], axis=1), axis=0))
    is_edge = (jumps > _STEEPER * usual) & (jumps > _MIN_JUMP * min(step / 2, 1) * extent)
    # The foot of an edge belongs to it.
    is_edge = ndimage.binary_dilation(is_edge, iterations=max(round(4 / step), 1), mask=jumps > 2 * usual)
    reach = round(_LONGEST_SPIKE / step / 2)
    closed = ndimage.binary_closing(np.pad(is_edge, reach), np.ones(2 * reach + 1))[
        reach : reach + len(jumps)
    ]
    return np.append(False, closed) | np.append(closed, False)


def _hum_at(signals: np.ndarray, step: float, nominal: float) -> tuple[np.ndarray, float]:
    """Fit the hum near a frequency in Hz. Return it, and its share of the high-frequency power.

    Only the intervals between the QRS complexes are used, since a notch filter would ring after each complex
    and lengthen it.
    """
    slow = smoothed(signals, 1000 / nominal, step)
    fast = signals - slow
    motion = ndimage.maximum_filter1d(root_mean_square(np.gradient(slow, axis=1)), 2 * round(20 / step) + 1)
    quiet = (motion <= np.percentile(motion, 65)).astype(float)
    quiet[: round(10 / step)] = quiet[len(quiet) - round(10 / step) :] = 0
    size = 4 * len(quiet)
    frequencies = np.fft.rfftfreq(size, step / 1000)
    is_near = np.abs(frequencies - nominal) < 0.6
    power = (np.abs(np.fft.rfft(quiet * fast, size)[:, is_near]) ** 2).sum(axis=0)
    frequency = frequencies[is_near][power.argmax()] if is_near.any() else nominal

    def local_mean(values: np.ndarray) -> np.ndarray:
        for _ in range(3):
            values = ndimage.uniform_filter1d(
                values, 2 * round(_HUM_MEMORY / step) + 1, axis=-1, mode="constant"
            )
        return values

    hum = np.zeros_like(signals)
    phase = 2j * np.pi * frequency * step / 1000 * np.arange(len(quiet))
    for harmonic in range(1, _HARMONICS + 1):
        if harmonic * frequency < 0.95 * 500 / step:
            wave = np.exp(harmonic * phase)
            hum += 2 * (local_mean(quiet * fast / wave) / local_mean(quiet).clip(1e-9) * wave).real
    before, after = ((quiet * own**2).sum() for own in (fast, fast - hum))
    return hum, 1 - after / before if before else 0.0


def without_hum(signals: np.ndarray, step: float) -> tuple[np.ndarray, float | None]:
    """Return the signals without mains hum, and the hum's frequency in Hz, or None if there was none."""
    possible = [nominal for nominal in _MAINS_HZ if nominal < 0.95 * 500 / step]
    if not possible or signals.shape[1] * step < 2 * _HUM_MEMORY:
        return signals, None
    fits = {nominal: _hum_at(signals, step, nominal) for nominal in possible}
    nominal = max(fits, key=lambda own: fits[own][1])
    hum, share = fits[nominal]
    return (signals - hum, nominal) if share > _MIN_HUM else (signals, None)
