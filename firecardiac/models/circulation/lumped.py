"""The closed loop as a purely 0D model, whose ventricles are time-varying elastances or emulators."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firecardiac.errors import SolverError
from firecardiac.models.circulation.closed_loop import VENTRICLES, ClosedLoop, PressureVolumeRelation
from firecardiac.models.circulation.law import Vessels

# The tolerance on the change of state over a steady beat, as a fraction of the blood volume.
_STEADY = 1e-8
_MAX_BEATS = 400
# The number of beats that Anderson acceleration uses.
_MEMORY = 6

# For some ventricles, the pressure-volume relation at the end of each step.
Walls = Mapping[str, Sequence[PressureVolumeRelation]]


@dataclass(frozen=True)
class Beat:
    """The time course of one beat of the 0D closed loop.

    Attributes:
        columns: The values after each step of `time` (ms), of each state of the loop, and of `lv_pressure`
            and `rv_pressure` (kPa).
        end: The state of the circulation at the end of the beat.
    """

    columns: dict[str, np.ndarray]
    end: Vessels


def lumped_steps(
    loop: ClosedLoop, start: Vessels, times: np.ndarray, walls: Walls | None = None
) -> Iterator[tuple[float, Vessels, dict[str, float]]]:
    """Yield the time, the state and the ventricular pressures after each step of `one_beat`."""
    walls = walls or {}
    vessels = start
    for index, (time, end) in enumerate(zip(times[:-1].tolist(), times[1:].tolist())):
        beginning = loop.begin(vessels, time, end - time)
        pressures = {
            own: beginning.pressure_in(own, walls[own][index] if own in walls else loop.wall(own, end))
            for own in VENTRICLES
        }
        vessels = beginning.ended(pressures)
        yield end, vessels, pressures


def one_beat(loop: ClosedLoop, start: Vessels, times: np.ndarray, walls: Walls | None = None) -> Beat:
    """Simulate one beat through `times` (ms). A ventricle not in `walls` has the loop's own elastance."""
    rows = []
    for time, vessels, pressures in lumped_steps(loop, start, times, walls):
        rows.append(
            {"time": time, **vessels.state, "lv_pressure": pressures["lv"], "rv_pressure": pressures["rv"]}
        )
    return Beat({name: np.array([row[name] for row in rows]) for name in rows[0]}, vessels)


def beats_alone(loop: ClosedLoop, count: int, dt: float = 0.25) -> list[Beat]:
    """Simulate the closed loop from its initial state, with time-varying elastances for both ventricles.

    Args:
        loop: The circulation.
        count: The number of beats.
        dt: The time step in ms. It is rounded so that it divides the period.
    """
    times = np.linspace(0, loop.period, round(loop.period / dt) + 1)
    beats = [one_beat(loop, loop.at_start(), times)]
    while len(beats) < count:
        beats.append(one_beat(loop, beats[-1].end, times + len(beats) * loop.period))
    return beats


def steady_beat(loop: ClosedLoop, guess: Vessels, times: np.ndarray, walls: Walls | None = None) -> Beat:
    """Return the beat of the 0D closed loop that ends in the state in which it began.

    Anderson acceleration extrapolates from the last few beats, which avoids waiting for the slow veins.

    Args:
        loop: The circulation.
        guess: The first guess at the initial state. Its total blood volume is conserved.
        times: The start of the beat and the end of each step, in ms.
        walls: For any emulated ventricles, the pressure-volume relation at the end of each step.

    Raises:
        SolverError: If the iteration does not converge.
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
    for _ in range(_MAX_BEATS):
        beat = one_beat(loop, unpacked(start.tolist()), times, walls)
        ends.append(packed(beat.end))
        changes.append(ends[-1] - start)
        if np.abs(changes[-1]).max() < _STEADY * loop.blood_volume:
            return beat
        weights = np.linalg.lstsq(np.diff(changes[-_MEMORY:], axis=0).T, changes[-1])[0]
        start = ends[-1] - weights @ np.diff(ends[-_MEMORY:], axis=0)
    raise SolverError(
        f"the closed loop found no steady beat in {_MAX_BEATS} beats. Check it, or set settling_beats = 0"
    )
