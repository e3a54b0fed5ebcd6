"""A prescribed calcium transient, for use in place of the calcium of an ionic model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from firecardiac.models.contraction.law import PEAK_SIGNAL


def two_exponentials(since: np.ndarray, rest: float, peak: float, rise: float, decay: float) -> np.ndarray:
    """Return a bi-exponential transient at the times t = `since`. All times are in ms.

    rest + (peak − rest) g(t) / max g,   g = exp(−t / decay) − exp(−t / rise)
    """

    def shape(t: np.ndarray) -> np.ndarray:
        return np.exp(-t / decay) - np.exp(-t / rise)

    time_to_peak = np.log(decay / rise) * rise * decay / (decay - rise)
    return rest + (peak - rest) * shape(since) / shape(time_to_peak)


@dataclass(frozen=True, eq=False)
class PrescribedCalcium:
    """A prescribed calcium transient, which starts at each point's own activation time.

    Attributes:
        times: The sample times since activation, in ms.
        values: The calcium concentration at those times, in µM. The first value holds before activation.
        activation_times: The activation time in ms, for each vertex of the MeshData or one for all.
        period: The interval at which the transient repeats, in ms, or None for a single transient.
    """

    times: np.ndarray
    values: np.ndarray
    activation_times: np.ndarray | float = 0.0
    period: float | None = None

    def at(self, time: float, vertices: np.ndarray, in_micromolar: bool = True) -> np.ndarray:
        """Return calcium at some vertices, at a time in ms.

        It is in µM if `in_micromolar`. Otherwise it is scaled to run from 0 to 0.8, like the calcium signal
        of an ionic model.
        """
        onsets: Any = self.activation_times
        since = time - (onsets[vertices] if np.ndim(onsets) else np.full(vertices.shape, onsets))
        if self.period:
            since = np.where(since > 0, since % self.period, since)
        return self.after(since, in_micromolar)

    def after(self, since: np.ndarray, in_micromolar: bool = True) -> np.ndarray:
        """Return calcium at times `since` activation (ms), in µM or scaled as in `at`."""
        calcium = np.interp(since, self.times, self.values)
        if in_micromolar:
            return calcium
        lowest = self.values.min()
        return PEAK_SIGNAL * (calcium - lowest) / (self.values.max() - lowest or 1.0)
