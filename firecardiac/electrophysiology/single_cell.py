"""One cell on its own."""

from dataclasses import dataclass

import numpy as np

from firecardiac.electrophysiology.cell_model import CellModel
from firecardiac.electrophysiology.stimulus import Stimulus


@dataclass(frozen=True)
class Trace:
    dt: float
    v: np.ndarray
    calcium: np.ndarray

    @property
    def times(self) -> np.ndarray:
        return self.dt * np.arange(1, len(self.v) + 1)


def pace(model: CellModel, stimulus: Stimulus, end: float, dt: float) -> Trace:
    v, gates = np.array([model.initial_potential]), model.initial_gates[:, None].copy()
    potentials, calcium = np.empty((2, round(end / dt)))
    for step in range(len(potentials)):
        model.react(v, gates, dt)
        v += stimulus.charge(step * dt, (step + 1) * dt)
        potentials[step], calcium[step] = v[0], model.calcium(gates)[0]
    return Trace(dt, potentials, calcium)
