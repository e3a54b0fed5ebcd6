"""Fit contractility, afterload and blood volume on the stand-ins of one 3D beat."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import least_squares

from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.models.circulation.emulator import Emulator
from firecardiac.models.circulation.law import Vessels
from firecardiac.models.circulation.lumped import Beat, steady_beat
from firecardiac.workflows.calibration.targets import Targets

# The resistance that sets each ventricle's peak pressure.
AFTERLOADS = {"lv": "R_sa", "rv": "R_pa"}
# Against a measured volume: the weights of a measured pressure, of an assumed one, and of staying put.
_MEASURED_WEIGHT = 0.5
_ASSUMED_WEIGHT = 0.15
_DAMPING = 0.01
# A stand-in holds only near its own beat, so no constant changes more than this many times at once.
_MOST_CHANGE = 1.6
_LEAST_RELAXATION = 0.2
# A change in a logarithm that is too small to learn from.
_NEGLIGIBLE = 0.005


@dataclass
class TrustRegion:
    """How far the logarithm of each constant may change in one fit, and its `last` change.

    A stand-in may understate what more tension does. So each ventricle's tension is given only a part of the
    change in its logarithm that is `asked` for. That `relaxation` follows Aitken's rule,
    ω ← ω r₀ / (r₀ − r₁), for the last two changes r₀ and r₁ that were asked for.
    """

    reach: list[float] = field(default_factory=lambda: [math.log(_MOST_CHANGE)])
    last: list[float] = field(default_factory=lambda: [0.0])
    asked: dict[str, float] = field(default_factory=dict)
    relaxation: dict[str, float] = field(default_factory=dict)

    def relaxed(self, strengths: Mapping[str, float]) -> dict[str, float]:
        """The factors to put on each ventricle's tension, from those that its stand-in asks for."""
        for name, strength in strengths.items():
            before = self.asked.get(name, 0.0)
            self.asked[name] = math.log(strength)
            share = self.relaxation.get(name, 1.0)
            if abs(before) > _NEGLIGIBLE:
                left = self.asked[name] / before
                # It may fall at once, but rises by half at most.
                share /= max(1 - left, 2 / 3)
            self.relaxation[name] = min(max(share, _LEAST_RELAXATION), 1.0)
        return {name: strength ** self.relaxation[name] for name, strength in strengths.items()}

    def take(self, change: np.ndarray) -> None:
        """A constant that swings far back has been overshot, so its reach is halved."""
        swings = (change * self.last < 0) & (np.abs(change) > np.multiply(self.reach, 0.5))
        self.reach = np.multiply(self.reach, np.where(swings, 0.5, 1.0)).tolist()
        self.last = change.tolist()


def figures_of(pressures: np.ndarray, volumes: np.ndarray) -> dict[str, float]:
    """Those of a beat that are fitted, from the part of it that follows its first filling."""
    fullest = volumes[: pressures.argmax() + 1].argmax()
    return {
        "end_diastolic_volume": float(volumes[fullest]),
        "end_systolic_volume": float(volumes[fullest:].min()),
        "peak_pressure": float(pressures.max()),
    }


def fit_pumping(
    loop: ClosedLoop,
    vessels: Vessels,
    times: np.ndarray,
    stand_ins: dict[str, Emulator],
    targets: Targets,
    stride: TrustRegion,
) -> tuple[dict[str, float], ClosedLoop, Beat]:
    """A factor on each ventricle's tension, the loop with new constants, and the steady beat that they give.

    They minimise the squared relative misses. Both ventricles of a steady loop eject alike, so measured
    stroke volumes that differ are met halfway. It stays within the `stride`, and brings that up to date.
    """
    constants = ["blood_volume", *(AFTERLOADS[ventricle] for ventricle in stand_ins)]
    latest = vessels

    def outcome(logarithms: np.ndarray) -> tuple[dict[str, float], ClosedLoop, Beat]:
        nonlocal latest
        factors = np.exp(logarithms).tolist()
        strengths = dict(zip(stand_ins, factors[len(constants) :]))
        changes: dict = {key: getattr(loop, key) * factor for key, factor in zip(constants, factors)}
        changed = replace(loop, **changes)
        walls = {name: stand_in.walls(strengths[name]) for name, stand_in in stand_ins.items()}
        beat = steady_beat(changed, changed.around(latest, (), times[0]), times, walls)
        latest = beat.end
        return strengths, changed, beat

    def misses(logarithms: np.ndarray) -> np.ndarray:
        columns = outcome(logarithms)[2].columns
        found = []
        for name in stand_ins:
            for key, value in figures_of(columns[f"{name}_pressure"], columns[f"{name}_volume"]).items():
                target = targets[name][key]
                weight = 1.0 if "volume" in key else _ASSUMED_WEIGHT if target.assumed else _MEASURED_WEIGHT
                found.append(weight * (value / target.value - 1))
        return np.append(found, _DAMPING * logarithms)

    start = np.zeros(len(constants) + len(stand_ins))
    reach = start + stride.reach
    # Shifted, since SciPy sizes its differences by the values themselves.
    fit = least_squares(
        lambda shifted: misses(shifted - 1),
        start + 1,
        bounds=(1 - reach, 1 + reach),
        diff_step=1e-3,
        max_nfev=12,
        ftol=1e-3,
    )
    stride.take(fit.x - 1)
    return outcome(fit.x - 1)
