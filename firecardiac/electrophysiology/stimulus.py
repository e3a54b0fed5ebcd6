"""Transmembrane stimulus currents."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from firecardiac.anatomy.landmarks import span
from firecardiac.errors import InputError
from firecardiac.mesh.meshdata import Label
from firecardiac.models.ionic.pulses import Pulses

if TYPE_CHECKING:
    from firecardiac.electrophysiology.fine_mesh import FineMesh


class AppliedCurrent(Protocol):
    """The interface of an external current that changes the potential at some nodes. Times are in ms."""

    def acts(self, start: float, end: float) -> bool:
        """Return whether the current is on at any moment between two times."""

    def applied(self, v: np.ndarray, start: float, end: float, chi: float) -> np.ndarray:
        """Return the potentials `v` of the current's nodes after it has acted between two times."""


# Each with this rank's nodes that it acts on.
Currents = Sequence[tuple[AppliedCurrent, np.ndarray]]


@dataclass(frozen=True)
class Stimulus:
    """A transmembrane stimulus current, at the nodes that satisfy both `inside` and `on`.

    Attributes:
        inside: A function from points in mm, of shape (n, d), to a mask of those that are stimulated.
        start: The onset of the first pulse, in ms.
        duration: The duration of each pulse, in ms.
        amplitude: The current, as a rate of the dimensionless potential v, in 1/ms.
        period: The interval between onsets in ms, or None for a single pulse.
        count: The number of pulses in a train, or None for no limit.
        on: The label of a boundary to which the stimulus is restricted.
        ceiling: The value of v above which the stimulus raises no node. It lets a strong stimulus excite any
            ionic model without overdriving it.
    """

    inside: Callable[[np.ndarray], np.ndarray] | None = None
    start: float = 0.0
    duration: float = 3.0
    amplitude: float = 3.0
    period: float | None = None
    count: int | None = None
    on: Label | None = None
    ceiling: float | None = None

    @cached_property
    def _pulses(self) -> Pulses:
        return Pulses(self.start, self.duration, self.amplitude, self.period, self.count)

    def charge(self, start: float, end: float) -> float:
        """Return the exact integral of the current between two times in ms."""
        return self._pulses.charge(start, end)

    def onsets(self, start: float, end: float) -> list[float]:
        """Return the times at which pulses begin, from `start` to `end` inclusive, in ms."""
        return self._pulses.onsets(start, end)

    def acts(self, start: float, end: float) -> bool:
        """Return whether the stimulus is on at any moment between two times in ms."""
        return bool(self.charge(start, end))

    def applied(self, v: np.ndarray, start: float, end: float, chi: float) -> np.ndarray:
        """Return the potentials `v` after the charge between two times in ms, for a membrane capacity χ."""
        return self.raised(v, self.charge(start, end) / chi)

    def raised(self, v: np.ndarray, rise: float) -> np.ndarray:
        """Return the potentials `v` raised by `rise`, but not beyond the `ceiling`."""
        if self.ceiling is None or rise < 0:
            return v + rise
        return np.maximum(v, np.minimum(v + rise, self.ceiling))

    def nodes(self, grid: "FineMesh") -> np.ndarray:
        """Return the owned nodes that are stimulated. Raise InputError if no rank has any."""
        chosen = np.ones(grid.size, dtype=bool)
        if self.inside is not None:
            chosen = self.inside(grid.given_points)
        if self.on is not None:
            on_it, _ = grid.subdivision.fine_facets(self.on, grid.starts)
            chosen = chosen & np.isin(grid.first_node + np.arange(grid.size), on_it)
        if not grid.comm.allreduce(int(np.count_nonzero(chosen))):
            raise InputError(
                f"misses the mesh: no node is inside it. Move or enlarge it. {span(grid.domain.given)}"
            )
        return np.flatnonzero(chosen)
