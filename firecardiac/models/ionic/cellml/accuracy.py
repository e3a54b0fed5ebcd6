"""Whether a model can have the fast kernel, with its tables and single precision.

How finely a step must be cut for a beat to agree with a stiff integration.

One beat of one cell by a stiff integrator (LSODA), against which the kernel's step is chosen.
"""

import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firecardiac.core.compiler import exact_kernel, kernel
from firecardiac.models.ionic.cellml.code_generation import rates_source
from firecardiac.models.ionic.cellml.equations import IonicEquations
from firecardiac.models.ionic.cellml.rush_larsen import CHANGE, LEFT, SHORTEST, one_part
from firecardiac.models.ionic.single_cell import FIRED, KICK

# The ms between samples, and the longest beat that is waited for.
SAMPLING = 0.05
LONGEST_BEAT = 1500.0
# In 1/ms. Forward Euler is accurate for a state that relaxes more slowly than this, at steps up to 0.1 ms.
_STIFF_RATE = 2.0

# The part of APD90 and of the peak of calcium by which one cell may miss. It leaves room for tissue in 1%.
ALLOWED_MISS = 0.004
# A `change` that no step reaches.
UNLIMITED = 1e100
# Pairs of (parts, change), from the cheapest.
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
# The same for the long steps between upstrokes. Most cells are at rest, and only `parts` would cut theirs.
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

# The step that is compared, in ms.
_STEP = 0.02
# The part of its changes over a beat by which a state may differ, besides the rounding of its own size.
_ALLOWED = 1e-3
_ROUNDING = 1e-7
# The part of its steps that may overflow. Each is taken again in double, one cell at a time.
_RESCUED = 0.01


@dataclass(frozen=True)
class ReferenceBeat:
    """`states` has a row for v and for each gate, and a column for each sample after t = 0.

    `amplitude` is that of the 1 ms stimulus, in v per ms. It is None if none makes the cell fire.
    """

    amplitude: float | None
    states: np.ndarray


class StiffCell:
    """The equations, compiled with no liberties taken with their arithmetic."""

    def __init__(self, equations: IonicEquations) -> None:
        self._names = equations.gates
        self._start = np.array(equations.start)
        self._state = self._start.copy()
        self._rates = np.empty_like(self._start)
        self._evaluate = exact_kernel(rates_source(equations), "rates", self._state, self._rates)
        self._scales = np.where(self._start != 0, np.minimum(np.abs(self._start), 1), 1e-3)
        self._scales[0] = 1

    def rates(self, state: np.ndarray) -> np.ndarray:
        """The derivatives of v and the gates, per ms."""
        self._state[:] = state
        self._evaluate()
        return self._rates.copy()

    def kicked(self, amplitude: float, end: float) -> np.ndarray:
        """The states after a stimulus of 1 ms, up to a time in ms. They are NaN if the integrator fails."""
        during = self._integrated(self._start, amplitude, KICK.duration)
        return np.hstack([during, self._integrated(during[:, -1], 0.0, end - KICK.duration)])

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
        """After KICK, or after a stimulus 1.3 times the threshold where KICK is near it or below."""
        amplitude = 0.9 * KICK.amplitude
        if self._fires(amplitude):
            return ReferenceBeat(KICK.amplitude, self.kicked(KICK.amplitude, LONGEST_BEAT))
        # Any stronger, and the stimulus alone would look like an upstroke.
        while self._start[0] + 1.05 * amplitude < FIRED:
            amplitude *= 1.05
            if self._fires(amplitude):
                return ReferenceBeat(1.3 * amplitude, self.kicked(1.3 * amplitude, LONGEST_BEAT))
        return ReferenceBeat(None, self.kicked(KICK.amplitude, 100.0))

    def _fires(self, amplitude: float) -> bool:
        return bool(self.kicked(amplitude, 50.0)[0].max() > FIRED)

    def stiff_gates(self, beat: ReferenceBeat) -> list[str]:
        """Those that relax faster than forward Euler can follow at some time in the beat."""
        if not np.isfinite(beat.states).all():
            return list(self._names)
        # Most densely through the upstroke.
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
    """What is compared: APD90 in ms, and the peak of calcium in the model's unit. NaN if there is none."""

    apd90: float
    peak_calcium: float


@dataclass(frozen=True)
class StepCheck:
    """Each step is cut into `parts`, and further wherever v would move by more than `change`.

    `miss` is the relative miss of one beat then, and `uncut_miss` that with whole steps.
    """

    parts: int
    change: float
    miss: float
    uncut_miss: float

    @property
    def passed(self) -> bool:
        """Whether the miss is allowed."""
        return self.miss <= ALLOWED_MISS


def _miss(found: Biomarkers, exact: Biomarkers) -> float:
    pairs = ((found.apd90, exact.apd90), (found.peak_calcium, exact.peak_calcium))
    misses = [abs(value / right - 1) for value, right in pairs if math.isfinite(right) and right != 0]
    return max(misses, default=0.0) if all(map(math.isfinite, misses)) else math.inf


def checked_step(
    beat_with: Callable[[int, float], Biomarkers],
    exact: Biomarkers,
    cuts: Sequence[tuple[int, float]] = _CUTS,
) -> StepCheck:
    """The cheapest cut that passes, or else the cheapest that comes about as near as any."""
    misses = []
    for cut in cuts:
        misses.append(_miss(beat_with(*cut), exact))
        if misses[-1] <= ALLOWED_MISS:
            return StepCheck(*cut, misses[-1], misses[0])
    best = next(index for index, miss in enumerate(misses) if miss <= 1.2 * min(misses))
    return StepCheck(*cuts[best], misses[best], misses[0])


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
    """Whether the kernel changes every state as NumPy does, in one step from each of many times in a beat."""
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
    _, changes = one_part(equations, stiff, sizes)
    current, *expected = equations.graph.evaluated([equations.rates[0], *changes], inputs)
    exact = np.array(np.broadcast_arrays(before[0], _STEP * current, *expected)[1:])
    errors = np.abs(after - before - exact).mean(axis=1)
    allowed = _ALLOWED * np.abs(exact).mean(axis=1) + _ROUNDING * np.abs(before).mean(axis=1)
    return bool(np.all(errors <= allowed + 1e-30))
