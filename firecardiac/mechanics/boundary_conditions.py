"""Dirichlet, Neumann and Robin boundary conditions for the mechanics.

The attribute `on` of each condition is a boundary's name or tag, or a list of them. A load is a number, a UFL
expression, or a function of the time in ms and an array of points in mm, such as a `case.schema.curves`
table. n is the outward unit normal in the reference configuration.
"""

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
    """The boundary quantities, in UFL, from which a condition builds its traction.

    Attributes:
        u: The displacement, in mm.
        velocity: The velocity, in mm/ms.
        F: The deformation gradient.
        normal: The facet normal in the reference configuration.
        load: Converts a value to a coefficient that is updated at each time step.
        field: Converts a value to a coefficient that is constant in time.
        vertex_normals: Returns the normals averaged at the vertices, as a P1 Function.
    """

    u: Expr
    velocity: Expr
    F: Expr
    normal: Expr
    load: Callable[[LoadValue], Expr]
    field: Callable[[LoadValue], Expr]
    vertex_normals: Callable[[], Expr]

    def normal_part(self, vector: Expr, smooth: bool) -> Expr:
        """Return the normal component (v · n) n of a vector, with vertex normals if `smooth`.

        On a curved surface, a spring along the facet normals resists sliding. One along the vertex normals
        does not.
        """
        normal = self.vertex_normals() if smooth else self.normal
        # Vertex normals vanish away from their boundary, where a patch smoother also evaluates this.
        return ufl.dot(vector, normal) / ufl.max_value(ufl.dot(normal, normal), 1e-12) * normal


@dataclass(frozen=True)
class Fixed:
    """The homogeneous Dirichlet condition u = 0.

    Attributes:
        on: The boundary's name or tag, or a list of them.
    """

    on: Label


@dataclass(frozen=True)
class Slip:
    """The free-slip condition u · n = 0, imposed at each node of a surface of any orientation or curvature.

    Attributes:
        on: The boundary's name or tag, or a list of them.
    """

    on: Label


@dataclass(frozen=True)
class Traction:
    """A Neumann condition with a dead load: a force per reference area that keeps its direction.

    Attributes:
        on: The boundary's name or tag, or a list of them.
        value: The traction's component along each axis, in kPa. Each is a number or a function of (t,
            points).
    """

    on: Label
    value: Sequence[LoadValue]

    def traction(self, at: Surface) -> Expr:
        """Return the force per reference area, in kPa."""
        return ufl.as_vector([at.load(component) for component in self.value])


@dataclass(frozen=True)
class Pressure:
    """A Neumann condition with a follower pressure, which acts along the normal of the deformed surface.

        traction = −p J F⁻ᵀ n

    Attributes:
        on: The boundary's name or tag, or a list of them.
        value: The pressure p in kPa, as a number or a function of (t, points). A positive pressure inflates a
            cavity.
        lids: Whether the pressure also acts on valve caps: closed valves over the surface's openings, which
            pass their load to the rims.
        lid_width: The width in mm of the band beside each rim over which the cap's load is spread. With 0 the
            load acts on the rim itself.
    """

    on: Label
    value: LoadValue
    lids: bool = False
    lid_width: float = 0.0

    def traction(self, at: Surface) -> Expr:
        """Return the force per reference area, in kPa."""
        return -at.load(self.value) * ufl.cofac(at.F) * at.normal


@dataclass(frozen=True)
class Cavity:
    """A follower pressure whose value is an unknown, set by coupling the cavity to a 0D circulation model.

    Attributes:
        on: The name or tag of the cavity's surface, or a list of them.
        windkessel: The circulation model, which may be any CirculationLaw. For a model with several
            `chambers`, give the same object to one Cavity for each chamber, in the chambers' order.
        lids: Whether the pressure also acts on valve caps, as for `Pressure`.
        lid_width: The width in mm over which each cap's load is spread, as for `Pressure`.
    """

    on: Label
    windkessel: CirculationLaw = Windkessel()
    lids: bool = False
    lid_width: float = 0.0

    @property
    def law(self) -> CirculationLaw:
        """The circulation model to which the cavity is coupled."""
        return self.windkessel

    @property
    def name(self) -> str:
        """The cavity's name in the results: the names of its boundaries, joined by +."""
        return str(self.on) if isinstance(self.on, str | int) else "+".join(map(str, self.on))

    def traction(self, at: Surface) -> Expr:
        """Return the force per reference area, in kPa."""
        return Pressure(self.on, self).traction(at)


@dataclass(frozen=True)
class Spring:
    """A Robin condition: an elastic support, such as the pericardium.

        traction = −η J F⁻ᵀ u

    Attributes:
        on: The boundary's name or tag, or a list of them.
        stiffness: η in kPa/mm, as a number or a function of (t, points), which is evaluated once at t = 0.
        normal_only: Use the traction −η (u · n) n instead, which resists normal motion only.
        linear: Use the traction −η u instead. It has no effect with `normal_only`.
        smooth_normal: With `normal_only`, average the normals at the vertices, so that the spring does not
            resist sliding over a curved surface.
    """

    on: Label
    stiffness: LoadValue = 0.01
    normal_only: bool = False
    linear: bool = False
    smooth_normal: bool = False

    def traction(self, at: Surface) -> Expr:
        """Return the force per reference area, in kPa."""
        if self.normal_only:
            return -at.field(self.stiffness) * at.normal_part(at.u, self.smooth_normal)
        return -at.field(self.stiffness) * (at.u if self.linear else ufl.cofac(at.F) * at.u)


@dataclass(frozen=True)
class Dashpot:
    """A Robin condition on the velocity: a viscous support.

        traction = −c u̇

    Attributes:
        on: The boundary's name or tag, or a list of them.
        damping: c in kPa ms/mm, as a number or a function of (t, points), which is evaluated once at t = 0.
        normal_only: Use the traction −c (u̇ · n) n instead, where n is the reference normal.
        smooth_normal: With `normal_only`, average the normals at the vertices, as for `Spring`.
    """

    on: Label
    damping: LoadValue
    normal_only: bool = False
    smooth_normal: bool = False

    def traction(self, at: Surface) -> Expr:
        """Return the force per reference area, in kPa."""
        velocity = at.normal_part(at.velocity, self.smooth_normal) if self.normal_only else at.velocity
        return -at.field(self.damping) * velocity


Boundary = Fixed | Slip | Traction | Pressure | Cavity | Spring | Dashpot
