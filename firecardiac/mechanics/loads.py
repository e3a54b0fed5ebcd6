"""Loads and other coefficients that are ramped linearly over a time step, to allow step cutting."""

from typing import Any

import firedrake as fd
import numpy as np

from firecardiac.errors import InputError
from firecardiac.firedrake_internals import Space
from firecardiac.mechanics.boundary_conditions import LoadValue
from firecardiac.mesh.fields import node_positions


class Ramp:
    """A coefficient that is interpolated linearly from `start` to `target` over a time step.

    Attributes:
        coefficient: A Function in `space`, or a Constant if no space is given.
        start: The value at the start of the step: an array over the owned nodes, or a number for a Constant.
        target: The value at the end of the step, of the same kind.
    """

    def __init__(self, space: Space | None = None) -> None:
        self.coefficient = fd.Constant(0.0) if space is None else fd.Function(space)
        self.start: Any = 0.0 if space is None else np.zeros_like(self.coefficient.dat.data_ro)
        self.target = self.start

    def move_to(self, fraction: float) -> None:
        """Set the coefficient to start + fraction × (target − start)."""
        value = self.start + fraction * (self.target - self.start)
        if isinstance(self.coefficient, fd.Function):
            self.coefficient.dat.data_wo[:] = value
        else:
            self.coefficient.assign(value)

    def settle(self) -> None:
        """Take the target as reached, and as the start of the next step."""
        self.start = self.target
        self.move_to(1.0)


class Load(Ramp):
    """A ramped load, given as a number or a function of (t, points).

    The load is zero initially, and is ramped up to its value over the first time step.
    """

    def __init__(self, value: LoadValue, space: Space) -> None:
        in_space = getattr(value, "varies_in_space", callable(value))
        super().__init__(space if in_space else None)
        self.value = value
        self._comm = space.comm
        self._points = node_positions(space)[: len(self.start)] if in_space else None

    def at(self, t: float) -> Any:
        """Return the load at time `t` in ms, as a number or an array over the owned nodes."""
        return self.value(t, self._points) if callable(self.value) else self.value

    def aim(self, t: float) -> None:
        """Set the target to the load at time `t` in ms. Raise InputError if it is not finite."""
        value = self.at(t)
        broken = not np.isfinite(value).all()
        if self._points is not None:
            broken = self._comm.allreduce(int(broken))
        if broken:
            name = getattr(self.value, "text", "a load")
            raise InputError(f"'{name}' is not a finite number at t = {t:g} ms.")
        self.target = value
