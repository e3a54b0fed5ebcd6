"""Checks of the accuracy of an ionic model's compiled kernel.

The reference is one beat of a single cell, computed by a stiff integrator (LSODA). It decides how finely each
time step must be subdivided. It also supplies the states at which the fast kernel, with its lookup tables and
single precision, is compared with double precision.
"""

import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firecardiac.core.compiler import exact_kernel, kernel
from firecardiac.models.ionic.cellml.code_generation import rates_source
from firecardiac.models.ionic.cellml.equations import IonicEquations
from firecardiac.models.ionic.cellml.rush_larsen import CHANGE, LEFT, SHORTEST, sub_step
from firecardiac.models.ionic.single_cell import DEFAULT_STIMULUS, FIRED

# The interval between the samples of the reference beat, in ms.
SAMPLING = 0.05
# The length of the reference beat, in ms.
LONGEST_BEAT = 1500.0
# In 1/ms. Forward Euler is accurate for a state that relaxes more slowly than this, at steps up to 0.1 ms.
_STIFF_RATE = 2.0

# The relative tolerance on a single cell's APD90 and peak calcium. It leaves a margin for 1% in tissue.
BIOMARKER_TOLERANCE = 0.004
# A `change` that no step reaches.
UNLIMITED = 1e100
# The subdivisions (parts, change) to try, cheapest first.
_CUTS = (
    (1, UNLIMITED),
    (1, 0.02),
    (1, 0.005),
    (1, 0.002),
    (2, 0.002),
    (2, 0.0005),
    (4, 0.0005),
    (8, 0.0002),
    (16, 0.0001),
)
# The same for the long steps between upstrokes. Most cells are then at rest, and only `parts` subdivides
# their steps.
DRIFT_CUTS = (
    (1, 0.02),
    (1, 0.005),
    (1, 0.002),
    (1, 0.001),
    (2, 0.001),
    (4, 0.001),
    (8, 0.0005),
    (20, 0.0005),
)

# The time step at which single and double precision are compared, in ms.
_STEP = 0.02
# The tolerance on a state's increment, relative to its mean increment over a beat.
_ALLOWED = 1e-3
# A further tolerance for rounding, relative to the state's own magnitude.
_ROUNDING = 1e-7
# The fraction of steps that may overflow. Each is repeated in double precision, one cell at a time.
_RESCUED = 0.01


@dataclass(frozen=True)
class ReferenceBeat:
    """One beat of a single cell, computed by LSODA.

    Attributes:
        amplitude: The amplitude of the 1 ms stimulus in v per ms, or None if no stimulus excites the cell.
        states: Shape (1 + gates, samples): v and the other states, every SAMPLING ms after t = 0.
    """

    amplitude: float | None
    states: np.ndarray


class StiffCell:
    """A single cell that is integrated by LSODA, with its equations compiled without fast-math."""

    def __init__(self, equations: IonicEquations) -> None:
        self._names = equations.gates
        self._start = np.array(equations.start)
        self._state = self._start.copy()
        self._rates = np.empty_like(self._start)
        self._evaluate = exact_kernel(rates_source(equations), "rates", self._state, self._rates)
        self._scales = np.where(self._start != 0, np.minimum(np.abs(self._start), 1), 1e-3)
        self._scales[0] = 1

    def rates(self, state: np.ndarray) -> np.ndarray:
        """Return the time derivatives of v and of the other states, per ms."""
        self._state[:] = state
        self._evaluate()
        return self._rates.copy()

    def kicked(self, amplitude: float, end: float) -> np.ndarray:
        """Return the states up to `end` ms for a 1 ms stimulus at t = 0, or NaN if the integrator fails."""
        during = self._integrated(self._start, amplitude, DEFAULT_STIMULUS.duration)
        return np.hstack([during, self._integrated(during[:, -1], 0.0, end - DEFAULT_STIMULUS.duration)])

    def _integrated(self, start: np.ndarray, current: float, duration: float) -> np.ndarray:
        from scipy.integrate import odeint

        def slope(state: np.ndarray, time: float) -> np.ndarray:
            rates = self.rates(state)
            rates[0] += current
            return rates

        times = SAMPLING * np.arange(round(duration / SAMPLING) + 1)
        accuracy = 1e-9 * np.maximum(self._scales, 1e-6)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            states, report = odeint(
                slope, start, times, rtol=1e-7, atol=accuracy, hmax=1.0, mxstep=20_000, full_output=True
            )
        if report["message"] != "Integration successful.":
            states[:] = np.nan
        return states[1:].T

    def beat(self) -> ReferenceBeat:
        """Return the beat after KICK, or after 1.3 times the threshold if KICK is near or below threshold."""
        amplitude = 0.9 * DEFAULT_STIMULUS.amplitude
        if self._fires(amplitude):
            return ReferenceBeat(
                DEFAULT_STIMULUS.amplitude, self.kicked(DEFAULT_STIMULUS.amplitude, LONGEST_BEAT)
            )
        # Any stronger, and the stimulus alone would look like an upstroke.
        while self._start[0] + 1.05 * amplitude < FIRED:
            amplitude *= 1.05
            if self._fires(amplitude):
                return ReferenceBeat(1.3 * amplitude, self.kicked(1.3 * amplitude, LONGEST_BEAT))
        return ReferenceBeat(None, self.kicked(DEFAULT_STIMULUS.amplitude, 100.0))

    def _fires(self, amplitude: float) -> bool:
        return bool(self.kicked(amplitude, 50.0)[0].max() > FIRED)

    def stiff_gates(self, beat: ReferenceBeat) -> list[str]:
        """Return the names of the states that are too stiff for forward Euler at some time in the beat."""
        if not np.isfinite(beat.states).all():
            return list(self._names)
        # The samples are densest during the upstroke.
        samples = np.unique(np.geomspace(1, beat.states.shape[1] - 1, 120).astype(int))
        fastest = np.zeros(len(self._names))
        for state in beat.states[:, samples].T:
            rates = self.rates(state)
            for row in range(1, len(state)):
                nudged = state.copy()
                nudge = 1e-6 * max(abs(state[row]), 1e-3 * self._scales[row], 1e-12)
                nudged[row] += nudge
                fastest[row - 1] = max(fastest[row - 1], (rates[row] - self.rates(nudged)[row]) / nudge)
        return [name for name, rate in zip(self._names, fastest) if rate > _STIFF_RATE]


