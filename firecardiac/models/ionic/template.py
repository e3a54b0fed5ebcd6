"""An action potential template: one beat of an ionic model, recorded once and replayed at each activation."""

import numpy as np

from firecardiac.models.ionic.model import IonicModel, Start, resting_potential
from firecardiac.models.ionic.pulses import Pulses
from firecardiac.models.ionic.single_cell import DEFAULT_STIMULUS, Trace, pace

# How long the recording lasts, in ms. Its last values hold after that.
RECORDED = 1000.0


class ActionPotentialTemplate:
    """An ionic model that replays one recorded action potential, and so has no restitution.

    Its only state is the time since the upstroke in ms, which is negative before activation.

    Args:
        model: The ionic model whose beat is recorded.
        start: The state from which that beat starts.
        dt: The time step of the recording, in ms.
        threshold: The value of v whose crossing marks the upstroke.

    Attributes:
        potentials: The potential before the beat, and then after each step from its upstroke.
        signal: The calcium signal after each step. A caller may replace it.
        concentrations: Likewise, calcium in µM, or None if the model has no concentration.
    """

    gate_names = ("since",)
    initial_gates = np.array([-1.0])

    def __init__(self, model: IonicModel, start: Start, dt: float, threshold: float) -> None:
        kick = Pulses(
            duration=DEFAULT_STIMULUS.duration,
            amplitude=1.2 * (getattr(model, "kick", None) or DEFAULT_STIMULUS.amplitude),
        )
        at_rest = Trace(model, dt, np.array([start.potential]), start.gates[:, None])
        beat = pace(model, kick, RECORDED, dt, at_rest)
        upstroke = int(np.argmax(beat.v >= threshold))
        self.dt = dt
        self.initial_potential = start.potential
        self.resting_potential = resting_potential(model)
        self.apd90 = beat.repolarised - beat.times[upstroke]
        # The first entry of each is the state before any beat.
        self.potentials = np.append(start.potential, beat.v[upstroke:])
        gates = np.column_stack([start.gates, beat.gates[:, upstroke:]])
        self.signal = model.calcium(gates)
        self.micromolar = 1.0 if getattr(model, "micromolar", None) else None
        self.concentrations = model.concentration(gates) if self.micromolar else None  # type: ignore[attr-defined]

    def _at(self, course: np.ndarray, gates: np.ndarray) -> np.ndarray:
        steps = np.where(gates[0] < 0, 0, gates[0] / self.dt + 1.5)
        return course.take(steps.astype(int), mode="clip")

    def react(self, v: np.ndarray, gates: np.ndarray, dt: float, current_scale: float = 1.0) -> None:
        """Advance the time since activation by dt ms, and set v from the recording."""
        np.add(gates, dt, out=gates, where=gates >= 0)
        v[:] = self._at(self.potentials, gates)

    def calcium(self, gates: np.ndarray) -> np.ndarray:
        """Return the recorded calcium signal at each cell's time since activation."""
        return self._at(self.signal, gates)

    def concentration(self, gates: np.ndarray) -> np.ndarray:
        """Return the cytosolic calcium concentration in µM. `micromolar` must be known."""
        assert self.concentrations is not None
        return self._at(self.concentrations, gates)
