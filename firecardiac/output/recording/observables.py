"""The numbers that a run records at every step: at probes, and over the whole tissue."""

from collections.abc import Mapping, Sequence

import numpy as np

from firecardiac.anatomy.landmarks import default_cavities, locate
from firecardiac.case.schema.case import ProbeSection
from firecardiac.core.state import SHARED, MeshPlace, Value, Variable
from firecardiac.electrophysiology.places import AtNodes
from firecardiac.mechanics.diagnostics.measures import CavityVolume
from firecardiac.mesh.fields import PointValues
from firecardiac.mesh.meshdata import Label
from firecardiac.mesh.places import owned_fibres
from firecardiac.simulation import Simulation


class Observables:
    """The source of the rows of probes.csv and history.csv, read from the simulation's output variables.

    Columns are named QUANTITY:NAME, so that a spreadsheet never takes a user's name for a formula.
    """

    def __init__(
        self, simulation: Simulation, probes: Sequence[ProbeSection], cavities: Mapping[str, Label] | None
    ) -> None:
        domain = simulation.domain
        self._simulation = simulation
        self.volumes: dict[str, CavityVolume] = {}
        self._names = [probe.name for probe in probes]
        self.located = [locate(domain.given, probe.point) for probe in probes]
        self.fibre = owned_fibres(domain, simulation.fibres)

        shown = [variable for variable in simulation.variables() if variable.shown]
        self._probed = [
            (variable, variable.place.probe(self.located))
            for variable in shown
            if probes and isinstance(variable.place, MeshPlace) and _fits_a_table(variable)
        ]
        self._global_variables = [variable for variable in shown if variable.place is SHARED]
        if simulation.mechanics:
            # The volumes go between the columns of the electrophysiology and those of the mechanics.
            leading = [
                item for item in self._global_variables if item.part in ("electrophysiology", "simulation")
            ]
            self._global_variables.insert(len(leading), self._volumes(cavities))

    def _volumes(self, cavities: Mapping[str, Label] | None) -> Variable:
        mechanics = self._simulation.mechanics
        assert mechanics
        surfaces = dict(default_cavities(mechanics.domain.data) if cavities is None else cavities)
        surfaces |= {cavity.name: cavity.on for cavity in mechanics.circulation.cavities}
        self.volumes = {
            name: CavityVolume(mechanics.domain, mechanics.displacement, surface)
            for name, surface in surfaces.items()
        }

        def read() -> dict[str, float]:
            return {name: volume() for name, volume in self.volumes.items()}

        return Variable("mechanics", "volume", "mm³", SHARED, read, shown=True)

    def at_probes(self) -> dict[str, float]:
        """Return the current row of probes.csv."""
        values: dict[str, np.ndarray] = {}
        for variable, probe in self._probed:
            found = probe(variable.read())
            if variable.components:
                values.update(zip(variable.components, found.T))
            else:
                values[variable.name] = found
        row = {"time": self._simulation.time}
        for index, name in enumerate(self._names):
            row |= {f"{quantity}:{name}": found[index] for quantity, found in values.items()}
        return row

    def overall(self) -> dict[str, float]:
        """Return the current row of history.csv, which holds the quantities of the whole tissue."""
        row = {"time": self._simulation.time}
        for variable in self._global_variables:
            value = variable.read()
            if isinstance(value, Mapping):
                row |= {f"{variable.name}:{name}": item for name, item in value.items()}
            else:
                row[variable.name] = value
        return row

    def units(self) -> dict[str, str]:
        """Return the unit of each quantity in the tables and frames."""
        variables = [*self._simulation.variables(), *self._global_variables]
        return {
            name: variable.unit
            for variable in variables
            if variable.shown
            for name in (variable.name.partition(":")[0], *variable.components)
        }

    def probe_summaries(self) -> dict[str, dict[str, Value]]:
        """Return each probe's activation times and APD90 in ms, and its displacement in mm."""
        values: dict[str, np.ndarray] = {}
        if tissue := self._simulation.electrophysiology:
            at = AtNodes(tissue.grid).probe(self.located)
            values |= {name: at(nodal) for name, nodal in tissue.times.maps().items()}
            values["activations"] = np.rint(values["activations"]).astype(int)
        if mechanics := self._simulation.mechanics:
            values["displacement"] = PointValues(mechanics.domain, self.located).of(mechanics.displacement)
        return {
            name: {key: found[index] for key, found in values.items()}
            for index, name in enumerate(self._names)
        }


def _fits_a_table(variable: Variable) -> bool:
    """Return whether a variable is a scalar or a vector, and not a tensor."""
    return variable.read().ndim < 3
