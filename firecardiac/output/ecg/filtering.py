"""Take gaps, pacing spikes and mains hum out of an ECG. A clean one is left as it is."""

import numpy as np
from scipy import ndimage

# In ms: the longest pacing spike, and how far to each side its surroundings reach.
_LONGEST_SPIKE = 12.0
_SURROUNDINGS = 16.0
# A spike's edges are this many times steeper than three quarters of its surroundings.
_STEEPER = 6.0
# They also rise by this part of a lead's usual range in one sample, or in 2 ms.
_LEAST_JUMP = 0.1
_MAINS_HZ = (50.0, 60.0)
_HARMONICS = 3
# In ms: the time over which the hum may change.
_HUM_MEMORY = 250.0
# Hum makes up at least this part of what is fast in the quiet stretches.
_LEAST_HUM = 0.2


def smoothed(values: np.ndarray, width: float, step: float) -> np.ndarray:
    """The moving mean over `width` ms, along the last axis, of samples `step` ms apart."""
    half = max(width / step, 1.0) / 2
    weights = (half + 0.5 - np.abs(np.arange(-np.ceil(half - 0.5), np.ceil(half - 0.5) + 1))).clip(0, 1)
    return ndimage.convolve1d(values, weights / weights.sum(), axis=-1, mode="nearest")


def root_mean_square(signals: np.ndarray) -> np.ndarray:
    """Over the leads, at each sample."""
    return np.sqrt((signals**2).mean(axis=0))


def bridged(signals: np.ndarray, is_bad: np.ndarray) -> np.ndarray:
    """With straight lines in place of some samples."""
    result = signals.copy()
    samples = np.arange(signals.shape[1])
    for lead, bad in zip(result, np.broadcast_to(is_bad, signals.shape)):
        if bad.any():
            lead[bad] = 0 if bad.all() else np.interp(samples[bad], samples[~bad], lead[~bad])
    return result


def spikes(signals: np.ndarray, step: float) -> np.ndarray:
    """Which samples belong to a pacing spike, or to the leap of a loose electrode."""
    jumps = root_mean_square(np.diff(signals, axis=1))
    usual = ndimage.percentile_filter(jumps, 75, 2 * max(round(_SURROUNDINGS / step), 5) + 1, mode="mirror")
    extent = root_mean_square(np.ptp(np.percentile(signals, [1, 99], axis=1), axis=0))
    is_edge = (jumps > _STEEPER * usual) & (jumps > _LEAST_JUMP * min(step / 2, 1) * extent)
    # The foot of an edge belongs to it.
    is_edge = ndimage.binary_dilation(is_edge, iterations=max(round(4 / step), 1), mask=jumps > 2 * usual)
    reach = round(_LONGEST_SPIKE / step / 2)
    closed = ndimage.binary_closing(np.pad(is_edge, reach), np.ones(2 * reach + 1))[
        reach : reach + len(jumps)
    ]
    return np.append(False, closed) | np.append(closed, False)


def _hum_at(signals: np.ndarray, step: float, nominal: float) -> tuple[np.ndarray, float]:
    """The hum near a frequency in Hz, and its share of what is fast between the QRS complexes.

    It is fitted between them alone, since a notch filter would ring after each, and lengthen it.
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
    """The signals, and the frequency in Hz of any mains hum that was taken out."""
    possible = [nominal for nominal in _MAINS_HZ if nominal < 0.95 * 500 / step]
    if not possible or signals.shape[1] * step < 2 * _HUM_MEMORY:
        return signals, None
    fits = {nominal: _hum_at(signals, step, nominal) for nominal in possible}
    nominal = max(fits, key=lambda own: fits[own][1])
    hum, share = fits[nominal]
    return (signals - hum, nominal) if share > _LEAST_HUM else (signals, None)
