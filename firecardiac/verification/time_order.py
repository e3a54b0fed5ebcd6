"""Orders of convergence in time of the mechanics and of the electrophysiology, each on its own."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.mechanics.boundary_conditions import Boundary, Fixed, Pressure, Slip, Traction
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.meshing.shapes import box
from firecardiac.models.materials.holzapfel_ogden import HolzapfelOgden
from firecardiac.models.materials.kelvin_voigt import KelvinVoigt
from firecardiac.verification.cable import plane_wave_velocity
from firecardiac.verification.checks import Check

_ISOTROPIC = HolzapfelOgden(a=10.0, b=1.0, af=0.0, bf=1.0, as_=0.0, bs=1.0, afs=0.0, bfs=1.0)


def creep_error(dt: float, delta: float = 226.0, beta: float = 10.0, **changes: Any) -> float:
    """Return the error at 20 ms in the stretch s of a viscoelastic square under a growing tensile load.

    With F = diag(s, 1/s), the reference solution is found by SciPy from

        load = elastic stress + δ exp(2β ṡ (s − s⁻³)) 2ṡ (s + s⁻³).

    Args:
        dt: The time step, in ms.
        delta: The viscosity δ, in kPa ms.
        beta: The viscous exponent β, in ms.
        **changes: Further arguments of MechanicsModel.
    """

    def pull(t: float) -> float:
        return 5 * np.sin(t / 15) ** 2

    def rate(t: float, state: np.ndarray) -> list[float]:
        s = state[0]
        elastic = 10 * np.exp(s**2 + s**-2 - 2) * (s**2 - s**-2)

        def imbalance(r: float) -> float:
            viscous = delta * np.exp(beta * 2 * r * (s - s**-3)) * 2 * r * (s + s**-3)
            return elastic + viscous - pull(t)

        return [brentq(imbalance, -0.01, 0.1, xtol=1e-15)]

    boundaries: list[Boundary] = [Slip(["x0", "y0"]), Pressure("x1", lambda t, points: -pull(t))]
    viscosity = KelvinVoigt(delta, beta)
    model = MechanicsModel(_ISOTROPIC, viscosity=viscosity, boundaries=boundaries, density=0.0, **changes)
    mechanics = Mechanics(box([1, 1], 0.5), model, tolerance=1e-9)
    for step in range(1, round(20 / dt) + 1):
        mechanics.advance(step * dt)
    exact = solve_ivp(rate, (0, 20), [1.0], rtol=1e-11, atol=1e-13).y[0, -1]
    stretch = mechanics.domain.by_vertex(mechanics.displacement)[:, 0].max() + 1
    return float(abs(stretch - exact))


def cantilever_order(steps: tuple[float, ...] = (0.05, 0.025, 0.0125), **changes: Any) -> float:
    """Return the observed order of generalised-α on a vibrating 4 × 2 cantilever, by halving the time step.

    Unlike in uniform creep, the pressure here jumps between cells.
    """
    shake = Traction("x1", [0.0, lambda t, points: np.sin(t) ** 4])
    boundaries: list[Boundary] = [Fixed("x0"), shake]
    model = MechanicsModel(_ISOTROPIC, boundaries=boundaries, generalised_alpha=(0.2, 0.4), **changes)
    ends = []
    for dt in steps:
        mechanics = Mechanics(box([4, 2], 1.0), model, tolerance=1e-9)
        for step in range(1, round(2 / dt) + 1):
            mechanics.advance(step * dt)
        ends.append(mechanics.domain.by_vertex(mechanics.displacement))
    earlier_change = np.linalg.norm(ends[-3] - ends[-2])
    last_change = np.linalg.norm(ends[-2] - ends[-1])
    return float(np.log2(earlier_change / last_change))


def time_orders() -> list[Check]:
    """Check the orders in time: 1 for backward Euler and conduction velocity, and 2 for generalised-α."""
    velocities = [
        plane_wave_velocity(Conductivity(), spacing=0.1, dt=dt, length=20.0) for dt in (0.02, 0.01, 0.005)
    ]
    creep_order = np.log2(creep_error(0.5) / creep_error(0.25))
    velocity_order = np.log2((velocities[0] - velocities[1]) / (velocities[1] - velocities[2]))
    return [
        Check("order in time, mechanics", creep_order, 1, 0.15),
        Check("order in time, generalised-α", cantilever_order(), 2, 0.15),
        Check("order in time, conduction velocity", velocity_order, 1, 0.15),
    ]
