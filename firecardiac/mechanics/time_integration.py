"""Time integration of the mechanics, by backward Euler or the generalised-α method.

Each scheme expresses the velocity, the acceleration and the strain rates in terms of the new displacement.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from firecardiac.core.symbolic import Expr
from firecardiac.firedrake_internals import Space
from firecardiac.mechanics.forms import deformation_gradient

# The values of each history field at the owned nodes, by name.
Nodal = dict[str, np.ndarray]


@dataclass(frozen=True)
class Motion:
    """The kinematics in UFL, at the time within a step when momentum is balanced.

    Attributes:
        u: The displacement, in mm.
        velocity: The velocity, in mm/ms.
        acceleration: The acceleration, in mm/ms².
        B_rate: The rate of the left Cauchy-Green tensor B = F Fᵀ, per ms.
        C_rate: The rate of the right Cauchy-Green tensor C = Fᵀ F, per ms.
    """

    u: Expr
    velocity: Expr
    acceleration: Expr
    B_rate: Expr
    C_rate: Expr


class BackwardEuler:
    """The backward Euler scheme of the paper, written in terms of the velocity so that dt may vary."""

    # Momentum is balanced this fraction of a step before the step's end.
    lag = 0.0

    def __init__(self, space: Space) -> None:
        self.displacement = fd.Function(space, name="displacement")
        self.velocity = fd.Function(space, name="velocity")
        self.history = {"displacement": self.displacement, "velocity": self.velocity}
        self.dt = fd.Constant(1.0)

    def motion(self, u: Expr) -> Motion:
        """Return the kinematics of a step that ends at displacement `u`. Rates are (new − old) / dt."""
        velocity = (u - self.displacement) / self.dt
        acceleration = (velocity - self.velocity) / self.dt
        F = deformation_gradient(u)
        old = deformation_gradient(self.displacement)
        B_rate = (F * F.T - old * old.T) / self.dt
        C_rate = (F.T * F - old.T * old) / self.dt
        return Motion(u, velocity, acceleration, B_rate, C_rate)

    def advanced(self, old: Nodal, u: np.ndarray, dt: float) -> Nodal:
        """Return the values of `history` after a step of dt ms from `old` to the displacement `u`."""
        return {"displacement": u, "velocity": (u - old["displacement"]) / dt}

    def accept(self, u: fd.Function) -> None:
        """Store the converged displacement `u` and its velocity in `history`, for the next step."""
        _store(self, u)


class GeneralisedAlpha:
    """The generalised-α method of Chung and Hulbert, with Newmark's parameters

        γ = ½ − α_m + α_f,     β = (γ + ½)² / 4.

    It is second-order accurate, and damps the highest frequencies if α_m < α_f < ½.
    """

    def __init__(self, space: Space, alpha_m: float, alpha_f: float) -> None:
        names = ("displacement", "velocity", "acceleration")
        self.history = {name: fd.Function(space, name=name) for name in names}
        self.displacement = self.history["displacement"]
        self.dt = fd.Constant(1.0)
        self.lag = alpha_f
        self._alpha_m = alpha_m

    def _newmark(self, u: Expr, old: list[Expr], dt: Expr) -> tuple[Expr, Expr]:
        """Return the velocity and acceleration at the end of the step, from UFL expressions or arrays."""
        old_u, old_velocity, old_acceleration = old
        gamma = 0.5 - self._alpha_m + self.lag
        beta = (gamma + 0.5) ** 2 / 4
        acceleration = (u - old_u - dt * old_velocity) / (beta * dt**2) - (0.5 / beta - 1) * old_acceleration
        velocity = old_velocity + dt * ((1 - gamma) * old_acceleration + gamma * acceleration)
        return velocity, acceleration

    def motion(self, u: Expr) -> Motion:
        """Return the kinematics of a step that ends at the displacement `u`.

        u and u̇ are evaluated at α_f dt before the end of the step, and ü at α_m dt before it.
        """
        old = self.history
        end_velocity, end_acceleration = self._newmark(u, list(old.values()), self.dt)
        middle = _lagged(u, old["displacement"], self.lag)
        velocity = _lagged(end_velocity, old["velocity"], self.lag)
        acceleration = _lagged(end_acceleration, old["acceleration"], self._alpha_m)
        F = deformation_gradient(middle)
        rate = fd.grad(velocity)
        return Motion(middle, velocity, acceleration, 2 * fd.sym(rate * F.T), 2 * fd.sym(F.T * rate))

    def advanced(self, old: Nodal, u: np.ndarray, dt: float) -> Nodal:
        """Return the values of `history` after a step of dt ms from `old` to the displacement `u`."""
        velocity, acceleration = self._newmark(u, list(old.values()), dt)
        return {"displacement": u, "velocity": velocity, "acceleration": acceleration}

    def accept(self, u: fd.Function) -> None:
        """Store the converged `u`, with its velocity and acceleration, in `history` for the next step."""
        _store(self, u)


def _store(scheme: BackwardEuler | GeneralisedAlpha, u: fd.Function) -> None:
    old = {name: function.dat.data_ro for name, function in scheme.history.items()}
    for name, values in scheme.advanced(old, u.dat.data_ro, float(scheme.dt)).items():
        scheme.history[name].dat.data_wo[:] = values


def _lagged(end: Expr, start: Expr, lag: float) -> Expr:
    return (1 - lag) * end + lag * start
