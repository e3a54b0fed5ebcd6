"""How fast a cell model's wave runs along chains of nodes, from coarse ones to a resolved one.

    dv_i/dt = −g + r (w_{i+1} − 2 w_i + w_{i−1}),    w = v + ρ v²/2

For a spacing h, the coupling is r = D(0) / h² in 1/ms, and the growth is ρ = (dD/dv) / D(0). Speeds are in
nodes per ms, so they depend on nothing else but the cells and the time step.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.linalg.lapack import dgtsv

from firecardiac.models.ionic.cache import cached, fingerprint
from firecardiac.models.ionic.model import IonicModel, Start

# In 1/ms: from below block to where the spacing no longer matters.
COUPLINGS = np.geomspace(0.025, 25.6, 21)
# It leaves an error of 0.3%, which is that of the step with the other sign.
_RESOLVED_COUPLING = 100.0
# A wave that reaches no new node for this long has blocked, in ms.
_PATIENCE = 12.0
# In ms. Shorter steps change no speed.
_SHORTEST_STEP = 5e-4
# The ρ up to which D(0) sets the width of a wavefront.
MODERATE_GROWTH = 2.0


def _share_at_rest(growth: float) -> float:
    """A factor on the couplings. Where dD/dv outweighs D(0), it is what sets a wavefront's width."""
    return min(1.0, (1 + 1.6 * MODERATE_GROWTH) / (1 + 1.6 * growth))


@dataclass(frozen=True)
class Chain:
    """Cells in the state `start`, whose ionic current is multiplied by `current_scale`."""

    model: IonicModel
    start: Start
    current_scale: float = 1.0

    def speeds(self, couplings: np.ndarray, growth: float, dt: float, explicit: bool) -> np.ndarray:
        """In nodes per ms for each coupling, with steps of dt in ms. It is 0 where the wave blocks."""
        identity = _identity(self.model)
        dt = max(dt, _SHORTEST_STEP)

        def work() -> list[float]:
            return self._measured(couplings, growth, dt, explicit).tolist()

        if identity is None:
            return np.array(work())
        start = (self.start.potential, self.start.gates.tolist())
        settings = (couplings.tolist(), growth, dt, explicit, self.current_scale)
        return np.array(cached(fingerprint(identity, start, settings, _METHOD), work))

    def resolved_speed(self, growth: float) -> float:
        """κ in c = κ √D(0), in 1/√ms. It is 0 if the cells carry no wave."""
        coupling = _RESOLVED_COUPLING * _share_at_rest(growth)
        dt = 0.4 / (coupling * (1 + 1.6 * growth))
        (speed,) = self.speeds(np.array([coupling]), growth, min(dt, 0.002), explicit=True)
        return speed / math.sqrt(coupling)

    def _measured(self, couplings: np.ndarray, growth: float, dt: float, explicit: bool) -> np.ndarray:
        """All the chains stand in one array, with no link from the end of one to the start of the next."""
        lengths = (16 + 28 * np.sqrt(couplings * (1 + growth))).astype(int)
        starts = np.cumsum(lengths) - lengths
        links = np.repeat(couplings, lengths)[:-1]
        links[starts[1:] - 1] = 0
        along = np.concatenate([np.arange(length) / length for length in lengths])
        stimulated = along < 0.15

        v = np.full(len(along), self.start.potential, dtype=float)
        gates = np.repeat(self.start.gates[:, None], len(v), axis=1)
        times = np.full(len(v), np.nan)
        t = latest = 0.0
        while t < latest + _PATIENCE and np.isnan(times).any():
            before = v.copy()
            self.model.react(v, gates, dt, self.current_scale)
            if t < 2:
                v[stimulated] = np.maximum(v[stimulated], np.minimum(v[stimulated] + 3 * dt, 1))
            (_diffuse_explicitly if explicit else _diffuse_implicitly)(v, dt * links, growth)
            new = np.flatnonzero((v >= 0.5) & (before < 0.5) & np.isnan(times))
            if len(new):
                times[new] = t + dt * (0.5 - before[new]) / (v[new] - before[new])
                latest = t
            t += dt
        first = starts + (0.5 * lengths).astype(int)
        last = starts + (0.85 * lengths).astype(int)
        return np.nan_to_num((last - first) / (times[last] - times[first]))


