"""Coefficients that move from one value to the next over a step, so that a step can be cut short."""

from typing import Any

import firedrake as fd
import numpy as np

from firecardiac.errors import InputError
from firecardiac.geometry.fields import node_positions


class Ramp:
    """A Constant, or a Function of `space`, between `start` and `target`."""

    def __init__(self, space: Any = None) -> None:
        self.coefficient = fd.Constant(0.0) if space is None else fd.Function(space)
        self.start: Any = 0.0 if space is None else np.zeros_like(self.coefficient.dat.data_ro)
        self.target: Any = self.start

    def move_to(self, fraction: float) -> None:
        value = self.start + fraction * (self.target - self.start)
        if isinstance(self.coefficient, fd.Function):
            self.coefficient.dat.data_wo[:] = value
        else:
            self.coefficient.assign(value)

    def settle(self) -> None:
        self.start = self.target
        self.move_to(1.0)


class Load(Ramp):
    """A number or a function of (t, points). It is 0 until the first step, over which it comes on."""

    def __init__(self, value: Any, space: Any) -> None:
        in_space = getattr(value, "varies_in_space", callable(value))
        super().__init__(space if in_space else None)
        self._value, self._comm = value, space.comm
        self._points = node_positions(space)[: len(self.start)] if in_space else None

    def aim(self, t: float) -> None:
        value = self._value(t, self._points) if callable(self._value) else self._value
        broken = not np.isfinite(value).all()
        if broken if self._points is None else self._comm.allreduce(int(broken)):
            raise InputError(
                f"'{getattr(self._value, 'text', 'a load')}' is not a finite number at t = {t:g} ms."
            )
        self.target = value
