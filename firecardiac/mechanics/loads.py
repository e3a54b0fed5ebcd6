"""Coefficients that move from one value to the next over a step, so that a step can be cut short."""

from typing import Any

import firedrake as fd
import numpy as np

from firecardiac.errors import InputError
from firecardiac.firedrake_internals import Space
from firecardiac.mechanics.boundary_conditions import LoadValue
from firecardiac.mesh.fields import node_positions


class Ramp:
    """A Constant, or a Function of `space`, between `start` and `target`.

    Those two are numbers for a Constant, and arrays over the owned nodes for a Function.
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
    """A number or a function of (t, points). It is 0 until the first step, over which it comes on."""

    def __init__(self, value: LoadValue, space: Space) -> None:
        in_space = getattr(value, "varies_in_space", callable(value))
        super().__init__(space if in_space else None)
        self._value = value
        self._comm = space.comm
        self._points = node_positions(space)[: len(self.start)] if in_space else None

    def at(self, t: float) -> Any:
        """Its value at a time in ms: a number, or an array over the owned nodes."""
        return self._value(t, self._points) if callable(self._value) else self._value

    def aim(self, t: float) -> None:
        """Make its value at a time in ms the target."""
        value = self.at(t)
        broken = not np.isfinite(value).all()
        if self._points is not None:
            broken = self._comm.allreduce(int(broken))
        if broken:
            name = getattr(self._value, "text", "a load")
            raise InputError(f"'{name}' is not a finite number at t = {t:g} ms.")
        self.target = value
