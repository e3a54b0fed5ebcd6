"""A circulation law at work on its cavities."""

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
    """A law and its states. `members` are the places of its cavities among all of the heart's.

    `volumes` are those of its cavities at t = 0, in mm³.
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
            # So that a law that cannot take a step says so before the run.
            self._check("step", law.step([0.0] * len(members), start, 0.0, 1.0), Exchange)
        self.initial_arterial = [float(pressure) for pressure in start.arterial]
        self._state = dict(start.state)
        self._settling = (
            SteadyStateAcceleration(law) if isinstance(law, ClosedLoop) and law.settling_beats else None
        )

    def _check(self, method: str, result: Vessels | Exchange, expected: type) -> None:
        """Refuse a result that is not of the expected class, or lacks a state or a cavity."""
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
        """The circulation as it is now, given all the heart's cavities."""
        return Vessels([cavities[member].arterial for member in self.members], dict(self._state))

    def own(self, pressures: Sequence[float]) -> list[float]:
        """Its cavities' pressures or volumes, out of those of all."""
        return [float(pressures[member]) for member in self.members]

    def exchange(
        self, pressures: Sequence[float], cavities: Sequence[CavityState], time: float, dt: float
    ) -> Exchange:
        """What a step to these pressures would bring."""
        return self.law.step(self.own(pressures), self.vessels(cavities), time, dt)

    def accept(
        self,
        pressures: Sequence[float],
        volumes: Sequence[float],
        cavities: Sequence[CavityState],
        time: float,
        dt: float,
    ) -> None:
        """Take the step that ended at these pressures and volumes."""
        exchange = self.exchange(pressures, cavities, time, dt)
        check_names(self.law, "step", exchange.vessels.state, self._names)
        for index, member in enumerate(self.members):
            inflow = float(exchange.inflow[index])
            outflow = float(exchange.outflow[index])
            cavities[member].record(pressures[member], volumes[member], inflow, outflow, dt)
        vessels = exchange.vessels
        if self._settling:
            vessels = self._settling.after_step(vessels, time + dt, self.own(pressures), self.own(volumes))
        self.take(vessels, cavities)

    def take(self, vessels: Vessels, cavities: Sequence[CavityState]) -> None:
        """Go on from these vessels."""
        for member, arterial in zip(self.members, vessels.arterial):
            cavities[member].arterial = float(arterial)
        self._state.update({name: float(value) for name, value in vessels.state.items()})

    def variables(self) -> list[Variable]:
        """The law's declared states, each named STATE:CAVITIES, and any beat that it is settling by."""
        part = f"settling:{self.name}"
        units = {"began": "ms", "rows": "ms, kPa, mm³"} if self._settling else {}
        settling = [attribute(part, self._settling, name, unit) for name, unit in units.items()]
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
