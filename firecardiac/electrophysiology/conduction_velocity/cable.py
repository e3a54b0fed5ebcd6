"""The conduction velocity of an ionic model on discrete 1D cables, from coarse to fully resolved.

    dv_i/dt = −g + r (w_{i+1} − 2 w_i + w_{i−1}),    w = v + ρ v²/2

For a node spacing h, the `coupling` is r = D(0) / h², in 1/ms. The `growth` ρ = (dD/dv) / D(0) measures the
nonlinearity of the diffusion. Velocities are in nodes per ms, so for given r and ρ they depend only on the
ionic model and the time step.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.linalg.lapack import dgtsv

from firecardiac.models.ionic.cache import cached, fingerprint
from firecardiac.models.ionic.model import IonicModel, Start

# The couplings to measure, in 1/ms: from below conduction block to where the spacing no longer matters.
COUPLINGS = np.geomspace(0.025, 25.6, 21)
# The coupling of a resolved cable, in 1/ms. Its error of 0.3% is equal and opposite to the time step's.
_RESOLVED_COUPLING = 100.0
# Conduction has blocked if no new node activates for this long, in ms.
_BLOCK_TIMEOUT = 12.0
# The time step below which the conduction velocity no longer changes, in ms.
_SHORTEST_STEP = 5e-4
# The ρ up to which D(0) sets the width of a wavefront.
MODERATE_GROWTH = 2.0


def _share_at_rest(growth: float) -> float:
    """Return a factor on the couplings for large ρ, where dD/dv and not D(0) sets the wavefront's width."""
    return min(1.0, (1 + 1.6 * MODERATE_GROWTH) / (1 + 1.6 * growth))


@dataclass(frozen=True)
class Cable:
    """A discrete 1D cable of one ionic model.

    Attributes:
        model: The ionic model.
        start: The initial state of every node.
        current_scale: A factor on the ionic current.
    """

    model: IonicModel
    start: Start
    current_scale: float = 1.0

    def speeds(self, couplings: np.ndarray, growth: float, dt: float, explicit: bool) -> np.ndarray:
        """Measure the conduction velocity for each coupling, in nodes per ms. It is 0 if conduction blocks.

        Args:
            couplings: The values of r, in 1/ms.
            growth: The nonlinearity ρ.
            dt: The time step, in ms.
            explicit: Whether diffusion is stepped by forward Euler, and not by backward Euler.
        """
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
        """Return κ in the converged conduction velocity c = κ √D(0), in 1/√ms, or 0 if nothing propagates."""
        coupling = _RESOLVED_COUPLING * _share_at_rest(growth)
        dt = 0.4 / (coupling * (1 + 1.6 * growth))
        (speed,) = self.speeds(np.array([coupling]), growth, min(dt, 0.002), explicit=True)
        return speed / math.sqrt(coupling)

    def _measured(self, couplings: np.ndarray, growth: float, dt: float, explicit: bool) -> np.ndarray:
        """Simulate all the cables in one array, with no link from the end of one to the start of the next."""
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
        while t < latest + _BLOCK_TIMEOUT and np.isnan(times).any():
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


# Part of the cache key, so that measurements by another release are never used.
_METHOD = Path(__file__).read_bytes()


def _identity(model: IonicModel) -> object:
    """Return what identifies a model in the cache, or None if its code is the user's."""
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
    """Take a backward Euler step in place, by Newton's method."""
    before = v.copy()
    total = np.append(links, 0) + np.append(0, links)
    for _ in range(2 if growth else 1):
        slope = 1 + growth * v
        residual = before - v + _gained(v, links, growth)
        v += dgtsv(-links * slope[:-1], 1 + total * slope, -links * slope[1:], residual)[3]


class CableResponse:
    """A cable's conduction velocity as a function of its coupling r, and the inverse of that function.

    It is measured at each of the tissue's `growths` ρ, and interpolated between them. Beyond the largest
    measured coupling, the velocity grows as √r.
    """

    def __init__(self, chain: Cable, growths: np.ndarray, dt: float, explicit: bool) -> None:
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
        """Return κ √r, the conduction velocity in nodes per ms with no discretisation error."""
        return np.interp(growth, self._growths, self._kappas) * np.sqrt(coupling)

    def speed(self, coupling: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """Return the discrete conduction velocity in nodes per ms, which is 0 where conduction blocks."""
        found = [np.exp(np.interp(np.log(coupling), xs, ys, left=-np.inf)) for xs, ys in self._curves]
        return self._blended(found, growth)

    def coupling(self, speed: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """Return the coupling that gives a velocity, or the least that conducts if none is slow enough."""
        logarithm = np.log(speed.clip(1e-300))
        return np.exp(self._blended([np.interp(logarithm, *curve[::-1]) for curve in self._curves], growth))
