"""Prepacing of a single cell to its limit cycle, which gives the initial state of the tissue."""

from dataclasses import asdict, dataclass

import numpy as np

from firecardiac.errors import SolverError
from firecardiac.models.ionic.cache import cached, fingerprint
from firecardiac.models.ionic.cellml.model import CellMLModel
from firecardiac.models.ionic.model import IonicModel
from firecardiac.models.ionic.pulses import Pulses
from firecardiac.models.ionic.single_cell import DEFAULT_STIMULUS, FIRED, Trace, pace

# A cell is steady once no state changes by more than this fraction of its magnitude in a beat.
STEADY_CHANGE = 1e-4
# The time after a stimulus within which a cell has to fire, in ms.
_LATENCY = 20.0


@dataclass(frozen=True)
class Paced:
    """The state of a prepaced cell, just before its next stimulus.

    Attributes:
        potential: The dimensionless potential v.
        gates: The other states.
        beats: The number of beats that were paced.
        change: The largest relative change of any state over the last beat.
        fired: Whether the last stimulus gave an action potential.
    """

    potential: float
    gates: list[float]
    beats: int
    change: float
    fired: bool


def prepaced(model: IonicModel, period: float, dt: float, most_beats: int) -> Paced:
    """Pace a cell every `period` ms with steps of dt ms, until it is steady or has had `most_beats` beats.

    The result for a CellMLModel is cached on disk.
    """
    if not isinstance(model, CellMLModel):
        return _paced(model, DEFAULT_STIMULUS.amplitude, period, dt, most_beats)
    amplitude = model.kick or DEFAULT_STIMULUS.amplitude
    key = fingerprint(model.key, period, dt, most_beats)
    return Paced(**cached(key, lambda: asdict(_paced(model, amplitude, period, dt, most_beats))))


def _paced(model: IonicModel, amplitude: float, period: float, dt: float, most_beats: int) -> Paced:
    # A resting potential may drift down over many beats, and the threshold rise with it.
    stimulus = Pulses(duration=DEFAULT_STIMULUS.duration, amplitude=1.2 * amplitude)
    has_clock = getattr(model, "has_clock", False)
    state = np.append(model.initial_potential, model.initial_gates)
    sizes = np.abs(state)
    trace: Trace | None = None
    beats = 0
    while beats < most_beats:
        beats += 1
        before = state
        trace = pace(model, stimulus, min(_LATENCY, period), dt, trace)
        fired = bool(before[0] < 0.5 and trace.v.max() > FIRED)
        sizes = np.maximum(sizes, np.append(1, np.abs(trace.gates).max(axis=1)))
        v = trace.v[-1:].copy()
        gates = trace.gates[:, -1:].copy()
        _rest(model, round(period / dt) - len(trace.v), v, gates, dt)
        if has_clock:
            gates[-1] = 0
        trace = Trace(model, dt, v, gates)
        state = np.append(v, gates)
        if not np.isfinite(state).all():
            raise SolverError(f"the cell blew up in beat {beats} of its pacing. Lengthen the period.")
        change = float(np.max(np.abs(state - before) / np.maximum(sizes, 1e-300)))
        if change < STEADY_CHANGE:
            break
    return Paced(float(state[0]), state[1:].tolist(), beats, change, fired)


def _rest(model: IonicModel, steps: int, v: np.ndarray, gates: np.ndarray, dt: float) -> None:
    if isinstance(model, CellMLModel):
        model.react_many(steps, v, gates, dt)
        return
    for _ in range(steps):
        model.react(v, gates, dt)
