"""A closed loop with no 3D part: its ventricles are elastances, or stand-ins for those of a 3D beat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firecardiac.errors import SolverError
from firecardiac.models.circulation.closed_loop import VENTRICLES, ClosedLoop, Wall
from firecardiac.models.circulation.law import Vessels

# The part of the blood that may move from one beat's start to the next in a steady state.
_STEADY = 1e-8
_MOST_BEATS = 400
_MEMORY = 6

# For some ventricles, the wall at the end of each step.
Walls = Mapping[str, Sequence[Wall]]


@dataclass(frozen=True)
class Beat:
    """`columns` has `time`, each state, and lv_pressure and rv_pressure after each step. `end` follows it."""

    columns: dict[str, np.ndarray]
    end: Vessels


def one_beat(loop: ClosedLoop, start: Vessels, times: np.ndarray, walls: Walls | None = None) -> Beat:
    """Step through the times, in ms. A ventricle with no `walls` is the loop's own elastance."""
    walls = walls or {}
    vessels = start
    rows = []
    for index, (time, end) in enumerate(zip(times[:-1].tolist(), times[1:].tolist())):
        beginning = loop.begin(vessels, time, end - time)
        pressures = {
            own: beginning.pressure_in(own, walls[own][index] if own in walls else loop.wall(own, end))
            for own in VENTRICLES
        }
        vessels = beginning.ended(pressures)
        rows.append(
            {"time": end, **vessels.state, "lv_pressure": pressures["lv"], "rv_pressure": pressures["rv"]}
        )
    return Beat({name: np.array([row[name] for row in rows]) for name in rows[0]}, vessels)


def beats_alone(loop: ClosedLoop, count: int, dt: float = 0.25) -> list[Beat]:
    """So many beats from the loop's start, with both ventricles as elastances. Steps are about dt, in ms."""
    times = np.linspace(0, loop.period, round(loop.period / dt) + 1)
    beats = [one_beat(loop, loop.at_start(), times)]
    while len(beats) < count:
        beats.append(one_beat(loop, beats[-1].end, times + len(beats) * loop.period))
    return beats


def steady_beat(loop: ClosedLoop, guess: Vessels, times: np.ndarray, walls: Walls | None = None) -> Beat:
    """The `one_beat` that ends as it began, with the blood of the `guess`.

    It extrapolates from the last few beats, by Anderson's method, so the slow veins need not be waited for.
    """
    beds = [name.removesuffix("_flow") for name in guess.state if name.endswith("_flow")]
    compartments = list(loop.volumes(guess))

    def packed(vessels: Vessels) -> np.ndarray:
        return np.array([*loop.volumes(vessels).values(), *(vessels.state[f"{bed}_flow"] for bed in beds)])

    def unpacked(values: list[float]) -> Vessels:
        flows = dict(zip(beds, values[len(compartments) :]))
        return loop.holding(dict(zip(compartments, values)), flows, times[0])

    start = packed(guess)
    ends = []
    changes = []
    for _ in range(_MOST_BEATS):
        beat = one_beat(loop, unpacked(start.tolist()), times, walls)
        ends.append(packed(beat.end))
        changes.append(ends[-1] - start)
        if np.abs(changes[-1]).max() < _STEADY * loop.blood_volume:
            return beat
        weights = np.linalg.lstsq(np.diff(changes[-_MEMORY:], axis=0).T, changes[-1])[0]
        start = ends[-1] - weights @ np.diff(ends[-_MEMORY:], axis=0)
    raise SolverError(
        f"the closed loop found no steady beat in {_MOST_BEATS}. Check it, or set settling_beats = 0"
    )
