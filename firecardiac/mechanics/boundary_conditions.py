"""Boundary conditions. A value is a number or a function of (t, points), as case.curves makes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import ufl

from firecardiac.core.symbolic import Expr
from firecardiac.mesh.meshdata import Label
from firecardiac.models.circulation.law import CirculationLaw
from firecardiac.models.circulation.windkessel import Windkessel

# A number, a function of the time and of an array of points, or a UFL expression.
LoadValue: TypeAlias = float | Callable[..., float | np.ndarray] | Expr


@dataclass(frozen=True)
class Surface:
    """What a traction may depend on. `load` and `field` turn a value into a UFL coefficient."""

    u: Expr
    velocity: Expr
    F: Expr
    normal: Expr
    load: Callable[[LoadValue], Expr]
    field: Callable[[LoadValue], Expr]
    vertex_normals: Callable[[], Expr]

    def normal_part(self, vector: Expr, smooth: bool) -> Expr:
        """(v · n) n. On a curved surface the facets' normals resist sliding, which smooth ones do not."""
        normal = self.vertex_normals() if smooth else self.normal
        # Smooth normals vanish off their own boundary, where a patch smoother evaluates this too.
        return ufl.dot(vector, normal) / ufl.max_value(ufl.dot(normal, normal), 1e-12) * normal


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
    """A force per reference area that keeps its direction: a value in kPa for each axis."""

    on: Label
    value: Sequence[LoadValue]

    def traction(self, at: Surface) -> Expr:
        """The force per reference area, in kPa."""
        return ufl.as_vector([at.load(component) for component in self.value])


@dataclass(frozen=True)
class Pressure:
    """−p J F⁻ᵀ n: it follows the surface, and a positive one inflates a cavity.

    With `lids` it also acts on shut valves over the surface's openings, which pull on their rims, or on
    the surface within `lid_width` mm of them.
    """

    on: Label
    value: LoadValue
    lids: bool = False
    lid_width: float = 0.0

    def traction(self, at: Surface) -> Expr:
        """The force per reference area, in kPa."""
        return -at.load(self.value) * ufl.cofac(at.F) * at.normal


@dataclass(frozen=True)
class Cavity:
    """A pressure that is an unknown, set by the flow between the cavity and a circulation.

    `windkessel` may be any circulation law. One of several `chambers` is given to as many cavities, in order.
    `lids` and `lid_width` are as for a Pressure.
    """

    on: Label
    windkessel: CirculationLaw = Windkessel()
    lids: bool = False
    lid_width: float = 0.0

    @property
    def law(self) -> CirculationLaw:
        """The circulation that it pumps into."""
        return self.windkessel

    @property
    def name(self) -> str:
        """What results call it: its boundaries, joined by +."""
        return str(self.on) if isinstance(self.on, str | int) else "+".join(map(str, self.on))

    def traction(self, at: Surface) -> Expr:
        """The force per reference area, in kPa."""
        return Pressure(self.on, self).traction(at)


@dataclass(frozen=True)
class Spring:
    """−η J F⁻ᵀ u, with η in kPa/mm. A `linear` one is −η u, and a `normal_only` one is −η (u · n) n."""

    on: Label
    stiffness: LoadValue = 0.01
    normal_only: bool = False
    linear: bool = False
    smooth_normal: bool = False

    def traction(self, at: Surface) -> Expr:
        """The force per reference area, in kPa."""
        if self.normal_only:
            return -at.field(self.stiffness) * at.normal_part(at.u, self.smooth_normal)
        return -at.field(self.stiffness) * (at.u if self.linear else ufl.cofac(at.F) * at.u)


@dataclass(frozen=True)
class Dashpot:
    """−c u̇, or its part along the undeformed normal, with c in kPa ms/mm."""

    on: Label
    damping: LoadValue
    normal_only: bool = False
    smooth_normal: bool = False

    def traction(self, at: Surface) -> Expr:
        """The force per reference area, in kPa."""
        velocity = at.normal_part(at.velocity, self.smooth_normal) if self.normal_only else at.velocity
        return -at.field(self.damping) * velocity


Boundary = Fixed | Slip | Traction | Pressure | Cavity | Spring | Dashpot
