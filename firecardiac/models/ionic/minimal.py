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
# The time constants that matter outside an upstroke.
_TIMES_WHILE_SLOW = {name for name in _TABLE if name.startswith("tau")} - {"tau_fi", "tau_so2", "tau2_inf"}
# The maximum long step, as a fraction of the shortest of those time constants.
_SHARE_OF_FASTEST = 0.35


def parameter_unit(name: str) -> str:
    """Return the unit of a parameter: "ms" for a time constant, and "1" for all others."""
    return "ms" if name.startswith("tau") else "1"


def minimal_parameters(
    cell_type: str = "epi", changes: Mapping[str, float] | None = None
) -> dict[str, float]:
    """Return the parameters of one of CELL_TYPES with `changes` applied, in the notation of Propp et al."""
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
    """The minimal ventricular ionic model of Bueno-Orovio, Cherry and Fenton (2008).

        dv/dt = −(I_fi + I_si + I_so)

    The currents are the fast inward, the slow inward and the slow outward one. The potential and the three
    gating variables r1, r2 and r3 are integrated by forward Euler. r3 serves as the calcium signal.

    Args:
        cell_type: The parameter set: "epi", "endo", "mid", "pb" or "tnnp".
        changes: New values of any of its parameters, by name. Time constants are in ms.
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
        """Advance v and the gates in place by dt ms, with the ionic current multiplied by `current_scale`."""
        self._react(len(v), float(dt), float(dt * current_scale), self._values, v, gates)

    def drift(
        self, steps: int, v: np.ndarray, gates: np.ndarray, dt: float, current_scale: float = 1.0
    ) -> None:
        """Advance cells that are not in an upstroke by `steps` × dt ms, in fewer and longer steps."""
        fastest = min(value for name, value in self.parameters.items() if name in _TIMES_WHILE_SLOW)
        parts = min(steps, math.ceil(steps * dt * max(current_scale, 1) / (_SHARE_OF_FASTEST * fastest)))
        for _ in range(parts):
            self.react(v, gates, steps * dt / parts, current_scale)

    def calcium(self, gates: np.ndarray) -> np.ndarray:
        """Return the calcium signal, which is the gating variable r3."""
        return gates[2]
