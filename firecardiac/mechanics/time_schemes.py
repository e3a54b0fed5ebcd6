"""Velocities, accelerations and strain rates in terms of the new displacement."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd

from firecardiac.mechanics.forms import deformation_gradient
from firecardiac.mechanics.materials import Expr


@dataclass(frozen=True)
class Motion:
    """At the moment of the step when forces balance."""

    u: Expr
    velocity: Expr
    acceleration: Expr
    B_rate: Expr
    C_rate: Expr


class BackwardEuler:
    """The paper's backward differences, written through the velocity so that steps may vary."""

    # How far before the end of a step, as a fraction of it, the forces balance.
    lag = 0.0

    def __init__(self, space: Any) -> None:
        self.displacement = fd.Function(space, name="displacement")
        self.velocity = fd.Function(space, name="velocity")
        self.history = {"displacement": self.displacement, "velocity": self.velocity}
        self.dt = fd.Constant(1.0)

    def motion(self, u: Expr) -> Motion:
        velocity = (u - self.displacement) / self.dt
        F, old = deformation_gradient(u), deformation_gradient(self.displacement)
        acceleration = (velocity - self.velocity) / self.dt
        return Motion(
            u, velocity, acceleration, (F * F.T - old * old.T) / self.dt, (F.T * F - old.T * old) / self.dt
        )

    def accept(self, u: Any) -> None:
        self.velocity.dat.data_wo[:] = (u.dat.data_ro - self.displacement.dat.data_ro) / float(self.dt)
        self.displacement.dat.data_wo[:] = u.dat.data_ro
