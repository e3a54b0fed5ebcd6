"""A 0D emulator of each 3D ventricle, which brings a closed loop to its periodic state in few 3D beats."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firecardiac.models.circulation.closed_loop import ClosedLoop, PressureVolumeRelation
from firecardiac.models.circulation.law import Vessels
from firecardiac.models.circulation.lumped import steady_beat

# The dead volume, at which a ventricle develops no pressure, as a fraction of its minimum volume.
_DEAD_VOLUME_FRACTION = 0.4
# A lower bound on the end-diastolic pressure that sets the passive stiffness, in kPa.
_MIN_FILLING_PRESSURE = 0.3
# Filling ends at this fraction of the maximum volume.
_FULL = 0.995
# The logarithm of the passive pressure rises by this over the stroke.
_STIFFENING = 2.5


@dataclass(frozen=True)
class Emulator:
    """A 0D ventricle that reproduces one 3D beat, and responds elastically to departures from it.

        p(t) = p*(t) + E(t) (V − V*(t)) + (k − 1) (p*(t) − p_passive(V*(t)))₊

    Here p* and V* are the recorded pressure and volume, and k scales the contractility. The elastance E is
    the slope of the line from (V*, p*) to a dead volume, or the passive slope if that is steeper. The passive
    pressure is an exponential through the beat's end-diastolic point. At k = 1 the emulator is exact on its
    own beat, so a poor E slows convergence to the periodic steady state but does not change that state.

    Attributes:
        pressures: p* after each step of the beat, in kPa.
        volumes: V* after each step of the beat, in mm³.
    """

    pressures: np.ndarray
    volumes: np.ndarray

    @property
    def filled(self) -> int:
        """The index of the step at which filling ends.

        It is the first step near the maximum volume, since a leak may delay the maximum itself until late in
        contraction.
        """
        return int(np.argmax(self.volumes > _FULL * self.volumes.max()))

    def walls(self, strength: float = 1.0) -> list[PressureVolumeRelation]:
        """Return the pressure-volume relation at the end of each step, for the contractility k =
        `strength`.
        """
        fullest = self.filled
        least = self.volumes.min()
        filling = max(self.pressures[fullest], _MIN_FILLING_PRESSURE)
        stroke = max(self.volumes[fullest] - least, 0.2 * self.volumes[fullest])
        passive = filling * np.exp(_STIFFENING * np.minimum(self.volumes - self.volumes[fullest], 0) / stroke)
        pressures = self.pressures + (strength - 1) * np.maximum(self.pressures - passive, 0)
        # Too low a slope would overshoot, so it is never below the mean over the stroke.
        at_rest = np.maximum(_STIFFENING * passive, filling) / stroke
        dead = min(_DEAD_VOLUME_FRACTION * least, least - 0.1 * stroke)
        elastances = np.maximum(pressures / (self.volumes - dead), at_rest)
        return list(
            map(PressureVolumeRelation, pressures.tolist(), elastances.tolist(), self.volumes.tolist())
        )


def build_emulators(loop: ClosedLoop, rows: np.ndarray) -> dict[str, Emulator]:
    """Build an emulator of each 3D ventricle from one recorded beat.

    `rows` has a row for each step: its end time in ms, the cavities' pressures in kPa, and then their volumes
    in mm³.
    """
    count = len(loop.chambers)
    pressures, volumes = rows[:, 1 : 1 + count].T, rows[:, 1 + count :].T
    return dict(zip(loop.chambers, map(Emulator, pressures, volumes)))


class SteadyStateAcceleration:
    """The acceleration of a closed loop towards its periodic steady state.

    It records each of the first `settling_beats` beats. After each one, the circulation jumps to the periodic
    steady state that it has with emulators in place of the 3D ventricles.

    Attributes:
        rows: The current beat so far, in the form that `build_emulators` takes.
        began: The time at which that beat began, in ms.
    """

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop = loop
        self.began = 0.0
        self.rows: list[list[float]] = []

    def _beats_by(self, time: float) -> int:
        return int(time / self.loop.period + 1e-9)

    def is_recording(self, began: float) -> bool:
        """Return whether a jump follows the beat that began at a time in ms."""
        return self._beats_by(began) < self.loop.settling_beats

    def is_complete(self, began: float, time: float) -> bool:
        """Return whether the beat that `began` then has ended by `time`."""
        return self._beats_by(time) > self._beats_by(began)

    def after_step(
        self, vessels: Vessels, time: float, pressures: Sequence[float], volumes: Sequence[float]
    ) -> Vessels:
        """Record a step that ended at `time` (ms), and return the state of the circulation to go on from."""
        loop = self.loop
        if not self.is_recording(self.began):
            return vessels
        self.rows.append([time, *pressures, *volumes])
        if not self.is_complete(self.began, time):
            return vessels
        rows = np.array(self.rows)
        times = np.append(self.began, rows[:, 0])
        self.began = time
        self.rows = []
        walls = {name: emulator.walls() for name, emulator in build_emulators(loop, rows).items()}
        return loop.around(steady_beat(loop, vessels, times, walls).end, volumes, time)
