"""The circulation's part of a time step, written so that automatic differentiation can record it."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from firecardiac.adjoint.contraction import State
from firecardiac.core.autodiff import Number, pointwise, value_of
from firecardiac.models.circulation.cardiac_cycle import CavityState
from firecardiac.models.circulation.circuit import Circuit
from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.models.circulation.emulator import build_emulators
from firecardiac.models.circulation.law import Vessels
from firecardiac.models.circulation.lumped import Walls, lumped_steps, steady_beat
from firecardiac.models.declaration import with_fields

# The relative step for the Jacobian of a lumped beat. The beat is piecewise linear, so only rounding matters.
_STEP = 1e-6


class TracedCircuit:
    """The counterpart of Circuit, as a function of its state and its law's constants.

    Its state is one vector: the arterial pressure of each cavity, and then the law's states.
    """

    def __init__(self, circuit: Circuit, index: int) -> None:
        self.circuit = circuit
        self.key = f"circulation/{index}"
        self._prefix = f"circulation.{index}."
        self._names = [state.name for state in circuit.law.states]
        self._count = len(circuit.members)

    def state(self, cavities: Sequence[CavityState]) -> State:
        """Return the circuit's current state."""
        state: State = {self.key: np.array(self._packed(self.circuit.vessels(cavities)))}
        if settling := self.circuit.settling:
            rows = np.reshape(settling.rows, (-1, 1 + 2 * self._count))
            state |= {f"{self.key}/rows": rows, f"{self.key}/began": np.array(settling.began)}
        return state

    def columns(self, state: State) -> dict[str, Number]:
        """Return the circuit's states under their names in the history."""
        return {
            f"{name}:{self.circuit.name}": value
            for name, value in zip(self._names, state[self.key][self._count :])
        }

    def _packed(self, vessels: Vessels) -> list[Number]:
        return [*vessels.arterial, *(vessels.state[name] for name in self._names)]

    def _unpacked(self, values: Sequence[Number]) -> Vessels:
        return Vessels(values[: self._count], dict(zip(self._names, values[self._count :])))

    def _own(self, constants: Mapping[str, Number]) -> dict[str, Number]:
        return {
            name.removeprefix(self._prefix): value
            for name, value in constants.items()
            if name.startswith(self._prefix)
        }

    def _law(self, own: Mapping[str, Number]) -> Any:
        return with_fields(self.circuit.law, own.get)

    def at_start(self, volumes: np.ndarray, constants: Mapping[str, Number]) -> Number:
        """Return the state at t = 0, for the cavities' volumes in mm³."""
        own = self._own(constants)

        def start(values: list[Number]) -> list[Number]:
            return self._packed(
                self._law(dict(zip(own, values))).at_start_with(self.circuit.own(volumes.tolist()))
            )

        return pointwise(start, list(own.values()))

    def exchange(
        self, pressures: Number, before: Number, time: float, dt: float, constants: Mapping[str, Number]
    ) -> tuple[Number, Number, Number]:
        """Return the inflows, the outflows and the new state, for a step that ends at these pressures."""
        own = self._own(constants)
        count = self._count
        last = count + len(before)

        def step(values: list[Number]) -> list[Number]:
            law = self._law(dict(zip(own, values[last:])))
            exchange = law.step(values[:count], self._unpacked(values[count:last]), time, dt)
            return [*exchange.inflow, *exchange.outflow, *self._packed(exchange.vessels)]

        results = pointwise(step, [*pressures[self.circuit.members], *before, *own.values()])
        return results[:count], results[count : 2 * count], results[2 * count :]

    def settled(
        self, state: State, time: float, pressures: Number, volumes: Number, constants: Mapping[str, Number]
    ) -> State:
        """Return the changes that `settling_beats` makes to the state, after a step that ended at `time`."""
        settling = self.circuit.settling
        began = float(value_of(state.get(f"{self.key}/began", 0.0)))
        if not (settling and settling.is_recording(began)):
            return {}
        members = self.circuit.members
        row = np.concatenate([np.array([time]), pressures[members], volumes[members]])
        rows = np.concatenate([state[f"{self.key}/rows"], row[None]])
        if not settling.is_complete(began, time):
            return {f"{self.key}/rows": rows}
        loop = self._law(self._own(constants))
        times = np.append(began, value_of(rows)[:, 0])
        steady = _periodic_state(settling.loop, loop, self._unpacked(list(state[self.key])), times, rows)
        vessels = loop.around(steady, list(volumes[members]), time)
        return {
            self.key: np.stack(self._packed(vessels)),
            f"{self.key}/rows": rows[:0],
            f"{self.key}/began": np.array(time),
        }


def _walls(loop: ClosedLoop, rows: Number) -> Walls:
    return {name: emulator.walls() for name, emulator in build_emulators(loop, rows).items()}


def _periodic_state(
    plain: ClosedLoop, loop: ClosedLoop, guess: Vessels, times: np.ndarray, rows: Number
) -> Vessels:
    """Return the state that the emulated beat B returns to, by the implicit function theorem for B(y) = y.

    A beat conserves blood, so one of those equations is replaced by the total volume. `plain` is `loop` with
    untraced constants.
    """
    plain_guess = Vessels([], {name: float(value_of(value)) for name, value in guess.state.items()})
    plain_walls = _walls(plain, value_of(rows))
    found = steady_beat(plain, plain_guess, times, plain_walls).end
    compartments, beds = list(plain.volumes(found)), list(plain.flows_in(found))
    fixed_point = np.array([*plain.volumes(found).values(), *plain.flows_in(found).values()])

    def unpacked(law: ClosedLoop, values: list[Number], time: float) -> Vessels:
        return law.holding(
            dict(zip(compartments, values)), dict(zip(beds, values[len(compartments) :])), time
        )

    def residual(law: ClosedLoop, values: np.ndarray, walls: Walls, start: Vessels) -> Number:
        (_, end, _), *_ = deque(lumped_steps(law, unpacked(law, values.tolist(), times[0]), times, walls), 1)
        changes = np.stack([*law.volumes(end).values(), *law.flows_in(end).values()]) - values
        surplus = values[: len(compartments)].sum() - sum(law.volumes(start).values())
        return np.concatenate([np.stack([surplus]), changes[1:]])

    steps = np.diag(_STEP * np.maximum(np.abs(fixed_point), 1))
    differences = [
        residual(plain, fixed_point + step, plain_walls, plain_guess)
        - residual(plain, fixed_point - step, plain_walls, plain_guess)
        for step in steps
    ]
    inverse = np.linalg.inv(np.transpose(differences) / (2 * steps.diagonal()))
    corrected = fixed_point - inverse @ residual(loop, fixed_point, _walls(loop, rows), guess)
    return unpacked(loop, list(corrected), times[-1])
