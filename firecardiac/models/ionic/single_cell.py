"""One cell on its own: pacing, and restitution."""

from dataclasses import dataclass

import numpy as np

from firecardiac.errors import SolverError
from firecardiac.models.ionic.activation_times import ActivationTimes
from firecardiac.models.ionic.model import IonicModel, resting_potential
from firecardiac.models.ionic.pulses import Current, Pulses

KICK = Pulses(duration=1.0, amplitude=0.5)
# A cell has fired if v passes this, which is −20 mV.
FIRED = 0.75
# Pacing is steady once APD90 changes by less than this part from beat to beat.
STEADY = 1e-3


@dataclass(frozen=True)
class Trace:
    """The state after each step of dt, in ms. `gates` has a row for each state and a column for each step."""

    model: IonicModel
    dt: float
    v: np.ndarray
    gates: np.ndarray

    @property
    def times(self) -> np.ndarray:
        """The end of each step, in ms."""
        return self.dt * np.arange(1, len(self.v) + 1)

    @property
    def calcium(self) -> np.ndarray:
        """The signal that drives contraction, after each step."""
        return self.model.calcium(self.gates)

    @property
    def repolarised(self) -> float:
        """When v has gone 90% of the way from its peak to rest; NaN if it never fires or never returns."""
        rest = resting_potential(self.model)
        peak = self.v.argmax()
        below = np.flatnonzero(self.v[peak:] < rest + 0.1 * (self.v[peak] - rest))
        return float(self.times[peak + below[0]]) if len(below) and self.v[peak] > FIRED else np.nan

    @property
    def apd90(self) -> float:
        """From v = 0.5 until `repolarised`, in ms."""
        return float(self.repolarised - self.times[np.argmax(self.v >= 0.5)])


def pace(model: IonicModel, stimulus: Current, end: float, dt: float, after: Trace | None = None) -> Trace:
    """From the model's initial state, or from where an earlier trace ended."""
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
    """The last beat, every beat's APD90, and whether that has settled."""
    trace = pace(model, stimulus, period, dt)
    durations = [trace.apd90]
    steady = False
    while len(durations) < most_beats and not steady:
        trace = pace(model, stimulus, period, dt, trace)
        durations.append(trace.apd90)
        steady = len(durations) > 2 and bool(np.ptp(durations[-3:]) < STEADY * durations[-1])
    return trace, durations, steady


def restitution(beat: Trace, stimulus: Current, count: int = 24) -> tuple[np.ndarray, np.ndarray]:
    """Diastolic intervals after a beat, and the APD90 of a second beat after each; NaN if there is none."""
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
