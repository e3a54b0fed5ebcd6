"""What a circulation is: the flows into and out of cavities, for the pressures in them.

Pressures are in kPa, volumes in mm³ and times in ms.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from firecardiac.errors import SolverError
from firecardiac.models.declaration import Law

# In kPa. No heart's balance lies further than this from the last guess.
_WIDEST_SEARCH = 1e6


@dataclass(frozen=True)
class Vessels:
    """A circulation at one time: the pressure behind each cavity's outflow valve, and its declared states."""

    arterial: Sequence[float]
    state: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Exchange:
    """One step's mean flows into and out of each cavity, in mm³/ms, and the vessels at its end."""

    inflow: Sequence[float]
    outflow: Sequence[float]
    vessels: Vessels


class CirculationLaw(Law):
    """A circulation that a case can name as `circulation.model`. Define `step`, and perhaps `at_start`."""

    kind = "circulation"
    # The cavities that it joins, if there are several. Every sequence of pressures or flows is in this order.
    chambers: ClassVar[Sequence[str]] = ()

    def at_start(self) -> Vessels:
        """The vessels at t = 0: by default, empty arteries and each state's `initial` value."""
        arterial = [0.0] * max(len(self.chambers), 1)
        return Vessels(arterial, {state.name: state.initial for state in self.states})

    def at_start_with(self, volumes: Sequence[float]) -> Vessels:
        """`at_start`. Override it if that depends on the cavities' volumes, in mm³."""
        return self.at_start()

    @abstractmethod
    def step(self, pressures: Sequence[float], before: Vessels, time: float, dt: float) -> Exchange:
        """What happens from `time` to `time + dt` if the cavities end at these pressures.

        It is tried many times in a step, so it must change nothing. A cavity's net inflow must not rise with
        its own pressure.
        """

    def balance(
        self,
        cavity: int,
        pressures: Sequence[float],
        surplus: float,
        wall_compliance: float,
        before: Vessels,
        time: float,
        dt: float,
    ) -> float:
        """The p in one cavity at which surplus + wall_compliance p = dt (inflow − outflow).

        The other cavities keep their `pressures`. Override it where there is a closed form.
        """
        from scipy.optimize import brentq

        def imbalance(pressure: float) -> float:
            tried = list(pressures)
            tried[cavity] = pressure
            flows = self.step(tried, before, time, dt)
            return surplus + wall_compliance * pressure - dt * (flows.inflow[cavity] - flows.outflow[cavity])

        guess = pressures[cavity]
        reach = 0.1
        while not imbalance(guess - reach) <= 0 <= imbalance(guess + reach):
            reach *= 4
            if reach > _WIDEST_SEARCH:
                raise SolverError(f"no pressure balances the flows of the circulation '{self.case_name()}'")
        return brentq(imbalance, guess - reach, guess + reach, xtol=1e-14)
