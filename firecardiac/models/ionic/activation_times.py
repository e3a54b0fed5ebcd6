"""Activation times, repolarisation times and action potential durations at the nodes."""

import copy

import numpy as np

from firecardiac.core.compiler import kernel, source_beside

_PREVIOUS, _PEAK, _FIRST, _LAST, _COUNT, _RECOVERY, _ARMED = range(7)


class ActivationTimes:
    """The activation and repolarisation times of each node, detected from its potential.

    An activation is an upward crossing of the threshold, interpolated in time. A node can activate again once
    its potential has fallen half way back to rest. Events that have not happened yet have the time NaN.

    Args:
        potential: The initial dimensionless potential v at each node.
        rest: The resting value of v, for all nodes or for each.
        threshold: The value of v at which a node activates.
    """

    def __init__(self, potential: np.ndarray, rest: float | np.ndarray, threshold: float = 0.5) -> None:
        is_uniform = np.ndim(rest) == 0
        self.rest = float(rest) if is_uniform else np.array(rest)
        self._rests = np.array(rest, dtype=float, ndmin=1)
        self.threshold = float(threshold)
        self.marks = np.zeros((7, len(potential)))
        self.marks[[_PREVIOUS, _PEAK]] = potential
        self.marks[[_FIRST, _LAST, _RECOVERY]] = -1
        self.marks[_ARMED] = 1
        self._mark = kernel(
            f"#define REST(i) rests[{0 if is_uniform else 'i'}]\n{source_beside(__file__)}", "mark"
        )

    def update(self, potential: np.ndarray, t: float, dt: float) -> None:
        """Detect crossings in the step from t to t + dt (ms), given the potential at its end."""
        self._mark(len(potential), float(t), float(dt), self.threshold, self._rests, potential, self.marks)

    def activate(self, nodes: np.ndarray, times: np.ndarray) -> None:
        """Record the activation of some nodes at known times (ms), without detecting it in the potential."""
        self.marks[_FIRST, nodes] = np.where(self.count[nodes] == 0, times, self.marks[_FIRST, nodes])
        self.marks[_LAST, nodes] = times
        self.marks[_COUNT, nodes] += 1

    def recover(self, durations: float | np.ndarray, now: float) -> None:
        """Record the repolarisation of each first beat whose known APD90 has elapsed by `now`. Both are in
        ms.
        """
        ends = self.marks[_FIRST] + durations
        ends = np.where(self.count > 1, np.minimum(ends, self.marks[_LAST]), ends)
        is_new = (self.count > 0) & (self.marks[_RECOVERY] < 0)
        np.copyto(self.marks[_RECOVERY], ends, where=is_new & (ends <= now))

    @property
    def previous(self) -> np.ndarray:
        """The potential at the latest `update`."""
        return self.marks[_PREVIOUS]

    def part(self, nodes: np.ndarray) -> "ActivationTimes":
        """Return a copy that is restricted to some of the nodes."""
        part = copy.copy(self)
        part.marks = self.marks.take(nodes, axis=1)
        if np.ndim(self.rest):
            part.rest = part._rests = self._rests[nodes]
        return part

    def _time(self, row: int) -> np.ndarray:
        return np.where(self.marks[row] < 0, np.nan, self.marks[row])

    @property
    def first(self) -> np.ndarray:
        """The time of each node's first activation, in ms."""
        return self._time(_FIRST)

    @property
    def last(self) -> np.ndarray:
        """The time of each node's latest activation, in ms."""
        return self._time(_LAST)

    @property
    def count(self) -> np.ndarray:
        """The number of times that each node has activated."""
        return self.marks[_COUNT]

    @property
    def apd90(self) -> np.ndarray:
        """The duration of each node's first action potential at 90% repolarisation, in ms.

        If the second activation comes sooner, the duration ends there.
        """
        return self._time(_RECOVERY) - self.first

    def maps(self) -> dict[str, np.ndarray]:
        """Return `first`, `apd90`, `last` and `count`, under the names that they have in the results."""
        return {
            "activation_time": self.first,
            "apd90": self.apd90,
            "last_activation_time": self.last,
            "activations": self.count,
        }
