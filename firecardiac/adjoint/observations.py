"""The quantities that are recorded after each step, as functions of the state."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl

from firecardiac.adjoint.contraction import State
from firecardiac.adjoint.forms import DifferentiableForm
from firecardiac.adjoint.step import TracedStep
from firecardiac.case.schema.case import Case
from firecardiac.core.autodiff import Number, summed, value_of
from firecardiac.core.state import Located
from firecardiac.core.symbolic import Expr
from firecardiac.mechanics.forms import deformation_gradient
from firecardiac.mesh.fields import CellMeans, PointValues
from firecardiac.output.recording.observables import Observables
from firecardiac.simulation import Simulation

Row = dict[str, Number]


class Observations:
    """The differentiable columns of the history, and the motion of the probes and of other points.

    "probes" is the displacement of each probe, and "points" the position of each of the `located` points.
    """

    def __init__(self, case: Case, simulation: Simulation, step: TracedStep, located: Located) -> None:
        assert simulation.mechanics
        self._mechanics = mechanics = simulation.mechanics
        self._simulation = simulation
        self._step = step
        self._observables = Observables(simulation, case.probe, case.output.cavities)
        self._u = fd.Function(mechanics.equations.spaces["displacement"])
        self._probes = PointValues(mechanics.domain, self._observables.located)
        self._points = PointValues(mechanics.domain, located)
        mesh = mechanics.domain.data
        self._origins = np.reshape(
            [own @ mesh.points[mesh.cells[cell]] for cell, own in located], (-1, mesh.dimension)
        )

        # For each quantity, the function that gives its columns.
        self._sources: dict[str, Callable[[State], Row]] = {
            **dict.fromkeys(("pressure", "arterial_pressure"), self._of_circulation),
            **{state.name: self._of_circulation for own in step.circuits for state in own.circuit.law.states},
            **dict.fromkeys(("probes", "points"), self._motion),
            **dict.fromkeys(("J_min", "J_max"), self._volume_ratios),
            "volume": self._volumes,
        }
        if simulation.gauges:
            self._sources |= dict.fromkeys(
                ("longitudinal_stretch", "circumferential_stretch", "radial_stretch"), self._stretches
            )
            self._sources |= dict.fromkeys(("rotation", "long_axis"), self._twist_and_shortening)
        unknown = (mechanics.pressure, mechanics.stress)
        for name, form in simulation.integrals.items():
            if not any(own is other for own in form.coefficients() for other in unknown):
                self._sources[name] = partial(self._integral, name, DifferentiableForm(form))

    def current(self) -> Row:
        """Return the simulation's current row of the history, with "probes" and "points"."""
        return self._observables.overall() | self._motion(
            {"displacement": self._mechanics.displacement.dat.data_ro}
        )

    def is_differentiable(self, name: str) -> bool:
        """Return whether a column of `current` is among those that a call can return."""
        return name.partition(":")[0] in self._sources

    def __call__(self, state: State, names: Iterable[str]) -> Row:
        """Return at least the named columns, for a state."""
        row: Row = {}
        for source in dict.fromkeys(self._sources[name.partition(":")[0]] for name in names):
            row |= source(state)
        return row

    def _of_circulation(self, state: State) -> Row:
        cavities = self._mechanics.circulation.cavities
        row = {f"pressure:{cavity.name}": value for cavity, value in zip(cavities, state["pressures"])}
        for own in self._step.circuits:
            row |= {
                f"arterial_pressure:{cavities[member].name}": value
                for member, value in zip(own.circuit.members, state[own.key])
            }
            row |= own.columns(state)
        return row

    @cached_property
    def _other_volumes(self) -> dict[str, Callable[[Number], Number]]:
        coupled = [cavity.name for cavity in self._mechanics.circulation.cavities]
        return {
            name: self._step.traced_volume(own)
            for name, own in self._observables.volumes.items()
            if name not in coupled
        }

    def _volumes(self, state: State) -> Row:
        cavities = self._mechanics.circulation.cavities
        row = {f"volume:{cavity.name}": value for cavity, value in zip(cavities, state["volumes"])}
        return row | {
            f"volume:{name}": own(state["displacement"]) for name, own in self._other_volumes.items()
        }

    def _motion(self, state: State) -> Row:
        at_points = partial(self._step.at_points, u=state["displacement"])
        return {"probes": at_points(self._probes), "points": self._origins + at_points(self._points)}

    def _cell_means(self, expression: Expr) -> Callable[[State], Number]:
        means = CellMeans(self._mechanics.domain, expression, self._mechanics.model.degree + 1)
        form = DifferentiableForm(means.form)
        return lambda state: form([(self._u, state["displacement"])])[means.nodes]

    @cached_property
    def _mean_F(self) -> Callable[[State], Number]:
        return self._cell_means(deformation_gradient(self._u))

    @cached_property
    def _mean_J(self) -> Callable[[State], Number]:
        return self._cell_means(ufl.det(deformation_gradient(self._u)))

    @cached_property
    def _mean_u(self) -> Callable[[State], Number]:
        return self._cell_means(self._u)

    def _volume_ratios(self, state: State) -> Row:
        comm = self._mechanics.domain.comm
        J = self._mean_J(state)
        row = {}
        for name, own, pick in (("J_min", J.min(), np.argmin), ("J_max", J.max(), np.argmax)):
            row[name] = summed(comm, own * float(pick(comm.allgather(value_of(own))) == comm.rank))
        return row

    def _stretches(self, state: State) -> Row:
        gauges = self._simulation.gauges
        assert gauges
        F = self._mean_F(state)
        return _columns(
            circumferential_stretch=gauges.stretch(0, F),
            longitudinal_stretch=gauges.stretch(1, F),
            radial_stretch=gauges.thickening(F),
        )

    def _twist_and_shortening(self, state: State) -> Row:
        gauges = self._simulation.gauges
        assert gauges
        ends = self._step.at_points(gauges.ends, state["displacement"])
        return _columns(rotation=gauges.rotations(self._mean_u(state)), long_axis=gauges.long_axis(ends))

    def _integral(self, name: str, form: DifferentiableForm, state: State) -> Row:
        functions = {**self._mechanics.equations.scheme.history, "level": self._mechanics.level.coefficient}
        return {name: form([(function, state[key]) for key, function in functions.items()])}


def _columns(**quantities: Row) -> Row:
    return {
        f"{quantity}:{name}": value for quantity, own in quantities.items() for name, value in own.items()
    }
