"""The time loop around fenicsx-pulse: crossbridges, then the wall with its valves, then the vessels."""

import pickle
from pathlib import Path
from time import process_time
from typing import Any

import dolfinx
import numpy as np
import pulse
import ufl

from benchmarks.peer_scripts.pulse_heart_newton import OwnNewton, TunedNewton
from benchmarks.peer_scripts.pulse_heart_problem import Heart, matching, posed
from firecardiac.models.circulation.closed_loop import VENTRICLES
from firecardiac.models.contraction.law import Conditions

# The change of stretch over which the active stiffness is differenced.
_NUDGE = 1e-5


class Crossbridges:
    """Land's model at the Gauss points, staggered as in our solver. Its arrays have a row for each cell."""

    def __init__(self, heart: dict[str, Any], problem: Heart) -> None:
        self._heart = heart
        self._law = heart["crossbridges"]
        self._active = problem.model.active
        space = self._active.lmbda_prev.function_space
        self._to_peer = matching(heart["sites"], space.tabulate_dof_coordinates())
        self._from_peer = np.argsort(self._to_peer).reshape(heart["cells"].shape)
        F = ufl.Identity(3) + ufl.grad(problem.u)
        # Compiled once, where pulse's `update_prev` would look it up in every step.
        stretch = pulse.active_stress.fiber_stretch(F.T * F, self._active.f0)
        self._expression = dolfinx.fem.Expression(stretch, space.element.interpolation_points)
        self._stretch = self._measured_stretch()
        self._state = {state.name: np.full_like(self._stretch, state.initial) for state in self._law.states}

    def _measured_stretch(self) -> np.ndarray:
        self._active.lmbda_prev.interpolate(self._expression)
        return self._active.lmbda_prev.x.array[self._from_peer]

    def _outcome(self, stretch: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        dt = self._heart["dt"]
        at = Conditions(self._end, self._calcium, stretch, (stretch - self._stretch) / dt)
        state = self._law.advance(self._state, at, dt)
        return self._law.level(state, at), state

    def aim(self, start: float, end: float) -> None:
        """Give pulse the tension and the active stiffness of a step."""
        heart = self._heart
        at_corners = [heart["calcium"].at(time, heart["cells"]) for time in (start, end)]
        self._calcium = np.mean(at_corners, axis=0) @ heart["gauss"]
        self._end = end
        tension, _ = self._outcome(self._stretch)
        nudged, _ = self._outcome(self._stretch + _NUDGE)
        # Ours is one modulus of λ² for each cell, the largest of its points'.
        modulus = ((nudged - tension) / (_NUDGE * self._stretch)).max(axis=1, initial=0, keepdims=True)
        self._active.activation.assign(tension.ravel()[self._to_peer])
        self._active.active_stiffness.assign((modulus * self._stretch).ravel()[self._to_peer])

    def finish(self) -> None:
        """Take the step again with the stretch that was found."""
        stretch = self._measured_stretch()
        _, self._state = self._outcome(stretch)
        self._stretch = stretch


def beat(heart_file: str, tuning: dict[str, Any] | None) -> dict[str, Any]:
    """Run one beat. Without a `tuning`, pulse's own solver options are used."""
    heart = pickle.loads(Path(heart_file).read_bytes())
    newton: OwnNewton | TunedNewton
    if tuning:
        problem = posed(heart, tuning["options"])
        newton = TunedNewton(problem, heart["pressure_weight"], **tuning["newton"])
    else:
        problem = posed(heart, OwnNewton.OPTIONS)
        newton = OwnNewton(problem)
    crossbridges = Crossbridges(heart, problem)
    loop = heart["loop"]
    dt = heart["dt"]
    vessels = loop.at_start_with([problem.geometry.volume(name) for name in VENTRICLES])

    volumes = []
    pressures = []
    started = process_time()
    for step, allowed_residual in enumerate(heart["allowed_residuals"]):
        time = step * dt
        crossbridges.aim(time, time + dt)
        beginning = loop.begin(vessels, time, dt)
        for name, ventricle in zip(VENTRICLES, problem.ventricles):
            ventricle.begin(vessels.state[f"{name}_volume"], dt, beginning.valves[name])
        newton.solve(allowed_residual)
        crossbridges.finish()
        pressures.append(problem.pressures())
        vessels = beginning.ended(dict(zip(VENTRICLES, pressures[-1])))
        volumes.append([vessels.state[f"{name}_volume"] for name in VENTRICLES])
    return {
        "seconds": process_time() - started,
        "unknowns": problem.problem.x.getSize(),
        "iterations": newton.iterations,
        "jacobians": newton.jacobians,
        "volumes": volumes,
        "pressures": pressures,
    }
