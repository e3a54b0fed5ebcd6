"""Boundary conditions. A value is a number or a function of (t, points), as case.curves makes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ufl

from firecardiac.geometry.meshdata import Label
from firecardiac.mechanics.materials import Expr
from firecardiac.mechanics.windkessel import Windkessel


@dataclass(frozen=True)
class Surface:
    """What a traction may depend on. `load` and `field` turn a value into a UFL coefficient."""

    u: Expr
    velocity: Expr
    F: Expr
    normal: Expr
    load: Callable[[Any], Expr]
    field: Callable[[Any], Expr]
    vertex_normals: Callable[[], Expr]

    def normal_part(self, vector: Expr, smooth: bool) -> Expr:
        """On a curved surface the facets' own normals resist sliding, which smooth ones do not."""
        normal = self.vertex_normals() if smooth else self.normal
        return ufl.dot(vector, normal) / ufl.dot(normal, normal) * normal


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
class Cavity:
    """A pressure that is an unknown, set by the flow between the cavity and a Windkessel."""

    on: Label
    windkessel: Windkessel = Windkessel()

    @property
    def name(self) -> str:
        return str(self.on) if isinstance(self.on, str | int) else "+".join(map(str, self.on))

    def traction(self, at: Surface) -> Expr:
        return Pressure(self.on, self).traction(at)


@dataclass(frozen=True)
class Spring:
    """−η J F⁻ᵀ u, with η in kPa/mm. A `linear` one is −η u, and a `normal_only` one is −η (u · n) n."""

    on: Label
    stiffness: Any = 0.01
    normal_only: bool = False
    linear: bool = False
    smooth_normal: bool = False

    def traction(self, at: Surface) -> Expr:
        if self.normal_only:
            return -at.field(self.stiffness) * at.normal_part(at.u, self.smooth_normal)
        return -at.field(self.stiffness) * (at.u if self.linear else ufl.cofac(at.F) * at.u)


@dataclass(frozen=True)
class Dashpot:
    """−c u̇, or its part along the undeformed normal, with c in kPa ms/mm."""

    on: Label
    damping: Any
    normal_only: bool = False
    smooth_normal: bool = False

    def traction(self, at: Surface) -> Expr:
        velocity = at.normal_part(at.velocity, self.smooth_normal) if self.normal_only else at.velocity
        return -at.field(self.damping) * velocity


Boundary = Fixed | Slip | Traction | Pressure | Cavity | Spring | Dashpot
