"""Single-cell protocols: pacing, and the S1-S2 restitution of action potential duration (APD)."""

from dataclasses import dataclass

import numpy as np

from firecardiac.errors import SolverError
from firecardiac.models.ionic.activation_times import ActivationTimes
from firecardiac.models.ionic.model import IonicModel, resting_potential
from firecardiac.models.ionic.pulses import Current, Pulses

# The default stimulus of a single cell.
DEFAULT_STIMULUS = Pulses(duration=1.0, amplitude=0.5)
# A cell has fired if v passes this, which is −20 mV.
FIRED = 0.75
# Pacing is steady once APD90 changes by less than this fraction from beat to beat.
STEADY = 1e-3


@dataclass(frozen=True)
class Trace:
    """The time course of a single cell's state.

    Attributes:
        model: The ionic model.
        dt: The time step, in ms.
        v: Shape (steps,): the dimensionless potential after each step.
        gates: Shape (states, steps): the other states after each step.
    """

    model: IonicModel
    dt: float
    v: np.ndarray
    gates: np.ndarray

    @property
    def times(self) -> np.ndarray:
        """The time at the end of each step, in ms."""
        return self.dt * np.arange(1, len(self.v) + 1)

    @property
    def calcium(self) -> np.ndarray:
        """The calcium signal after each step."""
        return self.model.calcium(self.gates)

    @property
    def repolarised(self) -> float:
        """The time of 90% repolarisation in ms, or NaN if the cell never fires or never repolarises."""
        rest = resting_potential(self.model)
        peak = self.v.argmax()
        below = np.flatnonzero(self.v[peak:] < rest + 0.1 * (self.v[peak] - rest))
        return float(self.times[peak + below[0]]) if len(below) and self.v[peak] > FIRED else np.nan

    @property
    def apd90(self) -> float:
        """The action potential duration in ms, from the upstroke (v = 0.5) to 90% repolarisation."""
        return float(self.repolarised - self.times[np.argmax(self.v >= 0.5)])


def pace(model: IonicModel, stimulus: Current, end: float, dt: float, after: Trace | None = None) -> Trace:
    """Simulate a single cell under a stimulus, and return the time course of its state.

    Args:
        model: The ionic model.
        stimulus: The stimulus current, such as `Pulses`. Its time starts at 0 in each call.
        end: The duration of the simulation, in ms.
        dt: The time step, in ms.
        after: An earlier trace to continue from. By default the cell starts in the model's initial state.

    Raises:
        SolverError: If the solution blows up.
    """
    v = np.array([after.v[-1] if after else model.initial_potential])
    gates = np.array(after.gates[:, -1] if after else model.initial_gates)[:, None].copy()
    states = np.empty((round(end / dt), 1 + len(gates)))
    for step, state in enumerate(states):
        model.react(v, gates, dt)
        v += stimulus.charge(step * dt, (step + 1) * dt)
        state[0] = v[0]
        state[1:] = gates[:, 0]
    if not np.isfinite(states).all():
        when = dt * np.isfinite(states).all(axis=1).argmin()
        raise SolverError(f"the cell blew up at t = {when:g} ms. Lower dt.")
    return Trace(model, dt, states[:, 0], states[:, 1:].T)


def pace_to_steady_state(
    model: IonicModel, stimulus: Current, period: float, dt: float, most_beats: int
) -> tuple[Trace, list[float], bool]:
    """Pace a single cell until its APD90 varies by less than 0.1% over three beats.

    Args:
        model: The ionic model.
        stimulus: The stimulus current of each beat.
        period: The cycle length, in ms.
        dt: The time step, in ms.
        most_beats: The maximum number of beats.

    Returns:
        The trace of the last beat, the APD90 of every beat in ms, and whether the APD90 became steady.
    """
    trace = pace(model, stimulus, period, dt)
    durations = [trace.apd90]
    steady = False
    while len(durations) < most_beats and not steady:
        trace = pace(model, stimulus, period, dt, trace)
        durations.append(trace.apd90)
        steady = len(durations) > 2 and bool(np.ptp(durations[-3:]) < STEADY * durations[-1])
    return trace, durations, steady


def restitution(beat: Trace, stimulus: Current, count: int = 24) -> tuple[np.ndarray, np.ndarray]:
    """Compute the APD restitution curve by an S1-S2 protocol.

    Args:
        beat: The trace of the S1 beat. Its length limits the longest diastolic interval.
        stimulus: The S2 stimulus.
        count: The number of diastolic intervals, which are spaced geometrically from 5 ms.

    Returns:
        The diastolic intervals, and the APD90 of the S2 beat after each, both in ms. An APD90 is NaN if S2
        gives no action potential. Both arrays are empty unless `beat` repolarises 5 ms before it ends.
    """
    if not beat.repolarised + 5 < beat.times[-1]:
        return np.empty(0), np.empty(0)
    intervals = np.geomspace(5, beat.times[-1] - beat.repolarised, count)
    steps = np.searchsorted(beat.times, beat.repolarised + intervals - beat.dt)
    v = beat.v[steps]
    gates = np.ascontiguousarray(beat.gates[:, steps])
    times = ActivationTimes(v, resting_potential(beat.model))
    for t in np.arange(0, 3 * beat.repolarised, beat.dt):
        beat.model.react(v, gates, beat.dt)
        v += stimulus.charge(t, t + beat.dt)
        times.update(v, t, beat.dt)
    return beat.times[steps] - beat.repolarised, times.apd90
