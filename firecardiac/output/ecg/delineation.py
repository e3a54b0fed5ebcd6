"""Delineate one beat in all leads together: the QRS onset and offset, and the end of the T wave.

The QRS complex is bounded by a threshold on the spatial velocity, which is the root mean square of the leads'
time derivatives. The T wave's end comes from the tangent method. Signals are in mV with shape (leads,
samples), and `step` is the time between samples in ms.
"""

from typing import NamedTuple

import numpy as np

from firecardiac.output.ecg.beat_detection import peaks_of
from firecardiac.output.ecg.filtering import root_mean_square, smoothed

# A complex lasts while the spatial velocity is above this fraction of its maximum. The initial septal
# deflection reaches about a tenth.
_MOVING = 0.05
# Below this fraction of the maximum, a steady velocity is early repolarisation, and ends the complex.
_SLOW = 0.15
# The velocity counts as steady if it changes on a time scale longer than this, in ms.
_STEADY = 10.0
# In a noisy beat, the threshold is this many times the background velocity.
_ABOVE_BACKGROUND = 2.5
# The background is the lower quartile over this many ms on that side of the complex.
_SIDE = 160.0
# The lower bound on that threshold, as a fraction of the maximum velocity.
_LOWEST = 0.03
# The upper bound on that threshold, as a fraction of the maximum velocity.
_HIGHEST = 0.2
# A beat is clean if the lower quartile of its spatial acceleration is below this fraction of the maximum.
_CLEAN = 2e-3
# The width of the moving average for a clean beat, in ms.
_SMOOTHING = 5.0
# The width of the moving average for a noisy beat, in ms.
_NOISY_SMOOTHING = 10.0
# A period between those of 50 Hz and 60 Hz mains, in ms.
_MAINS_PERIOD = 19.0
# The time below the threshold that marks the end of a complex, in ms.
PAUSE = 20.0
# The time below the threshold that must precede a complex, in ms.
_PAUSE_BEFORE = 12.0
# The maximum time from a complex's middle to its steepest part, in ms.
_STEEPEST_WITHIN = 80.0
# The maximum time from a complex's middle to its onset or offset, in ms.
_ENDS_WITHIN = 170.0
# The time after a complex in which no T wave peaks, in ms.
ST_SEGMENT = 40.0
# The width of the moving average for a noisy T wave, in ms.
_T_SMOOTHING = 25.0
# No T wave peaks later than this fraction of the way to the next complex, since the P wave is there.
_LATEST_SHARE = 0.7
# No T wave peaks later than this many ms after the QRS onset.
_LATEST = 750.0
# The maximum time between the two peaks of a notched T wave, in ms.
_NOTCHED_WITHIN = 160.0
# The maximum time from a T wave's peak to its end, in ms.
_FALLS_WITHIN = 220.0
# A peak can be a P wave only if it is within this many ms of the next complex.
_P_WAVE_WITHIN = 280.0
# It must also be past this fraction of the way to that complex.
_P_WAVE_SHARE = 0.56
# The fraction of the neighbouring wave's height at which a peak or a trough is significant.
_SIZEABLE = 0.25


class Complex(NamedTuple):
    """The bounds of a QRS complex.

    Attributes:
        onset: The index of its first sample.
        offset: The index of its last sample.
        noise: The noise, as a fraction of the maximum spatial velocity. It is 0 for a clean beat.
    """

    onset: int
    offset: int
    noise: float


