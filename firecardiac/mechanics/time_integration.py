"""Velocities, accelerations and strain rates in terms of the new displacement."""

from dataclasses import dataclass

import firedrake as fd

from firecardiac.core.symbolic import Expr
from firecardiac.firedrake_internals import Space
from firecardiac.mechanics.forms import deformation_gradient


@dataclass(frozen=True)
class Motion:
    """u, its two derivatives, and the rates of B = F Fᵀ and C = Fᵀ F, when a step's forces balance."""

    u: Expr
    velocity: Expr
    acceleration: Expr
    B_rate: Expr
    C_rate: Expr


class BackwardEuler:
    """The paper's backward differences, written through the velocity so that steps may vary."""

    # How far before the end of a step, as a fraction of it, the forces balance.
    lag = 0.0

    def __init__(self, space: Space) -> None:
        self.displacement = fd.Function(space, name="displacement")
        self.velocity = fd.Function(space, name="velocity")
        self.history = {"displacement": self.displacement, "velocity": self.velocity}
        self.dt = fd.Constant(1.0)

    def motion(self, u: Expr) -> Motion:
        """For a step that ends at u: each rate is (new − old) / dt."""
        velocity = (u - self.displacement) / self.dt
        acceleration = (velocity - self.velocity) / self.dt
        F = deformation_gradient(u)
        old = deformation_gradient(self.displacement)
        B_rate = (F * F.T - old * old.T) / self.dt
        C_rate = (F.T * F - old.T * old) / self.dt
        return Motion(u, velocity, acceleration, B_rate, C_rate)

    def accept(self, u: fd.Function) -> None:
        """Make the end of the step, at u, the `history` of the next."""
        self.velocity.dat.data_wo[:] = (u.dat.data_ro - self.displacement.dat.data_ro) / float(self.dt)
        self.displacement.dat.data_wo[:] = u.dat.data_ro


class GeneralisedAlpha:
    """Chung and Hulbert's scheme: second order, and damping the highest frequencies for α_m < α_f < ½."""

    def __init__(self, space: Space, alpha_m: float, alpha_f: float) -> None:
        names = ("displacement", "velocity", "acceleration")
        self.history = {name: fd.Function(space, name=name) for name in names}
        self.displacement = self.history["displacement"]
        self.dt = fd.Constant(1.0)
        self.lag = alpha_f
        self._alpha_m = alpha_m

    def _newmark(self, u: Expr, old: list[Expr], dt: Expr) -> tuple[Expr, Expr]:
        """The velocity and acceleration at the end of the step, in UFL or in arrays."""
        old_u, old_velocity, old_acceleration = old
        gamma = 0.5 - self._alpha_m + self.lag
        beta = (gamma + 0.5) ** 2 / 4
        acceleration = (u - old_u - dt * old_velocity) / (beta * dt**2) - (0.5 / beta - 1) * old_acceleration
        velocity = old_velocity + dt * ((1 - gamma) * old_acceleration + gamma * acceleration)
        return velocity, acceleration

    def motion(self, u: Expr) -> Motion:
        """For a step that ends at u: u and u̇ are taken α_f of it earlier, and ü α_m of it earlier."""
        old = self.history
        end_velocity, end_acceleration = self._newmark(u, list(old.values()), self.dt)
        middle = _lagged(u, old["displacement"], self.lag)
        velocity = _lagged(end_velocity, old["velocity"], self.lag)
        acceleration = _lagged(end_acceleration, old["acceleration"], self._alpha_m)
        F = deformation_gradient(middle)
        rate = fd.grad(velocity)
        return Motion(middle, velocity, acceleration, 2 * fd.sym(rate * F.T), 2 * fd.sym(F.T * rate))

    def accept(self, u: fd.Function) -> None:
        """Make the end of the step, at u, the `history` of the next."""
        old = [function.dat.data_ro for function in self.history.values()]
        velocity, acceleration = self._newmark(u.dat.data_ro, old, float(self.dt))
        self.history["displacement"].dat.data_wo[:] = u.dat.data_ro
        self.history["velocity"].dat.data_wo[:] = velocity
        self.history["acceleration"].dat.data_wo[:] = acceleration


def _lagged(end: Expr, start: Expr, lag: float) -> Expr:
    return (1 - lag) * end + lag * start
