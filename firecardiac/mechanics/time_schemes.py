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


class GeneralisedAlpha:
    """Chung and Hulbert's scheme: second order, and damping the highest frequencies for α_m < α_f < ½."""

    def __init__(self, space: Any, alpha_m: float, alpha_f: float) -> None:
        self.history = {
            name: fd.Function(space, name=name) for name in ("displacement", "velocity", "acceleration")
        }
        self.displacement = self.history["displacement"]
        self.dt, self.lag, self._alpha_m = fd.Constant(1.0), alpha_f, alpha_m

    def _newmark(self, u: Any, old: list[Any], dt: Any) -> tuple[Any, Any]:
        """The velocity and acceleration at the end of the step, in UFL or in arrays."""
        gamma = 0.5 - self._alpha_m + self.lag
        beta = (gamma + 0.5) ** 2 / 4
        acceleration = (u - old[0] - dt * old[1]) / (beta * dt**2) - (0.5 / beta - 1) * old[2]
        return old[1] + dt * ((1 - gamma) * old[2] + gamma * acceleration), acceleration

    def motion(self, u: Expr) -> Motion:
        old = list(self.history.values())
        ends, lags = (u, *self._newmark(u, old, self.dt)), (self.lag, self.lag, self._alpha_m)
        middle, velocity, acceleration = (
            (1 - lag) * end + lag * start for end, start, lag in zip(ends, old, lags)
        )
        F, rate = deformation_gradient(middle), fd.grad(velocity)
        return Motion(middle, velocity, acceleration, 2 * fd.sym(rate * F.T), 2 * fd.sym(F.T * rate))

    def accept(self, u: Any) -> None:
        old = [function.dat.data_ro for function in self.history.values()]
        for function, values in zip(
            self.history.values(), (u.dat.data_ro, *self._newmark(u.dat.data_ro, old, float(self.dt)))
        ):
            function.dat.data_wo[:] = values
