"""What the tissue needs from a model of one cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

# The dimensionless potential v is (V - REST_MV) / SPAN_MV.
REST_MV = -84.0
SPAN_MV = 85.7


@dataclass(frozen=True)
class Start:
    """The state that the cells of one model begin in."""

    potential: float
    gates: np.ndarray


def resting_potential(model: "IonicModel") -> float:
    """The v from which a beat's duration is measured: the initial one, unless the model knows better."""
    return getattr(model, "resting_potential", model.initial_potential)


class IonicModel(Protocol):
    """`gates` has one row for each state besides v, and one column for each cell."""

    @property
    def gate_names(self) -> Sequence[str]:
        """The states besides v."""

    @property
    def initial_potential(self) -> float:
        """v at t = 0, which also counts as rest."""

    @property
    def initial_gates(self) -> np.ndarray:
        """The other states at t = 0."""

    def react(self, v: np.ndarray, gates: np.ndarray, dt: float, current_scale: float = 1.0) -> None:
        """Advance both in place. The ionic current is multiplied by `current_scale`."""

    def calcium(self, gates: np.ndarray) -> np.ndarray:
        """The signal that drives contraction: about 0 at rest and 0.8 at its peak."""
