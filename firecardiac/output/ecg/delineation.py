"""The onset and offset of one beat's QRS complex, and the end of its T wave, in all leads together."""

from typing import NamedTuple

import numpy as np

from firecardiac.output.ecg.beat_detection import peaks_of
from firecardiac.output.ecg.filtering import root_mean_square, smoothed

# A complex lasts while the spatial velocity is above this part of its greatest. The septum's first deflection
# has about a tenth.
_MOVING = 0.05
# Below this part, a motion that stays as it is for so many ms is early repolarisation, and ends the complex.
_SLOW = 0.15
_STEADY = 10.0
# In a noisy beat, the threshold is this many times the lower quartile of so many ms on that side of the
# complex, within these parts of the greatest.
_ABOVE_BACKGROUND = 2.5
_SIDE = 160.0
_LOWEST = 0.03
_HIGHEST = 0.2
# With less noise than this, a beat needs little smoothing.
_CLEAN = 2e-3
# In ms: the smoothing of a clean beat and of a noisy one, a period between 50 and 60 Hz, and the pauses that
# end a complex and that precede it.
_SMOOTHING = 5.0
_NOISY_SMOOTHING = 10.0
_MAINS_PERIOD = 19.0
PAUSE = 20.0
_PAUSE_BEFORE = 12.0
# In ms: how far a complex's steepest part, and its ends, can be from its middle.
_STEEPEST_WITHIN = 80.0
_ENDS_WITHIN = 170.0
# The ms after a complex in which no T wave peaks, and those over which a recorded T wave is smoothed.
ST_SEGMENT = 40.0
_T_SMOOTHING = 25.0
# No T wave peaks later than this part of the way to the next complex, where the P wave is, or these ms.
_LATEST_SHARE = 0.7
_LATEST = 750.0
# In ms: the farthest that a second hump of a T wave is from the first, and that its end is from its peak.
_NOTCHED_WITHIN = 160.0
_FALLS_WITHIN = 220.0
# A peak may be a P wave if it is within so many ms of the next complex, and past this part of the way there.
_P_WAVE_WITHIN = 280.0
_P_WAVE_SHARE = 0.56
# A hump or a trough counts from this part of the wave beside it.
_SIZEABLE = 0.25


class Complex(NamedTuple):
    """Its `onset` and `offset` in samples, and the part of its greatest spatial velocity that is `noise`."""

    onset: int
    offset: int
    noise: float


def _motion(signals: np.ndarray, step: float, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The spatial velocity and acceleration: the root mean squares of the leads' derivatives, by ms."""
    slopes = np.gradient(smoothed(signals, width, step), step, axis=1)
    return root_mean_square(slopes), root_mean_square(np.gradient(slopes, step, axis=1))


def _of_one_size(signals: np.ndarray) -> np.ndarray:
    """So that a small lead's slow last wave counts too. None is more than doubled."""
    sizes = np.ptp(signals, axis=1, keepdims=True)
    usual = np.median(sizes)
    return signals * usual / np.maximum(sizes, usual / 2) if usual else signals


def _quietened(signals: np.ndarray) -> np.ndarray:
    """With each lead that is over twice as noisy as most scaled down, until it is no more than that."""
    noise = np.median(np.abs(np.diff(signals, 2, axis=1)), axis=1, keepdims=True)
    allowed = 2 * np.median(noise)
    return signals * allowed / np.maximum(noise, allowed) if allowed else signals


def _last_above(values: np.ndarray, threshold: float, pause: float) -> int:
    """From the first value on: the last that is above a threshold before a pause of so many samples."""
    above = np.append(0, np.flatnonzero(values > threshold))
    return int(above[np.append(np.diff(above) > pause, True).argmax()])


def _noisy_motion(
    signals: np.ndarray, step: float, around: slice
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A smoother velocity, that with the smoothing of a clean beat, and the acceleration."""
    weighed = _quietened(_of_one_size(signals))
    velocity, acceleration = _motion(weighed, step, _NOISY_SMOOTHING)
    # A recorder's notch filter rings beside a complex. The mean over one period of the mains has none of
    # that.
    without_ringing = _motion(weighed, step, _MAINS_PERIOD)[0]
    is_slow = velocity < _HIGHEST * velocity[around].max()
    smooth = np.where(is_slow, np.minimum(velocity, without_ringing), velocity)
    return smooth, _motion(weighed, step, _SMOOTHING)[0], acceleration


def qrs_complex(signals: np.ndarray, step: float, middle: int) -> Complex:
    """The complex around a sample."""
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
        """The last of some samples, which lead away from the steep part, that belongs to the complex."""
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
    """The sample at which it `ends`, and its `height` in mV, as the root mean square of the leads.

    It `is_ambiguous` if it may be a P or a U wave, or if one of those may be a part of it.
    """

    ends: float
    height: float
    is_ambiguous: bool = False


def _last_hump(tail: np.ndarray, step: float, reach: int, p_waves_from: float) -> tuple[int, bool]:
    """The sample of the T wave's last peak before `reach`, and whether another could be meant."""
    size = root_mean_square(tail)
    peaks = peaks_of(size, prominence=0.1 * size[:reach].max())
    peaks = peaks[peaks < reach]
    if not len(peaks):
        # A T wave may only fall, from a raised ST segment.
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
    """The first sample, from `earliest` on, at which the leads have nearly stopped leaving the peak."""
    gains = np.gradient(root_mean_square(fall - fall[:, :1]))
    return earliest + int(np.append(gains[earliest:-1] < 0.1 * gains.max(), True).argmax())


def t_wave(signals: np.ndarray, step: float, qrs: Complex, next_onset: float | None) -> TWave | None:
    """It ends where the steepest tangent of its last fall meets the baseline. None if the signals end first.

    The signals are zero before the complex, and `next_onset` is the sample of the next complex, if any.
    """
    first = qrs.offset + round(ST_SEGMENT / step)
    width = _T_SMOOTHING if qrs.noise else _SMOOTHING
    signals = _quietened(signals) if qrs.noise else signals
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
