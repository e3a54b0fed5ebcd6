"""The minimal ventricular model of Bueno-Orovio, Cherry and Fenton (2008)."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from firecardiac.core.compiler import kernel, source_beside
from firecardiac.errors import InputError, suggestion

CELL_TYPES = ("epi", "endo", "mid", "pb", "tnnp")

# One column for each of CELL_TYPES, or one value for all. Times are in ms.
_TABLE: dict[str, tuple[float, ...]] = {
    "v0": (0.0,),
    "v_v": (1.55, 1.56, 1.61, 1.45, 1.58),
    "theta1": (0.3, 0.3, 0.3, 0.35, 0.3),
    "theta2": (0.13, 0.13, 0.13, 0.13, 0.015),
    "theta1_minus": (0.006, 0.2, 0.1, 0.175, 0.015),
    "theta_o": (0.006, 0.006, 0.005, 0.006, 0.006),
    "tau11_minus": (60, 75, 80, 10, 60),
    "tau12_minus": (1150, 10, 1.4506, 1150, 1150),
    "tau1_plus": (1.4506,),
    "tau21_minus": (60, 6, 70, 140, 70),
    "tau22_minus": (15, 140, 8, 6.25, 20),
    "k2_minus": (65, 200, 200, 65, 65),
    "v2_minus": (0.03, 0.016, 0.016, 0.015, 0.03),
    "tau2_plus": (200, 280, 280, 326, 280),
    "tau_fi": (0.11, 0.1, 0.078, 0.105, 0.11),
    "tau_o1": (400, 470, 410, 400, 6),
    "tau_o2": (6, 6, 7, 6, 6),
    "tau_so1": (30.0181, 40, 91, 30.0181, 43),
    "tau_so2": (0.9957, 1.2, 0.8, 0.9957, 0.2),
    "k_so": (2.0458, 2, 2.1, 2.0458, 2),
    "v_so": (0.65, 0.65, 0.6, 0.65, 0.65),
    "tau31": (2.7342,),
    "tau32": (16, 2, 4, 16, 3),
    "k3": (2.0994,),
    "v3": (0.9087,),
    "tau_si": (1.8875, 2.9013, 3.3849, 1.8875, 2.8723),
    "tau2_inf": (0.07, 0.0273, 0.01, 0.175, 0.07),
    "r2_inf": (0.94, 0.78, 0.5, 0.9, 0.94),
}
# The time constants that act outside an upstroke, and the part of the shortest that a long step may take.
_TIMES_WHILE_SLOW = {name for name in _TABLE if name.startswith("tau")} - {"tau_fi", "tau_so2", "tau2_inf"}
_SHARE_OF_FASTEST = 0.35


def parameter_unit(name: str) -> str:
    """Time constants are in ms. Potentials, like v, have no unit."""
    return "ms" if name.startswith("tau") else "1"


def minimal_parameters(
    cell_type: str = "epi", changes: Mapping[str, float] | None = None
) -> dict[str, float]:
    """The constants of one of CELL_TYPES with some changed, in the notation of Propp et al."""
    if cell_type.lower() not in CELL_TYPES:
        raise InputError(f"unknown cell type '{cell_type}'. {suggestion(cell_type, CELL_TYPES)}")
    column = CELL_TYPES.index(cell_type.lower())
    parameters = {name: float(row[column % len(row)]) for name, row in _TABLE.items()}
    for name, value in (changes or {}).items():
        if name not in parameters:
            raise InputError(f"unknown key '{name}'. {suggestion(name, parameters)}")
        if parameter_unit(name) == "ms" and value <= 0:
            raise InputError(f"{name} must be positive.")
        parameters[name] = float(value)
    return parameters


class MinimalModel:
    """Three currents and three gates, stepped by forward Euler. r3 stands in for calcium.

        dv/dt = −(I_fi + I_si + I_so)

    `cell_type` is one of CELL_TYPES, and `changes` replaces any of its constants.
    """

    gate_names: Sequence[str] = ("r1", "r2", "r3")
    initial_potential = 0.0
    initial_gates = np.array([1.0, 1.0, 0.0])

    def __init__(self, cell_type: str = "epi", changes: Mapping[str, float] | None = None) -> None:
        self.parameters = minimal_parameters(cell_type, changes)
        self._values = np.array(list(self.parameters.values()))
        declaration = f"typedef struct {{ double {', '.join(self.parameters)}; }} Parameters;\n"
        self._react = kernel(declaration + source_beside(__file__), "react")

    def react(self, v: np.ndarray, gates: np.ndarray, dt: float, current_scale: float = 1.0) -> None:
        """Advance both in place by dt, in ms. The ionic current is multiplied by `current_scale`."""
        self._react(len(v), float(dt), float(dt * current_scale), self._values, v, gates)

    def drift(
        self, steps: int, v: np.ndarray, gates: np.ndarray, dt: float, current_scale: float = 1.0
    ) -> None:
        """Cover that many steps of dt in fewer, for cells that are in no upstroke."""
        fastest = min(value for name, value in self.parameters.items() if name in _TIMES_WHILE_SLOW)
        parts = min(steps, math.ceil(steps * dt * max(current_scale, 1) / (_SHARE_OF_FASTEST * fastest)))
        for _ in range(parts):
            self.react(v, gates, steps * dt / parts, current_scale)

    def calcium(self, gates: np.ndarray) -> np.ndarray:
        """r3"""
        return gates[2]
