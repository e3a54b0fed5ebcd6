"""3D-0D coupling of the cavities to circulation models, as a bordered Newton system.

Each cavity adds its pressure as an unknown, and its volume balance as an equation:

    ΔV = Δt (inflow − outflow)

The pressures are eliminated from each Newton step by a Schur complement, using the tissue's response to a
unit change of each pressure. The mechanical Jacobian is unchanged, so every preconditioner still applies.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from firecardiac.core.state import SHARED, Value, Variable, attribute
from firecardiac.errors import InputError
from firecardiac.mechanics.boundary_conditions import Cavity
from firecardiac.mechanics.diagnostics.measures import CavityVolume
from firecardiac.mechanics.system import MechanicsSystem
from firecardiac.models.circulation.cardiac_cycle import CavityState
from firecardiac.models.circulation.circuit import Circuit
from firecardiac.models.circulation.law import CirculationLaw

# The tolerance on the volume balance of a time step, relative to the cavity's volume.
VOLUME_TOLERANCE = 1e-7
# The pressure increment for the finite difference that gives the wall's compliance, in kPa.
_PROBE_PRESSURE = 1e-4
# The Gauss-Seidel iteration on the pressures stops when they change by less than this, in kPa.
_NEGLIGIBLE_PRESSURE = 1e-12
_MAX_SWEEPS = 50
# The history's columns for each cavity, with the attribute of CavityState that each shows, and its unit.
_COLUMNS = {
    "pressure": ("pressure", "kPa"),
    "arterial_pressure": ("arterial", "kPa"),
    "phase": ("phase", "1"),
}


def _circuits(cavities: Sequence[Cavity], states: Sequence[CavityState]) -> list[Circuit]:
    """Return a circuit for each cavity. Cavities that share a model of several chambers share a circuit."""
    groups: dict[object, list[int]] = {}
    for index, cavity in enumerate(cavities):
        group = ("joined", id(cavity.law)) if len(cavity.law.chambers) > 1 else index
        groups.setdefault(group, []).append(index)
    circuits = []
    for members in groups.values():
        law = cavities[members[0]].law
        if len(members) != max(len(law.chambers), 1):
            raise InputError(f"{type(law).__name__} needs one Cavity for each of {', '.join(law.chambers)}.")
        name = "+".join(cavities[member].name for member in members)
        circuits.append(Circuit(name, law, members, [states[member].volume for member in members]))
    return circuits


class CavityCoupling:
    """The cavity pressures and their volume balances, as the `Border` of the mechanical Newton system.

    Attributes:
        cavities: The Cavity boundary conditions.
        states: The state of each cavity at the end of the last time step.
        circuits: The circulation models with their states, each coupled to one or more cavities.
        time: The time at the start of the current step, in ms.
    """

    def __init__(self, system: MechanicsSystem, cavities: list[Cavity]) -> None:
        equations = system.equations
        displacement = system.functions["displacement"]
        self.cavities = cavities
        self.time = 0.0
        self._system = system
        self.volumes = [CavityVolume(equations.domain, displacement, cavity.on) for cavity in cavities]
        self._pressures = [equations.cavity_pressure(cavity) for cavity in cavities]
        self.states = [CavityState(volume(), arterial=0.0) for volume in self.volumes]
        self.circuits = _circuits(cavities, self.states)
        for circuit in self.circuits:
            for member, arterial in zip(circuit.members, circuit.initial_arterial):
                self.states[member].arterial = arterial
        # The change in the Newton step for a unit change of each pressure.
        self._responses = np.empty(0)
        # The compliance matrix ∂volume/∂pressure, in mm³/kPa.
        self._compliance = np.empty(0)

    @property
    def values(self) -> np.ndarray:
        """The cavity pressures that the weak form currently uses, in kPa, of shape (cavities,)."""
        return np.array([pressure.dat.data_ro.item() for pressure in self._pressures])

    @values.setter
    def values(self, pressures: np.ndarray) -> None:
        for constant, pressure in zip(self._pressures, pressures):
            constant.dat.data[...] = pressure

    @property
    def saved(self) -> list[dict[str, Value]]:
        """A copy of `states` as dictionaries, for checkpoints and snapshots."""
        return [asdict(state) for state in self.states]

    @saved.setter
    def saved(self, states: Sequence[Mapping[str, Value]]) -> None:
        self.states = [CavityState(**copy.deepcopy(state)) for state in states]
        self.values = np.array([state.pressure for state in self.states])

    def use(self, laws: Sequence[CirculationLaw], time: float) -> None:
        """Give each circuit a law with other constants, at a time in ms."""
        for circuit, law in zip(self.circuits, laws, strict=True):
            circuit.use(law, self.states, time)

    def variables(self) -> list[Variable]:
        """Return the variables of the cavities' states, their history columns and the circulation models."""
        variables = [attribute("circulation", self, "saved", "kPa, mm³")]
        for index, cavity in enumerate(self.cavities):
            for column, (name, unit) in _COLUMNS.items():
                read = partial(self._state_of, index, name)
                variables.append(
                    Variable("circulation", f"{column}:{cavity.name}", unit, SHARED, read, shown=True)
                )
        for circuit in self.circuits:
            variables += circuit.variables()
        return variables

    def _state_of(self, index: int, name: str) -> float:
        return getattr(self.states[index], name)

    @property
    def _dt(self) -> float:
        return self._system.equations.scheme.dt.dat.data_ro.item()

    def _volumes_at(self, state: np.ndarray) -> np.ndarray:
        self._system.write(state)
        return np.array([volume() for volume in self.volumes])

    def _volume_changes_at(self, state: np.ndarray) -> np.ndarray:
        """Return the change in each cavity's volume since the start of the time step, in mm³."""
        return self._volumes_at(state) - [cavity.volume for cavity in self.states]

    def _surface_residual(self, pressures: np.ndarray) -> np.ndarray:
        self.values = pressures
        return self._system.surface_residual()

    def unit_loads(self, state: np.ndarray) -> np.ndarray:
        """Return the residual's derivative in each pressure, of shape (cavities, unknowns)."""
        pressures = self.values
        self._system.write(state)
        # The boundary terms are linear in the pressures, so these differences are their derivatives.
        raised = [self._surface_residual(pressures + unit) for unit in np.eye(len(pressures))]
        # Last, so that the pressures are left as they were.
        return np.reshape(raised, (len(pressures), self._system.size)) - self._surface_residual(pressures)

    def linearise(self, state: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        """Compute the derivatives of the state and of the cavity volumes with respect to each pressure.

        `solve` applies the inverse of the mechanical Jacobian.
        """
        self._responses = np.array([solve(load) for load in self.unit_loads(state)])
        probed = [self._volumes_at(state - _PROBE_PRESSURE * response) for response in self._responses]
        self._compliance = (probed - self._volumes_at(state)).T / _PROBE_PRESSURE

    def correct(self, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Update the pressures so that the volumes balance after a Newton step.

        Returns:
            The correction to add to `step` for the change in the pressures.
        """
        old = self.values
        new = old.copy()
        volume_changes = self._volume_changes_at(state - step)
        # Gauss-Seidel: each cavity in turn is balanced against the others' latest pressures.
        for _ in range(1 if len(new) == 1 else _MAX_SWEEPS):
            last = new.copy()
            for circuit in self.circuits:
                vessels = circuit.vessels(self.states)
                for index, member in enumerate(circuit.members):
                    own = max(self._compliance[member, member], 1e-12)
                    surplus = (
                        volume_changes[member] + self._compliance[member] @ (new - old) - own * new[member]
                    )
                    pressures = circuit.own(new.tolist())
                    new[member] = circuit.law.balance(
                        index, pressures, surplus, own, vessels, self.time, self._dt
                    )
            if np.abs(new - last).max() < _NEGLIGIBLE_PRESSURE:
                break
        self.values = new
        return (new - old) @ self._responses

    def is_balanced(self, state: np.ndarray) -> bool:
        """Return whether every cavity satisfies ΔV = dt (inflow − outflow), to VOLUME_TOLERANCE."""
        residuals = self._volume_changes_at(state)
        volumes = residuals + [cavity.volume for cavity in self.states]
        for circuit in self.circuits:
            exchange = circuit.exchange(self.values.tolist(), self.states, self.time, self._dt)
            residuals[circuit.members] -= self._dt * np.subtract(exchange.inflow, exchange.outflow)
        return bool(np.all(np.abs(residuals) < VOLUME_TOLERANCE * np.abs(volumes)))

    def accept(self, dt: float) -> np.ndarray:
        """Advance the circulation models over a converged step of `dt` ms, at the current p and V.

        Returns:
            A row for each cavity: its pressure (kPa), volume (mm³), and mean inflow and outflow (mm³/ms).
        """
        volumes = [volume() for volume in self.volumes]
        flows = np.zeros((2, len(volumes)))
        for circuit in self.circuits:
            exchange = circuit.accept(self.values.tolist(), volumes, self.states, self.time, dt)
            flows[:, circuit.members] = exchange.inflow, exchange.outflow
        return np.column_stack([self.values, volumes, *flows])
