"""The one declaration of what a simulation holds. Rollback, checkpoints, probes and fields all walk it."""

import copy
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np

from firecardiac.core.distributed_arrays import DistributedArray
from firecardiac.errors import InputError

# What results hold besides the variables.
_RESERVED = "time fibre sheet helix_angle activation_time last_activation_time apd90 activations"
# Quantities with a column for each cavity or electrode, named QUANTITY:NAME.
_RESERVED_FOR_EACH = ("volume", "ecg")

# An array over this rank's part of a mesh, or plain data of the kinds that JSON holds.
Value: TypeAlias = Any
Snapshot: TypeAlias = dict[str, Value]
# Points, each as a cell of the MeshData, or -1 if this rank has not got it, and weights on its vertices.
Located: TypeAlias = Sequence[tuple[int, np.ndarray]]


class Place(Protocol):
    """Where a variable lives, and so how its values are spread over the ranks. Its methods are collective."""

    def stored(self, values: Value) -> Value:
        """The values in a form that does not depend on the ranks: a Slab, if they lie on a mesh."""

    def local(self, stored: Value) -> Value:
        """This rank's values, out of the whole of what `stored` gave on any number of ranks."""


@runtime_checkable
class MeshPlace(Place, Protocol):
    """A place on a mesh, whose variables can be probed and drawn."""

    @property
    def group(self) -> str:
        """The HDF5 group of its fields in a frame, which tells their mesh and whether they are in cells."""

    def field(self, values: np.ndarray) -> DistributedArray:
        """A value for each node or cell of that mesh."""

    def probe(self, points: Located) -> Callable[[np.ndarray], np.ndarray]:
        """A collective function from this rank's values to those at the points."""


class Shared:
    """The place of a value that is the same on every rank."""

    def stored(self, values: Value) -> Value:
        """The value itself."""
        return values

    def local(self, stored: Value) -> Value:
        """The value itself, read if it is an array in a file."""
        return stored[...] if hasattr(stored, "shape") else stored


SHARED = Shared()


@dataclass(frozen=True)
class Variable:
    """Something that a `part` of the simulation holds.

    With a `write` it is state: checkpoints keep it, and a repeated step rolls it back. Without one it is
    derived from the state. `read` gives values that later steps do not change.

    One that is `shown` on a mesh goes into frames and probes, a vector under the names of its `components`.
    One that is shown and shared is a column of the history, or a column for each key if it is a mapping.
    """

    part: str
    name: str
    unit: str
    place: Place
    read: Callable[[], Value]
    write: Callable[[Value], None] | None = None
    shown: bool = False
    # A tally of work or of events is kept in checkpoints, but is not rolled back: the work was done.
    tally: bool = False
    components: Sequence[str] = ()

    @property
    def key(self) -> str:
        """PART/NAME, under which it is stored."""
        return f"{self.part}/{self.name}"

    @property
    def is_a_field(self) -> bool:
        """Whether it is shown on a mesh."""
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
    """The state that an object holds in its attribute of that name. A property has to copy for itself."""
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
    """Raise InputError if two variables would have one name in the results."""
    names = _RESERVED.split()
    for variable in variables:
        if variable.shown:
            names += [variable.name, *variable.components]
    for name, count in Counter(names).items():
        quantity, of_each, _ = name.partition(":")
        if count > 1 or (of_each and quantity in _RESERVED_FOR_EACH):
            raise InputError(f"the results already have a quantity '{quantity}'. Rename the law's state.")


class BuiltFrom:
    """An object that is compiled from some of its attributes. So it raises if one is replaced."""

    _built_from: tuple[str, ...] = ()

    def __setattr__(self, name: str, value: object) -> None:
        if name in self._built_from and vars(self).get(name, value) is not value:
            raise InputError(
                f"{type(self).__name__}.{name} cannot be replaced once the simulation is built. "
                "Build another with "
                'the new constants, as in firecardiac.build(case, {"mechanics.active.Tref": 40}).'
            )
        super().__setattr__(name, value)


class Stateful(BuiltFrom, ABC):
    """A part of a simulation. It declares its `variables`, and gets the rest."""

    part: str

    @abstractmethod
    def variables(self) -> list[Variable]:
        """All that it holds from one step to the next, and all that it shows."""

    def restored(self) -> None:
        """Called once its variables have been written from outside, to bring up to date what follows them."""

    def snapshot(self) -> Snapshot:
        """A copy of this rank's state between steps, for `roll_back`."""
        return {name: variable.read() for name, variable in self._rolled_back()}

    def roll_back(self, state: Mapping[str, Value]) -> None:
        """Return to a `snapshot`."""
        for name, variable in self._rolled_back():
            assert variable.write
            variable.write(state[name])
        self.restored()

    def _rolled_back(self) -> list[tuple[str, Variable]]:
        """Each with its name in a snapshot. Variables that have one key always have one value."""
        return [
            (variable.key.removeprefix(f"{self.part}/"), variable)
            for variable in self.variables()
            if variable.write and not variable.tally
        ]