# Part of the cache's key, so that no other release's measurement is taken.
_METHOD = Path(__file__).read_bytes()


def _identity(model: IonicModel) -> object:
    """What tells a model from any other, or None for one whose code is the user's."""
    if not type(model).__module__.startswith("firecardiac."):
        return None
    return getattr(model, "key", None) or getattr(model, "parameters", None)


def _gained(v: np.ndarray, links: np.ndarray, growth: float) -> np.ndarray:
    flow = links * np.diff(v + growth / 2 * v * v)
    gains = np.append(flow, 0)
    gains[1:] -= flow
    return gains


def _diffuse_explicitly(v: np.ndarray, links: np.ndarray, growth: float) -> None:
    parts = math.ceil(2.1 * links.max() * (1 + 1.6 * growth))
    for _ in range(parts):
        v += _gained(v, links / parts, growth)


def _diffuse_implicitly(v: np.ndarray, links: np.ndarray, growth: float) -> None:
    """Backward Euler, by Newton's method."""
    before = v.copy()
    total = np.append(links, 0) + np.append(0, links)
    for _ in range(2 if growth else 1):
        slope = 1 + growth * v
        residual = before - v + _gained(v, links, growth)
        v += dgtsv(-links * slope[:-1], 1 + total * slope, -links * slope[1:], residual)[3]


class Response:
    """A chain's speed against its coupling, for the `growths` ρ that a tissue has, and back again.

    Between those ρ it interpolates. Beyond the largest coupling, speed grows as its square root.
    """

    def __init__(self, chain: Chain, growths: np.ndarray, dt: float, explicit: bool) -> None:
        self._growths = growths
        self._kappas = np.array([chain.resolved_speed(float(growth)) for growth in growths])
        # For each growth, the logarithms of the couplings that conduct, and of their speeds.
        self._curves = []
        for growth in growths:
            tried = COUPLINGS * _share_at_rest(growth)
            speeds = chain.speeds(tried, float(growth), dt, explicit)
            is_rising = np.append(np.diff(speeds) > 0, True) & (speeds > 0)
            kept = np.flip(np.logical_and.accumulate(np.flip(is_rising)))
            couplings = np.append(tried[kept], 1e8 * tried[-1])
            self._curves.append(np.log([couplings, np.append(speeds[kept], 1e4 * speeds[-1]).clip(1e-300)]))
        self.conducts = bool(self._kappas.all()) and all(curve.shape[1] > 3 for curve in self._curves)

    def _blended(self, values: list[np.ndarray], growth: np.ndarray) -> np.ndarray:
        shares = [np.interp(growth, self._growths, unit) for unit in np.eye(len(self._growths))]
        return np.sum([share * value for share, value in zip(shares, values)], axis=0)

    def resolved_speed(self, coupling: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """κ √r: the speed in nodes per ms that neither the spacing nor the step has changed."""
        return np.interp(growth, self._growths, self._kappas) * np.sqrt(coupling)

    def speed(self, coupling: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """In nodes per ms, and 0 where the wave blocks."""
        found = [np.exp(np.interp(np.log(coupling), xs, ys, left=-np.inf)) for xs, ys in self._curves]
        return self._blended(found, growth)

    def coupling(self, speed: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """That which gives this speed; or the least that conducts, if the speed is lower than any."""
        logarithm = np.log(speed.clip(1e-300))
        return np.exp(self._blended([np.interp(logarithm, *curve[::-1]) for curve in self._curves], growth))
