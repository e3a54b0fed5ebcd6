"""Boundary conditions. A value is a number or a function of (t, points), as case.curves makes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ufl

from firecardiac.geometry.meshdata import Label
from firecardiac.mechanics.materials import Expr


@dataclass(frozen=True)
class Surface:
    """What a traction may depend on. `load` and `field` turn a value into a UFL coefficient."""

    u: Expr
    velocity: Expr
    F: Expr
    normal: Expr
    load: Callable[[Any], Expr]
    field: Callable[[Any], Expr]


@dataclass(frozen=True)
class Fixed:
    """u = 0"""

    on: Label


@dataclass(frozen=True)
class Slip:
    """u · n = 0 at each node, on a surface of any orientation or curvature."""

    on: Label


@dataclass(frozen=True)
class Traction:
    """A force per reference area that keeps its direction."""

    on: Label
    value: Sequence[Any]

    def traction(self, at: Surface) -> Expr:
        return ufl.as_vector([at.load(component) for component in self.value])


@dataclass(frozen=True)
class Pressure:
    """−p J F⁻ᵀ n: it follows the surface, and a positive one inflates a cavity."""

    on: Label
    value: Any

    def traction(self, at: Surface) -> Expr:
        return -at.load(self.value) * ufl.cofac(at.F) * at.normal


@dataclass(frozen=True)
class Spring:
    """−η J F⁻ᵀ u, with η in kPa/mm."""

    on: Label
    stiffness: Any = 0.01

    def traction(self, at: Surface) -> Expr:
        return -at.field(self.stiffness) * ufl.cofac(at.F) * at.u


Boundary = Fixed | Slip | Traction | Pressure | Spring
