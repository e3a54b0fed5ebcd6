"""The declaration of a simulation's variables, for rollback, checkpoints, probes and field output."""

import copy
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np

from firecardiac.core.distributed_arrays import DistributedArray
from firecardiac.errors import InputError

# The names that the results use for quantities other than variables.
_RESERVED = "time fibre sheet helix_angle activation_time last_activation_time apd90 activations"
# Quantities with a column for each cavity or electrode, named QUANTITY:NAME.
_RESERVED_FOR_EACH = ("volume", "ecg")

# An array over this rank's part of a mesh, or plain data of the kinds that JSON holds.
Value: TypeAlias = Any
Snapshot: TypeAlias = dict[str, Value]
# Located points. Each is a cell of the MeshData, or -1 if it is not on this rank, and barycentric weights.
Located: TypeAlias = Sequence[tuple[int, np.ndarray]]


class Place(Protocol):
    """The location of a variable's values, and so their distribution over ranks. Methods are collective."""

    def stored(self, values: Value) -> Value:
        """Convert local values to a partition-independent form: a DistributedArray if they are on a mesh."""

    def local(self, stored: Value) -> Value:
        """Return this rank's values from a whole stored value, which any number of ranks may have written."""


@runtime_checkable
class MeshPlace(Place, Protocol):
    """A location on a mesh, such as its nodes or cells, whose variables can be probed and output."""

    @property
    def group(self) -> str:
        """The HDF5 group of the fields in an output frame, which identifies their mesh and nodes or cells."""

    def field(self, values: np.ndarray) -> DistributedArray:
        """Convert local values to an output field, with a value for each node or cell of the mesh."""

    def probe(self, points: Located) -> Callable[[np.ndarray], np.ndarray]:
        """Return a collective function that evaluates a variable at `points`, given this rank's values."""


class Shared:
    """The location of a value that is replicated on every rank."""

    def stored(self, values: Value) -> Value:
        """Return the value unchanged."""
        return values

    def local(self, stored: Value) -> Value:
        """Return the stored value, reading it first if it is an array in a file."""
        return stored[...] if hasattr(stored, "shape") else stored


SHARED = Shared()


@dataclass(frozen=True)
class Variable:
    """A state variable or an output quantity of one component of the simulation.

    Attributes:
        part: The name of the component, such as "mechanics".
        name: The name of the variable.
        unit: The unit of its values.
        place: The location of its values: on a mesh, or SHARED by all ranks.
        read: Returns this rank's values, which later steps must not modify.
        write: Sets the values. A variable with `write` is state: it is saved in checkpoints, and rolled back
            when a step is repeated. One without is derived from the state.
        shown: Whether it is output. A variable on a mesh goes into frames and probes. A shared variable is a
            column of the history, or a column for each key if it is a mapping.
        tally: Whether it is a counter of work or events, which is saved in checkpoints but not rolled back.
        components: The output names of a vector's components.
        optional: Whether a checkpoint may lack it, in which case it keeps its initial value.
    """

    part: str
    name: str
    unit: str
    place: Place
    read: Callable[[], Value]
    write: Callable[[Value], None] | None = None
    shown: bool = False
    tally: bool = False
    components: Sequence[str] = ()
    optional: bool = False

    @property
    def key(self) -> str:
        """The key under which the variable is stored, as PART/NAME."""
        return f"{self.part}/{self.name}"

    @property
    def is_a_field(self) -> bool:
        """Whether the variable is output as a field on a mesh."""
        return self.shown and isinstance(self.place, MeshPlace)


def attribute(
    part: str,
    owner: object,
    name: str,
    unit: str,
    place: Place = SHARED,
    *,
    shown: bool = False,
    tally: bool = False,
) -> Variable:
    """Return a state variable that reads and writes the attribute `name` of `owner`.

    A plain attribute is copied when it is read or written. A property must make its own copies. The other
    arguments are as for `Variable`.
    """
    is_property = isinstance(getattr(type(owner), name, None), property)

    def read() -> Value:
        value = getattr(owner, name)
        return value if is_property else copy.deepcopy(value)

    def write(value: Value) -> None:
        if is_property:
            setattr(owner, name, value)
            return
        current = getattr(owner, name)
        # In place, since solvers hold on to their arrays, and a Counter has to stay one.
        if isinstance(current, np.ndarray):
            current[...] = value
        elif isinstance(current, dict):
            current.clear()
            current.update(value)
        else:
            setattr(owner, name, copy.deepcopy(value))

    return Variable(part, name, unit, place, read, write, shown, tally)


def check_distinct(variables: Sequence[Variable]) -> None:
    """Raise InputError if two quantities would have the same name in the results."""
    names = _RESERVED.split()
    for variable in variables:
        if variable.shown:
            names += [variable.name, *variable.components]
    for name, count in Counter(names).items():
        quantity, of_each, _ = name.partition(":")
        if count > 1 or (of_each and quantity in _RESERVED_FOR_EACH):
            raise InputError(
                f"the results already have a quantity '{quantity}'. Rename your own state or output."
            )


class BuiltFrom:
    """A base class that raises InputError if an attribute listed in `_built_from` is replaced.

    Forms and kernels are compiled from those attributes, so a new value would be silently ignored.
    """

    _built_from: tuple[str, ...] = ()

    def __setattr__(self, name: str, value: object) -> None:
        if name in self._built_from and vars(self).get(name, value) is not value:
            raise InputError(
                f"{type(self).__name__}.{name} cannot be replaced once the simulation is built. "
                'Build another, or set a constant as in simulation.parameters["mechanics.active.Tref"] = 40.'
            )
        super().__setattr__(name, value)


class Stateful(BuiltFrom, ABC):
    """A component of a simulation that declares its `variables`, and inherits snapshots and rollback."""

    part: str

    @abstractmethod
    def variables(self) -> list[Variable]:
        """Return the component's state variables and output variables."""

    def restored(self) -> None:
        """Update derived data after the variables were set from a snapshot or a checkpoint."""

    def snapshot(self) -> Snapshot:
        """Return a copy of this rank's state between steps, for `roll_back`."""
        return {name: variable.read() for name, variable in self._rolled_back()}

    def roll_back(self, state: Mapping[str, Value]) -> None:
        """Restore the state from a `snapshot`."""
        for name, variable in self._rolled_back():
            assert variable.write
            variable.write(state[name])
        self.restored()

    def _rolled_back(self) -> list[tuple[str, Variable]]:
        """Return the variables to roll back, by snapshot name. Variables that share a key share a value."""
        return [
            (variable.key.removeprefix(f"{self.part}/"), variable)
            for variable in self.variables()
            if variable.write and not variable.tally
        ]