@dataclass(frozen=True)
class Biomarkers:
    """The APD90 (ms) and the peak calcium (in the model's unit) of a beat. Each is NaN if undefined."""

    apd90: float
    peak_calcium: float


@dataclass(frozen=True)
class StepCheck:
    """The subdivision that a time step needs, and the error that remains.

    Attributes:
        parts: The number of equal sub-steps in each step.
        change: The maximum change of v in a sub-step, beyond which it is subdivided further.
        miss: The relative error in the biomarkers of one beat, with this subdivision.
        uncut_miss: The same error with the cheapest subdivision tried, which by default is none.
    """

    parts: int
    change: float
    miss: float
    uncut_miss: float

    @property
    def passed(self) -> bool:
        """Whether the error is within the tolerance ALLOWED_MISS."""
        return self.miss <= BIOMARKER_TOLERANCE


def _relative_error(found: Biomarkers, exact: Biomarkers) -> float:
    pairs = ((found.apd90, exact.apd90), (found.peak_calcium, exact.peak_calcium))
    errors = [abs(value / right - 1) for value, right in pairs if math.isfinite(right) and right != 0]
    return max(errors, default=0.0) if all(map(math.isfinite, errors)) else math.inf


def checked_step(
    beat_with: Callable[[int, float], Biomarkers],
    exact: Biomarkers,
    cuts: Sequence[tuple[int, float]] = _CUTS,
) -> StepCheck:
    """Return the cheapest subdivision within tolerance, or else the cheapest with nearly the least error.

    Args:
        beat_with: A function that gives the biomarkers of a beat for a pair (parts, change).
        exact: The biomarkers of the reference beat.
        cuts: The pairs (parts, change) to try, cheapest first.
    """
    errors = []
    for cut in cuts:
        errors.append(_relative_error(beat_with(*cut), exact))
        if errors[-1] <= BIOMARKER_TOLERANCE:
            return StepCheck(*cut, errors[-1], errors[0])
    best = next(index for index, error in enumerate(errors) if error <= 1.2 * min(errors))
    return StepCheck(*cuts[best], errors[best], errors[0])


def _rescues(source: str) -> int:
    count = np.zeros(1, dtype=np.int64)
    kernel(source, "count_rescues")(count)
    return int(count[0])


def agrees_with_double(
    source: str,
    equations: IonicEquations,
    beat: ReferenceBeat,
    stiff: Collection[str],
    sizes: Mapping[str, float],
) -> bool:
    """Return whether a kernel agrees with NumPy's double precision, in single steps throughout a beat.

    Args:
        source: The C source of the kernel.
        equations: The model's equations.
        beat: The reference beat, from whose states the steps start.
        stiff: The names of the stiff states.
        sizes: The maximum magnitude of each state during the beat.
    """
    last = beat.states.shape[1] - 1
    times = np.concatenate([np.geomspace(1, last, 200), np.linspace(0, last, 200)]).astype(int)
    before = np.ascontiguousarray(beat.states[:, times])
    after = before.copy()
    earlier = _rescues(source)
    kernel(source, "repeat")(1, len(times), _STEP, 1.0, UNLIMITED, after[0], after[1:])
    if _rescues(source) - earlier > _RESCUED * len(times):
        return False

    step = {LEFT: _STEP, SHORTEST: _STEP, CHANGE: UNLIMITED}
    inputs = dict(zip(equations.states, before)) | {name: np.array(value) for name, value in step.items()}
    _, changes = sub_step(equations, stiff, sizes)
    current, *expected = equations.graph.evaluated([equations.rates[0], *changes], inputs)
    exact = np.array(np.broadcast_arrays(before[0], _STEP * current, *expected)[1:])
    errors = np.abs(after - before - exact).mean(axis=1)
    allowed = _ALLOWED * np.abs(exact).mean(axis=1) + _ROUNDING * np.abs(before).mean(axis=1)
    return bool(np.all(errors <= allowed + 1e-30))
