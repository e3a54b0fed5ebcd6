"""The interface of a circulation law, which gives the flows into and out of cavities from their pressures.

Pressures are in kPa, volumes in mm³ and times in ms.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from firecardiac.errors import SolverError
from firecardiac.models.declaration import Law

# The maximum distance from the first guess at which a balancing pressure is sought, in kPa.
_WIDEST_SEARCH = 1e6


@dataclass(frozen=True)
class Vessels:
    """The state of a circulation at one time.

    Attributes:
        arterial: The pressure downstream of each cavity's outflow valve, in kPa.
        state: The value of each state that the law declares, by name.
    """

    arterial: Sequence[float]
    state: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Exchange:
    """The result of one time step of a circulation.

    Attributes:
        inflow: The mean flow into each cavity over the step, in mm³/ms.
        outflow: The mean flow out of each cavity over the step, in mm³/ms.
        vessels: The state of the circulation at the end of the step.
    """

    inflow: Sequence[float]
    outflow: Sequence[float]
    vessels: Vessels


class CirculationLaw(Law):
    """The base class of circulation models, which a case selects with `circulation.model`.

    A subclass defines `step`, and may override `at_start`.
    """

    kind = "circulation"
    # The names of the cavities, if the law connects several. All pressures and flows are in this order.
    chambers: ClassVar[Sequence[str]] = ()

    def at_start(self) -> Vessels:
        """Return the state at t = 0: by default, zero arterial pressure and each state's `initial` value."""
        arterial = [0.0] * max(len(self.chambers), 1)
        return Vessels(arterial, {state.name: state.initial for state in self.states})

    def at_start_with(self, volumes: Sequence[float]) -> Vessels:
        """Return `at_start()`. Override this if the initial state depends on the cavity volumes (mm³)."""
        return self.at_start()

    @abstractmethod
    def step(self, pressures: Sequence[float], before: Vessels, time: float, dt: float) -> Exchange:
        """Compute one time step of the circulation, for given cavity pressures at its end.

        The solver calls this many times in each step, so it must have no side effects. A cavity's net inflow
        must not increase with its own pressure.

        Args:
            pressures: The pressure in each cavity at `time + dt`, in kPa.
            before: The state of the circulation at `time`.
            time: The start of the step, in ms.
            dt: The length of the step, in ms.

        Returns:
            The mean flows over the step, and the state at its end.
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
        """Solve the linearised volume balance of one cavity for its pressure p, in kPa.

            surplus + wall_compliance p = dt (inflow − outflow)

        The default uses Brent's method. Override it where there is a closed form.

        Args:
            cavity: The index of the cavity, in the order of `chambers`.
            pressures: The cavity pressures in kPa. This cavity's is the first guess, and the rest are fixed.
            surplus: The cavity's gain in volume over the step, extrapolated to p = 0, in mm³.
            wall_compliance: dV/dp of the cavity, in mm³/kPa.
            before: The state of the circulation at `time`.
            time: The start of the step, in ms.
            dt: The length of the step, in ms.

        Raises:
            SolverError: If no pressure balances the flows.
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
