"""Reach a closed loop's steady state in few 3D beats, through a stand-in for each 3D ventricle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firecardiac.models.circulation.closed_loop import ClosedLoop, Wall
from firecardiac.models.circulation.law import Vessels
from firecardiac.models.circulation.lumped import steady_beat

# The volume at which a ventricle could raise no pressure, as a part of its least.
_DEAD_SHARE = 0.4
# In kPa. A ventricle counts as stiff enough to need this much pressure to fill.
_LEAST_FILLING = 0.3
_FULL = 0.995
# The logarithm of the passive pressure rises by this over the stroke.
_STIFFENING = 2.5


@dataclass(frozen=True)
class Emulator:
    """A ventricle that repeats one beat's pressures p* and volumes V*, and departs from them elastically.

        p(t) = p*(t) + E(t) (V − V*(t)) + (k − 1) (p*(t) − p_passive(V*(t)))₊

    E is the slope of the line from (V*, p*) to a dead volume, or the passive one if that is steeper. The
    passive pressure is exponential, through the beat's end of filling. `strength` is k. At k = 1 the stand-in
    is exact on its own beat, so a poor E slows the way to the steady state, but does not move it.
    """

    pressures: np.ndarray
    volumes: np.ndarray

    @property
    def filled(self) -> int:
        """The step at which filling ends. A leak may put the very greatest volume late in the contraction."""
        return int(np.argmax(self.volumes > _FULL * self.volumes.max()))

    def walls(self, strength: float = 1.0) -> list[Wall]:
        """The wall at the end of each step."""
        fullest = self.filled
        least = self.volumes.min()
        filling = max(self.pressures[fullest], _LEAST_FILLING)
        stroke = max(self.volumes[fullest] - least, 0.2 * self.volumes[fullest])
        passive = filling * np.exp(_STIFFENING * np.minimum(self.volumes - self.volumes[fullest], 0) / stroke)
        pressures = self.pressures + (strength - 1) * np.maximum(self.pressures - passive, 0)
        # Too low a slope would overshoot, so it is never below the mean over the stroke.
        at_rest = np.maximum(_STIFFENING * passive, filling) / stroke
        dead = min(_DEAD_SHARE * least, least - 0.1 * stroke)
        elastances = np.maximum(pressures / (self.volumes - dead), at_rest)
        return list(map(Wall, pressures.tolist(), elastances.tolist(), self.volumes.tolist()))


def build_emulators(loop: ClosedLoop, rows: np.ndarray) -> dict[str, Emulator]:
    """From a row for each step of a beat: its end in ms, the cavities' pressures, and then their volumes."""
    pressures, volumes = np.split(rows[:, 1:].T, 2)
    return dict(zip(loop.chambers, map(Emulator, pressures, volumes)))


class SteadyStateAcceleration:
    """Follows a loop's first `settling_beats`, and after each gives the steady state of its stand-ins.

    `rows` is the beat so far, as `stand_ins` takes it, and `began` is its start in ms.
    """

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop = loop
        self.began = 0.0
        self.rows: list[list[float]] = []

    def after_step(
        self, vessels: Vessels, time: float, pressures: Sequence[float], volumes: Sequence[float]
    ) -> Vessels:
        """What the loop goes on from, when a step has ended at `time`."""
        loop = self._loop
        beats = int(self.began / loop.period + 1e-9)
        if beats >= loop.settling_beats:
            return vessels
        self.rows.append([time, *pressures, *volumes])
        if time / loop.period + 1e-9 < beats + 1:
            return vessels
        rows = np.array(self.rows)
        times = np.append(self.began, rows[:, 0])
        self.began = time
        self.rows = []
        walls = {name: stand_in.walls() for name, stand_in in build_emulators(loop, rows).items()}
        return loop.around(steady_beat(loop, vessels, times, walls).end, volumes, time)
