"""One time step of a simulation as a function of its previous state and its parameters.

The step is replayed about the solutions that the forward run stored, so nothing nonlinear is solved. A
solution z of the equations r(z) = 0 enters as z − (∂r/∂z)⁻¹ r, whose derivative is that of the implicit
function.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import firedrake as fd
import numpy as np

from firecardiac.adjoint.circulation import TracedCircuit
from firecardiac.adjoint.contraction import Aim, State, TracedDiffusingTension, TracedPointwiseContraction
from firecardiac.adjoint.forms import (
    Bindings,
    DifferentiableForm,
    DisplacementAtPoints,
    assign,
    in_node_order,
)
from firecardiac.adjoint.linear_solver import Linearisation
from firecardiac.case.build.parameters import form_coefficients
from firecardiac.core.autodiff import Number, Traced, adjoints, operation, value_of
from firecardiac.firedrake_internals import owned_cell_nodes
from firecardiac.mechanics.contraction import PointwiseContraction
from firecardiac.mechanics.diagnostics.measures import CavityVolume
from firecardiac.mechanics.step_size import Substep
from firecardiac.mechanics.tension_diffusion import DiffusingTension
from firecardiac.simulation import Simulation, time_average

# The parameters that are traced, by the names of `model_parameters`.
Constants: TypeAlias = Mapping[str, Number]
# From a linearisation, the tissue's residual, the volume balances and (x, P), to the traced solution.
Solve: TypeAlias = Callable[[Linearisation, Number, Number, np.ndarray], Number]


@dataclass(frozen=True)
class StepRecord:
    """What the forward run stores of one time step.

    Attributes:
        before: The state at its start.
        times: The time at its start and at the end of each of its base steps, in ms.
        drive: Its mean calcium signal.
        outcomes: The contraction law's results.
        substeps: The mechanical solutions.
    """

    before: State
    times: Sequence[float]
    drive: np.ndarray
    outcomes: Sequence[np.ndarray]
    substeps: Sequence[Substep]


class TracedVolume:
    """The counterpart of CavityVolume, as a function of the displacement."""

    def __init__(self, volume: CavityVolume, u: fd.Function, at_points: DisplacementAtPoints) -> None:
        self._volume = volume
        self._u = u
        self._at_points = at_points
        self._form = DifferentiableForm(fd.replace(volume.form, {volume.u: u}))

    def __call__(self, u: Number) -> Number:
        volume = self._volume
        return volume.enclosed(
            self._at_points(volume.rim, u), lambda c: self._form([(self._u, u), (volume.centre, c)])
        )


class TracedStep:
    """The counterpart of a Simulation's time step. It overwrites the values in the simulation's forms.

    Attributes:
        coefficients: The coefficient of each parameter that is in a form, by name. They include the two that
            follow from the material, "rest.pressure" and "rest.stiffness".
    """

    def __init__(self, simulation: Simulation) -> None:
        assert simulation.mechanics
        self._simulation = simulation
        self._mechanics = mechanics = simulation.mechanics
        equations = mechanics.equations
        self.at_points = DisplacementAtPoints(equations)
        self._u = fd.Function(equations.spaces["displacement"])
        self._volumes = list(map(self.traced_volume, mechanics.circulation.volumes))
        self.circuits = [
            TracedCircuit(circuit, index) for index, circuit in enumerate(mechanics.circulation.circuits)
        ]
        self._residual = DifferentiableForm(*mechanics.system.residual_forms())
        rest = {"rest.pressure": equations.rest.pressure, "rest.stiffness": equations.rest.stiffness}
        self.coefficients = form_coefficients(simulation) | rest
        self._contraction: TracedPointwiseContraction | TracedDiffusingTension | None = None
        if isinstance(simulation.contraction, PointwiseContraction):
            self._contraction = TracedPointwiseContraction(simulation.contraction)
        elif isinstance(simulation.contraction, DiffusingTension):
            self._contraction = TracedDiffusingTension(simulation.contraction)

    def traced_volume(self, volume: CavityVolume) -> TracedVolume:
        """Return a cavity's volume as a function of the displacement."""
        return TracedVolume(volume, self._u, self.at_points)

    def state(self) -> State:
        """Return a copy of the simulation's current state."""
        mechanics = self._mechanics
        cavities = mechanics.circulation.states
        state: State = {
            name: own.dat.data_ro.copy() for name, own in mechanics.equations.scheme.history.items()
        }
        state["level"] = mechanics.level.coefficient.dat.data_ro.copy()
        state["volumes"] = np.array([cavity.volume for cavity in cavities])
        state["pressures"] = np.array([cavity.pressure for cavity in cavities])
        for circuit in self.circuits:
            state |= circuit.state(cavities)
        return state | (self._contraction.state() if self._contraction else {})

    def record(self, before: State, start: float) -> StepRecord:
        """Return the record of the step that has just been taken, from `before` at the time `start`."""
        times, drive = self._simulation.last_drive
        outcomes = self._contraction.record() if self._contraction else []
        return StepRecord(before, [start, *times], drive, outcomes, self._mechanics.substeps)

    def initial(self, state: State, constants: Constants) -> State:
        """Return the state at t = 0 as a function of the parameters, given its values."""
        return state | {
            circuit.key: circuit.at_start(state["volumes"], constants) for circuit in self.circuits
        }

    def _bound(self, constants: Constants) -> Bindings:
        return [
            (self.coefficients[name], value) for name, value in constants.items() if name in self.coefficients
        ]

    def __call__(
        self, before: State, record: StepRecord, constants: Constants, solve: Solve, evaluates: bool = False
    ) -> tuple[State, list[Number]]:
        """Return the state after a step, and each substep's `cavities`.

        Unless it `evaluates` everything, stored results and zero residuals are taken on trust.
        """
        equations = self._mechanics.equations
        aim = self._aim(before, record, constants, evaluates)
        fixed = [
            (cap.centre, cap.centre_with(self.at_points(cap.rim, before["displacement"])))
            for _, cap in equations.lids
        ]
        if stiffening := equations.stiffening:
            nodes = owned_cell_nodes(stiffening.modulus.function_space())
            modulus = np.zeros(len(nodes)) if aim.modulus is None else in_node_order(aim.modulus, nodes)
            reference = value_of(before["displacement"]) if aim.modulus is None else before["displacement"]
            fixed += [(stiffening.modulus, modulus), (stiffening.reference.coefficient, reference)]
        start, end = record.times[0], record.times[-1]
        ramps = [
            (load.coefficient, load.at(start) if start else 0.0, load.at(end))
            for load in equations.loads.values()
        ]
        ramps.append((self._mechanics.level.coefficient, before["level"], aim.level))

        state = dict(before)
        rows = []
        for substep in record.substeps:
            ramped = [(own, first + substep.fraction * (last - first)) for own, first, last in ramps]
            rows.append(self._substep(state, substep, [*fixed, *ramped], constants, solve, evaluates))
        return state | aim.finish(state["displacement"]), rows

    def _aim(self, before: State, record: StepRecord, constants: Constants, evaluates: bool) -> Aim:
        simulation = self._simulation
        times = (record.times[0], record.times[-1])
        drive = record.drive
        if simulation.calcium and ("activation_time" in constants or "calcium" in constants):
            calcium = replace(
                simulation.calcium,
                activation_times=constants.get("activation_time", simulation.calcium.activation_times),
                values=constants.get("calcium", simulation.calcium.values),
            )
            drive = time_average(
                record.times, [simulation.drive_from(calcium, time) for time in record.times]
            )
        if isinstance(self._contraction, TracedPointwiseContraction):
            return self._contraction.aim(
                before, drive, times, constants, None if evaluates else record.outcomes
            )
        if self._contraction:
            return self._contraction.aim(
                before, drive, times, self._bound(constants), bool(record.outcomes[0])
            )
        load = simulation.prescribed_load
        level = np.zeros(before["level"].shape) + (load.at(times[1]) if load else 0.0)
        return Aim(level, None, lambda u: {"level": level})

    def _substep(
        self,
        state: State,
        substep: Substep,
        inputs: Bindings,
        constants: Constants,
        solve: Solve,
        evaluates: bool,
    ) -> Number:
        """Advance `state` in place, and return the substep's `cavities`."""
        mechanics = self._mechanics
        system = mechanics.system
        scheme = mechanics.equations.scheme
        pressures = substep.cavities[:, 0]
        inputs = [
            *inputs,
            *((function, state[name]) for name, function in scheme.history.items()),
            *(
                (function, substep.solution[system.slices[name]])
                for name, function in system.functions.items()
            ),
            *zip(map(mechanics.equations.cavity_pressure, mechanics.circulation.cavities), pressures),
            (scheme.dt, substep.dt),
        ]
        residual = self._residual(
            inputs, self._bound(constants), None if evaluates else np.zeros(system.size)
        )

        volumes, gradients = self._volumes_and_gradients(substep.solution, evaluates)
        flows = self._flows(pressures, state, substep, constants)[0]
        balances = volumes - state["volumes"] - substep.dt * (flows[0] - flows[1])
        block = self._pressure_block(pressures, state, substep)
        at = Linearisation(
            substep.start + substep.dt,
            substep.dt,
            substep.solution,
            partial(assign, inputs),
            gradients,
            block,
        )
        solution = solve(at, residual, balances, np.append(substep.solution, pressures))

        unknowns = solution[: system.size]
        u = unknowns[system.slices["displacement"]].reshape(state["displacement"].shape)
        state |= scheme.advanced({name: state[name] for name in scheme.history}, u, substep.dt)
        state["pressures"] = solution[system.size :]
        total = mechanics.domain.comm.allreduce
        state["volumes"] = operation(volumes, (unknowns, lambda adjoint: total(adjoint) @ gradients))
        flows, vessels = self._flows(state["pressures"], state, substep, constants)
        state |= vessels
        for circuit in self.circuits:
            state |= circuit.settled(state, at.time, state["pressures"], state["volumes"], constants)
        return np.stack([state["pressures"], state["volumes"], *flows], axis=1)

    def _volumes_and_gradients(
        self, solution: np.ndarray, values_only: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cavity volumes, and their derivatives with respect to the free unknowns."""
        system = self._mechanics.system
        place = system.slices["displacement"]
        u = Traced(solution[place].reshape(self._u.dat.data_ro.shape))
        volumes = [volume(u) for volume in self._volumes]
        gradients = np.zeros((len(volumes), system.size))
        for volume, gradient in zip(() if values_only else volumes, gradients):
            gradient[place] = np.ravel(adjoints([(volume, 1 / system.comm.size)], [u])[0])
            system.project(gradient)
        return np.array([value_of(volume) for volume in volumes]), gradients

    def _flows(
        self, pressures: Number, state: State, substep: Substep, constants: Constants
    ) -> tuple[Number, State]:
        """Return the inflows and outflows, of shape (2, cavities), and the circuits' new states."""
        flows = np.zeros((2, len(pressures)))
        vessels = {}
        for own in self.circuits:
            *through, vessels[own.key] = own.exchange(
                pressures, state[own.key], substep.start, substep.dt, constants
            )
            flows = flows + np.stack(through) @ np.eye(len(pressures))[own.circuit.members]
        return flows, vessels

    def _pressure_block(self, pressures: np.ndarray, state: State, substep: Substep) -> np.ndarray:
        """Return the derivative of the volume balances with respect to the cavity pressures."""
        traced = Traced(pressures)
        plain = {own.key: value_of(state[own.key]) for own in self.circuits}
        inflow, outflow = self._flows(traced, plain, substep, {})[0]
        rows = [adjoints([(net, substep.dt)], [traced])[0] for net in outflow - inflow]
        return np.reshape(rows, (len(pressures), len(pressures)))
