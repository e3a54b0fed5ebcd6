"""Applied currents."""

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
    """Anything that changes the potential of some nodes from outside. Times are in ms."""

    def acts(self, start: float, end: float) -> bool:
        """Whether it does anything between two times."""

    def applied(self, v: np.ndarray, start: float, end: float, chi: float) -> np.ndarray:
        """The potentials of its nodes, once it has acted between two times."""


# Each with this rank's nodes that it acts on.
Currents = Sequence[tuple[AppliedCurrent, np.ndarray]]


@dataclass(frozen=True)
class Stimulus:
    """A current in v per ms, at the nodes where `inside(points)` holds and that lie `on` a boundary.

    Times are in ms. With a period it repeats, `count` times or for ever. It takes no node above a
    `ceiling`, so a strong one can fire any cell and overdrive none.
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
        """The integral of the current, exact wherever the steps fall."""
        return self._pulses.charge(start, end)

    def onsets(self, start: float, end: float) -> list[float]:
        """When its pulses begin, between two times inclusive."""
        return self._pulses.onsets(start, end)

    def acts(self, start: float, end: float) -> bool:
        """Whether it is on at any moment between two times."""
        return bool(self.charge(start, end))

    def applied(self, v: np.ndarray, start: float, end: float, chi: float) -> np.ndarray:
        """The potentials of its nodes after its charge between two times, on a membrane of capacity χ."""
        return self.raised(v, self.charge(start, end) / chi)

    def raised(self, v: np.ndarray, rise: float) -> np.ndarray:
        """The potentials of its nodes after a charge that would add `rise` to them."""
        if self.ceiling is None or rise < 0:
            return v + rise
        return np.maximum(v, np.minimum(v + rise, self.ceiling))

    def nodes(self, grid: "FineMesh") -> np.ndarray:
        """This rank's nodes that it acts on. Raises InputError if no rank has any."""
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