def _motion(signals: np.ndarray, step: float, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the spatial velocity in mV/ms and acceleration in mV/ms², after smoothing over `width` ms."""
    slopes = np.gradient(smoothed(signals, width, step), step, axis=1)
    return root_mean_square(slopes), root_mean_square(np.gradient(slopes, step, axis=1))


def _equalised(signals: np.ndarray) -> np.ndarray:
    """Scale the leads to the same range, so that a small lead's slow terminal wave counts too.

    No lead is more than doubled.
    """
    sizes = np.ptp(signals, axis=1, keepdims=True)
    usual = np.median(sizes)
    return signals * usual / np.maximum(sizes, usual / 2) if usual else signals


def _noisy_leads_scaled_down(signals: np.ndarray) -> np.ndarray:
    """Scale down each lead whose noise is more than twice the median, until it is just twice."""
    noise = np.median(np.abs(np.diff(signals, 2, axis=1)), axis=1, keepdims=True)
    allowed = 2 * np.median(noise)
    return signals * allowed / np.maximum(noise, allowed) if allowed else signals


def _last_above(values: np.ndarray, threshold: float, pause: float) -> int:
    """Return the index of the last value above the threshold before the first gap of over `pause` samples."""
    above = np.append(0, np.flatnonzero(values > threshold))
    return int(above[np.append(np.diff(above) > pause, True).argmax()])


def _noisy_motion(
    signals: np.ndarray, step: float, around: slice
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a noisy beat's strongly smoothed velocity, its lightly smoothed one, and its acceleration."""
    weighed = _noisy_leads_scaled_down(_equalised(signals))
    velocity, acceleration = _motion(weighed, step, _NOISY_SMOOTHING)
    # A recorder's notch filter rings beside a complex. Averaging over one mains period removes the ringing.
    without_ringing = _motion(weighed, step, _MAINS_PERIOD)[0]
    is_slow = velocity < _HIGHEST * velocity[around].max()
    smooth = np.where(is_slow, np.minimum(velocity, without_ringing), velocity)
    return smooth, _motion(weighed, step, _SMOOTHING)[0], acceleration


def qrs_complex(signals: np.ndarray, step: float, middle: int) -> Complex:
    """Find the onset and offset of the QRS complex that contains the sample `middle`."""
    near, far = round(_STEEPEST_WITHIN / step), round(_ENDS_WITHIN / step)
    around = slice(max(middle - near, 0), middle + near + 1)
    velocity, acceleration = _motion(signals, step, _SMOOTHING)
    sharp = velocity
    is_clean = np.quantile(acceleration, 0.25) < _CLEAN * acceleration[around].max()
    if not is_clean:
        velocity, sharp, acceleration = _noisy_motion(signals, step, around)
    top = velocity[around].max()
    steep = around.start + np.flatnonzero(velocity[around] > 0.4 * top)

    def edge(samples: np.ndarray, moving: np.ndarray, pause: float) -> int:
        """Return the last of `samples`, which lead away from the steep part, that is in the complex."""
        background = np.quantile(velocity[samples[: round(_SIDE / step)]], 0.25)
        threshold = np.clip(_ABOVE_BACKGROUND * background, _LOWEST * top, _HIGHEST * top)
        threshold = _MOVING * top if is_clean else threshold
        within = samples[np.abs(samples - middle) <= far]
        last = _last_above(moving[within], threshold, max(pause / step, 1.5))
        # Smoothing has spread the complex by this much.
        least = max(last - round(_NOISY_SMOOTHING / 2 / step), 0)
        while last > least and sharp[within[last]] <= threshold:
            last -= 1
        return int(within[last])

    is_steady = (velocity < _SLOW * top) & (_STEADY * acceleration < velocity)
    onset = edge(np.arange(steep[0], -1, -1), velocity, _PAUSE_BEFORE)
    offset = edge(np.arange(steep[-1], len(velocity)), np.where(is_steady, 0, velocity), PAUSE)
    return Complex(onset, offset, 0.0 if is_clean else float(np.quantile(velocity, 0.1) / top))


class TWave(NamedTuple):
    """A delineated T wave.

    Attributes:
        ends: The fractional index of the sample at which it ends.
        height: Its height in mV, as the root mean square of the leads.
        is_ambiguous: Whether it may be a P or a U wave, or one of those may be part of it.
    """

    ends: float
    height: float
    is_ambiguous: bool = False


def _last_hump(tail: np.ndarray, step: float, reach: int, p_waves_from: float) -> tuple[int, bool]:
    """Return the index of the T wave's last peak before `reach`, and whether that choice is ambiguous."""
    size = root_mean_square(tail)
    peaks = peaks_of(size, prominence=0.1 * size[:reach].max())
    peaks = peaks[peaks < reach]
    if not len(peaks):
        # After a raised ST segment, a T wave may fall without having a peak.
        return int(size[:reach].argmax()), bool(size[:reach].argmax() >= p_waves_from)
    main = peaks[size[peaks].argmax()]
    is_ambiguous = main >= p_waves_from
    # After a wave that has come back to the baseline, the next is a P wave if it is late, or else a U wave.
    for earlier in peaks[peaks < main][::-1]:
        is_apart = size[earlier:main].min() < _SIZEABLE * size[earlier]
        is_alike = tail[:, earlier] @ tail[:, main] > 0 and size[earlier] > _SIZEABLE * size[main]
        if is_apart and (main >= p_waves_from or is_alike):
            main, is_ambiguous = earlier, True
    later = peaks[(peaks > main) & (peaks < p_waves_from) & (size[peaks] > _SIZEABLE * size[main])]
    last = main
    for peak in later:
        is_a_lobe = tail[:, peak] @ tail[:, main] < 0 or size[peak] > 0.5 * size[main]
        is_a_notch = size[main:peak].min() > _SIZEABLE * size[peak] or tail[:, peak] @ tail[:, main] < 0
        if is_a_lobe and is_a_notch and (peak - main) * step < _NOTCHED_WITHIN:
            last = peak
        else:
            is_ambiguous = True
    return int(last), bool(is_ambiguous)


def _comes_to_rest(fall: np.ndarray, earliest: int) -> int:
    """Return the first index from `earliest` on at which the leads have nearly stopped leaving the peak."""
    gains = np.gradient(root_mean_square(fall - fall[:, :1]))
    return earliest + int(np.append(gains[earliest:-1] < 0.1 * gains.max(), True).argmax())


def t_wave(signals: np.ndarray, step: float, qrs: Complex, next_onset: float | None) -> TWave | None:
    """Delineate the T wave by the tangent method.

    The wave ends where the steepest tangent of its last downslope meets the baseline.

    Args:
        signals: The leads in mV, which must be zero just before the complex.
        step: The time between samples, in ms.
        qrs: The QRS complex before the T wave.
        next_onset: The index of the next complex's onset, or None if there is none.

    Returns:
        The T wave, or None if none is found or the signals end before it does.
    """
    first = qrs.offset + round(ST_SEGMENT / step)
    width = _T_SMOOTHING if qrs.noise else _SMOOTHING
    signals = _noisy_leads_scaled_down(signals) if qrs.noise else signals
    tail = smoothed(signals[:, qrs.offset :], width, step)[:, first - qrs.offset :]
    latest = min(_LATEST / step, _LATEST_SHARE * (next_onset - qrs.onset) if next_onset else np.inf)
    reach = round(qrs.onset + latest - first)
    if min(tail.shape[1], reach) < 3:
        return None
    size = root_mean_square(tail)
    p_waves_from = np.inf
    if next_onset:
        p_waves_from = (
            max(next_onset - _P_WAVE_WITHIN / step, qrs.onset + _P_WAVE_SHARE * (next_onset - qrs.onset))
            - first
        )
    peak, is_ambiguous = _last_hump(tail, step, reach, p_waves_from)
    # The fall ends before any further wave.
    further = peaks_of(size[peak:], prominence=_SIZEABLE * size[peak])
    fall = tail[:, peak : peak + min([round(_FALLS_WITHIN / step), *further])]
    if fall.shape[1] < 3:
        return None
    # After a T wave, the leads need not be quite where they were before the complex.
    rest = int(size[peak : peak + fall.shape[1]].argmin())
    is_cut_short = next_onset is None and peak + rest == len(size) - 1
    if is_cut_short and size[-1] > 0.25 * size[peak] or not rest:
        return None
    if not is_cut_short:
        rest = _comes_to_rest(fall, rest)
    distance = root_mean_square(fall[:, : rest + 1] - (0 if is_cut_short else fall[:, [rest]]))
    slopes = np.gradient(distance)
    # In a small T wave, noise may be steeper near the baseline than the wave is.
    steepest = int(np.where(distance > 0.15 * distance[0], slopes, 0).argmin())
    if slopes[steepest] >= 0:
        return None
    end = steepest - distance[steepest] / slopes[steepest]
    if is_cut_short and end > rest:
        return None
    return TWave(first + peak + min(end, rest), float(distance[0]), is_ambiguous)
