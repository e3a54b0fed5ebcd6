"""The fit of contractility, afterload and blood volume, using emulators built from one 3D beat."""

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
# The weight of a measured pressure in the fit, relative to a measured volume.
_MEASURED_WEIGHT = 0.5
# The weight of a pressure that was assumed.
_ASSUMED_WEIGHT = 0.15
# The weight of the regularisation, which penalises any change in the constants.
_DAMPING = 0.01
# An emulator is valid only near its own beat, so no constant changes by more than this factor in one fit.
_MAX_CHANGE = 1.6
_MIN_RELAXATION = 0.2
# A change in a logarithm that is too small to update the relaxation from.
_NEGLIGIBLE = 0.005


@dataclass
class TrustRegion:
    """The limits on the change of each constant in one fit, and the under-relaxation of the active tension.

    An emulator may underestimate the effect of more tension. So only a fraction ω of the requested change in
    the logarithm of each ventricle's tension is applied. For the last two requested changes r₀ and r₁, it
    follows Aitken's rule:

        ω ← ω r₀ / (r₀ − r₁)

    Attributes:
        reach: The maximum change in the logarithm of each constant.
        last: The last change in the logarithm of each constant.
        asked: The last requested change in the logarithm of each ventricle's tension.
        relaxation: The fraction ω for each ventricle.
    """

    reach: list[float] = field(default_factory=lambda: [math.log(_MAX_CHANGE)])
    last: list[float] = field(default_factory=lambda: [0.0])
    asked: dict[str, float] = field(default_factory=dict)
    relaxation: dict[str, float] = field(default_factory=dict)

    def relaxed(self, strengths: Mapping[str, float]) -> dict[str, float]:
        """Update ω, and return the relaxed factor on each ventricle's tension, given the requested ones."""
        for name, strength in strengths.items():
            before = self.asked.get(name, 0.0)
            self.asked[name] = math.log(strength)
            omega = self.relaxation.get(name, 1.0)
            if abs(before) > _NEGLIGIBLE:
                ratio = self.asked[name] / before
                # The relaxation may fall by any amount, but rises by at most half.
                omega /= max(1 - ratio, 2 / 3)
            self.relaxation[name] = min(max(omega, _MIN_RELAXATION), 1.0)
        return {name: strength ** self.relaxation[name] for name, strength in strengths.items()}

    def take(self, change: np.ndarray) -> None:
        """Record a step. A constant that reverses by over half its limit has that limit halved."""
        swings = (change * self.last < 0) & (np.abs(change) > np.multiply(self.reach, 0.5))
        self.reach = np.multiply(self.reach, np.where(swings, 0.5, 1.0)).tolist()
        self.last = change.tolist()


def figures_of(pressures: np.ndarray, volumes: np.ndarray) -> dict[str, float]:
    """Return a beat's end-diastolic and end-systolic volumes in mm³, and its peak pressure in kPa.

    End-diastole is the maximum volume before the peak pressure, and end-systole is the minimum after that.
    """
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
    """Fit the active tension, afterloads and blood volume by least squares on the relative errors.

    In a periodic steady state both ventricles eject the same volume, so the fit compromises between measured
    stroke volumes that differ.

    Args:
        loop: The closed-loop circulation with its current constants.
        vessels: The state of the circulation from which to start.
        times: The times of one beat's steps, in ms.
        stand_ins: The emulator of each 3D ventricle.
        targets: The volumes and pressures to fit.
        stride: The trust region, which bounds the fit and is updated by it.

    Returns:
        The factor on each ventricle's tension, the circulation with the fitted constants, and the steady beat
        that they give.
    """
    constants = ["blood_volume", *(AFTERLOADS[ventricle] for ventricle in stand_ins)]
    latest = vessels

    def outcome(logarithms: np.ndarray) -> tuple[dict[str, float], ClosedLoop, Beat]:
        nonlocal latest
        factors = np.exp(logarithms).tolist()
        strengths = dict(zip(stand_ins, factors[len(constants) :]))
        changes: dict = {key: getattr(loop, key) * factor for key, factor in zip(constants, factors)}
        changed = replace(loop, **changes)
        walls = {name: emulator.walls(strengths[name]) for name, emulator in stand_ins.items()}
        beat = steady_beat(changed, changed.around(latest, (), times[0]), times, walls)
        latest = beat.end
        return strengths, changed, beat

    def residuals(logarithms: np.ndarray) -> np.ndarray:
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
    # Shift the unknowns by 1, since SciPy's finite difference steps are relative to their values.
    fit = least_squares(
        lambda shifted: residuals(shifted - 1),
        start + 1,
        bounds=(1 - reach, 1 + reach),
        diff_step=1e-3,
        max_nfev=12,
        ftol=1e-3,
    )
    stride.take(fit.x - 1)
    return outcome(fit.x - 1)
