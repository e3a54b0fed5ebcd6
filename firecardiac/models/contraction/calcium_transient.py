"""Calcium that is given, and not computed by cells."""

from dataclasses import dataclass

import numpy as np

from firecardiac.models.contraction.law import PEAK_SIGNAL


def two_exponentials(since: np.ndarray, rest: float, peak: float, rise: float, decay: float) -> np.ndarray:
    """rest + (peak − rest) g(t) / max g, with g = exp(−t / decay) − exp(−t / rise). Times are in ms."""

    def shape(t: np.ndarray) -> np.ndarray:
        return np.exp(-t / decay) - np.exp(-t / rise)

    time_to_peak = np.log(decay / rise) * rise * decay / (decay - rise)
    return rest + (peak - rest) * shape(since) / shape(time_to_peak)


@dataclass(frozen=True, eq=False)
class PrescribedCalcium:
    """One transient, which each place begins at its own activation time, and again after every `period`.

    `values` is calcium in µM at `times` since activation, in ms. It has its first value until then.
    `activation_times` has one for each vertex of the MeshData, or one for all.
    """

    times: np.ndarray
    values: np.ndarray
    activation_times: np.ndarray | float = 0.0
    period: float | None = None

    def at(self, time: float, vertices: np.ndarray, in_micromolar: bool = True) -> np.ndarray:
        """Calcium at some vertices: in µM, or else scaled to run from 0 to 0.8, as the cells' signal does."""
        onsets = np.asarray(self.activation_times)
        since = time - (onsets[vertices] if onsets.ndim else np.full(vertices.shape, onsets))
        if self.period:
            since = np.where(since > 0, since % self.period, since)
        return self.after(since, in_micromolar)

    def after(self, since: np.ndarray, in_micromolar: bool = True) -> np.ndarray:
        """The same, at some ms since activation."""
        calcium = np.interp(since, self.times, self.values)
        if in_micromolar:
            return calcium
        return PEAK_SIGNAL * (calcium - self.values.min()) / (np.ptp(self.values) or 1.0)
