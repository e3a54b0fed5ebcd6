"""A circulation law together with its state and the cavities that it is connected to."""

from collections.abc import Sequence
from functools import partial
from operator import getitem, setitem

import numpy as np

from firecardiac.core.state import SHARED, Variable, attribute
from firecardiac.errors import InputError
from firecardiac.models.circulation.cardiac_cycle import CavityState
from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.models.circulation.emulator import SteadyStateAcceleration
from firecardiac.models.circulation.law import CirculationLaw, Exchange, Vessels
from firecardiac.models.declaration import check_names
from firecardiac.models.plugins import trial_of


class Circuit:
    """A circulation law, its current state, and the cavities that it is connected to.

    The methods take pressures (kPa), volumes (mm³) and states for all of the heart's cavities, and select
    this circuit's own. Times are in ms.

    Args:
        name: The name of the circuit, which is appended to the names of its variables.
        law: The circulation law.
        members: The indices of the circuit's cavities among all of the heart's cavities.
        volumes: The volumes of the circuit's cavities at t = 0, in mm³.
    """

    def __init__(
        self, name: str, law: CirculationLaw, members: Sequence[int], volumes: Sequence[float] = ()
    ) -> None:
        self.name = name
        self.law = law
        self.members = list(members)
        self._names = [state.name for state in law.states]
        with trial_of(law):
            start = law.at_start_with(volumes)
            self._check("at_start", start, Vessels)
            # A trial step reveals a faulty law before the run starts.
            self._check("step", law.step([0.0] * len(members), start, 0.0, 1.0), Exchange)
        self.initial_arterial = [float(pressure) for pressure in start.arterial]
        self._state = dict(start.state)
        self.settling = (
            SteadyStateAcceleration(law) if isinstance(law, ClosedLoop) and law.settling_beats else None
        )

    def use(self, law: CirculationLaw, cavities: Sequence[CavityState], time: float) -> None:
        """Go on with a law of the same class that has other constants. At t = 0 it also sets the state.

        A closed loop keeps the blood in each compartment. Its systemic veins take up a change of the total.
        """
        old = self.law
        vessels = self.vessels(cavities)
        volumes = self.own([cavity.volume for cavity in cavities])
        if time == 0:
            vessels = law.at_start_with(volumes)
        elif isinstance(law, ClosedLoop) and isinstance(old, ClosedLoop):
            blood = old.volumes(vessels)
            blood["sv"] += law.blood_volume - old.blood_volume
            vessels = law.holding(blood, law.flows_in(vessels), time)
        self.law = law
        self.take(vessels, cavities)
        if self.settling and isinstance(law, ClosedLoop):
            self.settling.loop = law

    def _check(self, method: str, result: Vessels | Exchange, expected: type) -> None:
        """Raise InputError if a result is not of the expected class, or lacks a state or a cavity."""
        caller = f"{type(self.law).__name__}.{method}"
        if not isinstance(result, expected):
            raise InputError(f"{caller} should return {expected.__name__}(...), not {type(result).__name__}.")
        vessels = result.vessels if isinstance(result, Exchange) else result
        check_names(self.law, method, vessels.state, self._names)
        lists = {"arterial": vessels.arterial}
        if isinstance(result, Exchange):
            lists |= {"inflow": result.inflow, "outflow": result.outflow}
        for name, values in lists.items():
            if np.shape(values) != (len(self.members),):
                raise InputError(
                    f"{caller}: {name} should be a list of {len(self.members)}, one for each cavity."
                )

    def vessels(self, cavities: Sequence[CavityState]) -> Vessels:
        """Return the current state of the circulation."""
        return Vessels([cavities[member].arterial for member in self.members], dict(self._state))

    def own(self, pressures: Sequence[float]) -> list[float]:
        """Select this circuit's entries from the pressures, or the volumes, of all cavities."""
        return [float(pressures[member]) for member in self.members]

    def exchange(
        self, pressures: Sequence[float], cavities: Sequence[CavityState], time: float, dt: float
    ) -> Exchange:
        """Return the flows and the new state of a trial step that ends at these pressures."""
        return self.law.step(self.own(pressures), self.vessels(cavities), time, dt)

    def accept(
        self,
        pressures: Sequence[float],
        volumes: Sequence[float],
        cavities: Sequence[CavityState],
        time: float,
        dt: float,
    ) -> Exchange:
        """Accept the time step that ended at these pressures and volumes, and return its flows."""
        exchange = self.exchange(pressures, cavities, time, dt)
        check_names(self.law, "step", exchange.vessels.state, self._names)
        for index, member in enumerate(self.members):
            inflow = float(exchange.inflow[index])
            outflow = float(exchange.outflow[index])
            cavities[member].record(pressures[member], volumes[member], inflow, outflow, dt)
        vessels = exchange.vessels
        if self.settling:
            vessels = self.settling.after_step(vessels, time + dt, self.own(pressures), self.own(volumes))
        self.take(vessels, cavities)
        return exchange

    def take(self, vessels: Vessels, cavities: Sequence[CavityState]) -> None:
        """Set the state of the circulation, and each cavity's arterial pressure, from `vessels`."""
        for member, arterial in zip(self.members, vessels.arterial):
            cavities[member].arterial = float(arterial)
        self._state.update({name: float(value) for name, value in vessels.state.items()})

    def variables(self) -> list[Variable]:
        """Return the law's states, named STATE:CAVITIES, and any beat recorded for the emulators."""
        part = f"settling:{self.name}"
        units = {"began": "ms", "rows": "ms, kPa, mm³"} if self.settling else {}
        settling = [attribute(part, self.settling, name, unit) for name, unit in units.items()]
        return settling + [
            Variable(
                "circulation",
                f"{state.name}:{self.name}",
                state.unit,
                SHARED,
                read=partial(getitem, self._state, state.name),
                write=partial(setitem, self._state, state.name),
                shown=True,
            )
            for state in self.law.states
        ]
