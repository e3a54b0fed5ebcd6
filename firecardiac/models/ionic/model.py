"""The interface through which the tissue uses an ionic model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

# The dimensionless potential v is (V - REST_MV) / SPAN_MV.
REST_MV = -84.0
SPAN_MV = 85.7


@dataclass(frozen=True)
class Start:
    """The initial state of an ionic model: the dimensionless potential v, and the other states."""

    potential: float
    gates: np.ndarray


def resting_potential(model: "IonicModel") -> float:
    """Return the resting v from which APD is measured: the model's own if it has one, or its initial v."""
    return getattr(model, "resting_potential", model.initial_potential)


class IonicModel(Protocol):
    """The interface of an ionic model, which advances many cells (myocytes) at once.

    `v` is the dimensionless potential, of shape (cells,). `gates` holds all other states, whether or not they
    are gating variables, in shape (states, cells).
    """

    @property
    def gate_names(self) -> Sequence[str]:
        """The names of the states other than v."""

    @property
    def initial_potential(self) -> float:
        """The value of v at t = 0, which by default is also the resting potential."""

    @property
    def initial_gates(self) -> np.ndarray:
        """The values of the other states at t = 0."""

    def react(self, v: np.ndarray, gates: np.ndarray, dt: float, current_scale: float = 1.0) -> None:
        """Advance v and the gates in place by dt ms, with the ionic current multiplied by `current_scale`."""

    def calcium(self, gates: np.ndarray) -> np.ndarray:
        """Return the calcium signal for contraction, which is about 0 at rest and 0.8 at its peak."""
