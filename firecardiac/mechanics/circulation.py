"""Cavity pressures as unknowns that border the mechanical system.

They are eliminated from each Newton step through the response of the tissue to a unit of each pressure.
The tangent stays as it is, so every preconditioner applies unchanged.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from firecardiac.mechanics.boundaries import Cavity
from firecardiac.mechanics.measures import CavityVolume
from firecardiac.mechanics.system import System
from firecardiac.mechanics.windkessel import CavityState

# The part of a cavity's volume by which a step may miss its balance of flow.
VOLUME_TOLERANCE = 1e-7
_PROBE_PRESSURE = 1e-4


class Circulation:
    def __init__(self, system: System, cavities: list[Cavity]) -> None:
        self._system, self.cavities, equations = system, cavities, system.equations
        self._volumes = [
            CavityVolume(equations.domain, system.functions["displacement"], c.on) for c in cavities
        ]
        self._pressures = [equations.cavity_pressure(cavity) for cavity in cavities]
        self.states = [
            CavityState(volume(), c.windkessel.arterial_pressure)
            for volume, c in zip(self._volumes, cavities)
        ]
        self._responses = self._compliance = np.empty(0)

    @property
    def values(self) -> np.ndarray:
        return np.array([float(pressure) for pressure in self._pressures])

    @values.setter
    def values(self, pressures: np.ndarray) -> None:
        for constant, pressure in zip(self._pressures, pressures):
            constant.assign(float(pressure))

    @property
    def saved(self) -> list[dict[str, Any]]:
        return [asdict(state) for state in self.states]

    @saved.setter
    def saved(self, states: list[dict[str, Any]]) -> None:
        self.states = [CavityState(**asdict(CavityState(**state))) for state in states]
        self.values = np.array([state.pressure for state in self.states])

    def _volumes_at(self, state: np.ndarray) -> np.ndarray:
        self._system.write(state)
        return np.array([volume() for volume in self._volumes])

    def linearise(self, state: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        """`solve` applies the inverse of the tangent."""
        pressures, residuals = self.values, np.empty((len(self.states) + 1, len(state)))
        for change, residual in zip([*np.eye(len(pressures)), 0], residuals):
            self.values = pressures + change
            self._system.residual(state, residual)
        self._responses = np.array([solve(residual - residuals[-1]) for residual in residuals[:-1]])
        probed = [self._volumes_at(state - _PROBE_PRESSURE * response) for response in self._responses]
        self._compliance = (probed - self._volumes_at(state)).T / _PROBE_PRESSURE

    def correct(self, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Move the pressures so that flows balance after a Newton step, and return what that adds to the
        step.
        """
        old, dt = self.values, float(self._system.equations.scheme.dt)
        new, gains = old.copy(), self._volumes_at(state - step) - [s.volume for s in self.states]
        for _ in range(1 if len(new) == 1 else 50):
            for i, (cavity, now) in enumerate(zip(self.cavities, self.states)):
                own = max(self._compliance[i, i], 1e-12)
                surplus = gains[i] + self._compliance[i] @ (new - old) - own * new[i]
                new[i] = cavity.windkessel.balancing_pressure(surplus, own, now.arterial, dt)
        self.values = new
        return (new - old) @ self._responses

    def is_balanced(self, state: np.ndarray) -> bool:
        dt = float(self._system.equations.scheme.dt)
        return all(
            abs(volume - now.volume - dt * np.subtract(*cavity.windkessel.flows(pressure, now.arterial, dt)))
            < VOLUME_TOLERANCE * abs(volume)
            for cavity, now, pressure, volume in zip(
                self.cavities, self.states, self.values, self._volumes_at(state)
            )
        )

    def accept(self, dt: float) -> None:
        for cavity, state, pressure, volume in zip(self.cavities, self.states, self.values, self._volumes):
            state.advance(cavity.windkessel, float(pressure), volume(), dt)
