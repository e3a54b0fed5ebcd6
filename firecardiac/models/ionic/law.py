"""The base class of ionic models that are written in Python."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from firecardiac.errors import InputError
from firecardiac.models.declaration import Law, States, check_names


class CellLaw(Law):
    """The base class of ionic models in Python, which a case selects with `electrophysiology.cell_model`.

    A subclass declares `states`, and defines their `rates` on NumPy arrays. A case sets its constants in the
    table `cell`. The potential v is dimensionless, with V = 85.7 v − 84 mV.
    """

    kind = "cell"
    initial_potential: float = 0.0
    # The state that is the calcium signal for contraction. It should be about 0 at rest and 0.8 at its peak.
    calcium_name: ClassVar[str | None] = None
    # If that state is a concentration, its unit in µM. Then override `calcium` to scale the signal.
    micromolar: ClassVar[float | None] = None

    @abstractmethod
    def rates(self, state: States) -> States:
        """Return the time derivative of `v` and of each declared state, per ms, without any stimulus."""

    @property
    def gate_names(self) -> list[str]:
        """The names of the states other than v, in the order of the rows of `gates`."""
        return [state.name for state in self.states]

    @property
    def initial_gates(self) -> np.ndarray:
        """The initial values of the states other than v."""
        return np.array([state.initial for state in self.states], dtype=float)

    def react(self, v: np.ndarray, gates: np.ndarray, dt: float, current_scale: float = 1.0) -> None:
        """Advance v and the gates in place by dt ms with forward Euler, scaling dv/dt by `current_scale`."""
        state = {"v": v, **dict(zip(self.gate_names, gates))}
        rates = self.rates(state)
        check_names(self, "rates", rates, list(state))
        # A rate may be another state's own array, so every change is computed before any is made.
        changes = {name: dt * rate for name, rate in rates.items()}
        changes["v"] *= current_scale
        for name, change in changes.items():
            state[name] += change

    @property
    def drives_contraction(self) -> bool:
        """Whether the model has a calcium signal, through `calcium_name` or by overriding `calcium`."""
        return self.calcium_name is not None or type(self).calcium is not CellLaw.calcium

    def calcium(self, gates: np.ndarray) -> np.ndarray:
        """Return the calcium signal for contraction: the state `calcium_name`, or zero if there is none."""
        if self.calcium_name is None:
            return np.zeros(gates.shape[1])
        return gates[self.gate_names.index(self.calcium_name)]

    def concentration(self, gates: np.ndarray) -> np.ndarray:
        """Return the cytosolic calcium concentration in µM. `calcium_name` and `micromolar` must be set."""
        assert self.micromolar and self.calcium_name
        return self.micromolar * gates[self.gate_names.index(self.calcium_name)]

    @classmethod
    def check_definition(cls) -> None:
        """Also check that `calcium_name` is a state, and that v is not declared as one."""
        super().check_definition()
        names = [state.name for state in cls.states]
        if "v" in names:
            raise InputError(f"{cls.__name__}.states: leave out v, which every cell has.")
        if cls.calcium_name not in (None, *names):
            raise InputError(f"{cls.__name__}.calcium_name should be one of {', '.join(names)}.")
