"""The declaration of a law's constants, options and states.

A law's case keys, their validation and its page in the reference are all derived from these declarations.
"""

import copy
from abc import ABC
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from operator import ge, gt, le, lt
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np

from firecardiac.errors import InputError

# One number for the whole tissue, or one for each mesh cell. In a form, the law sees a UFL coefficient.
Values: TypeAlias = float | np.ndarray
# What a case may give for one key.
Setting: TypeAlias = float | bool | str | None
# The values of each state, by name, at every point where the law is evaluated.
States: TypeAlias = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Key:
    """One key of a law's table in a case file: a bounded number, a boolean, or one of some `choices`."""

    name: str
    default: Setting
    unit: str
    meaning: str
    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None
    choices: tuple[str, ...] = ()
    # Whether a [[region]] may give it a value of its own.
    regional: bool = True

    @property
    def is_numerical(self) -> bool:
        """Whether the key takes a number."""
        return not self.choices and not isinstance(self.default, bool | str)

    @property
    def admits_its_default(self) -> bool:
        """Whether the default is within the bounds, or among the choices."""
        if self.choices:
            return self.default in self.choices
        if not isinstance(self.default, int | float):
            return True
        bounds = ((gt, self.above), (ge, self.at_least), (lt, self.below), (le, self.at_most))
        return all(bound is None or holds(self.default, bound) for holds, bound in bounds)


def constant(
    default: float | None,
    unit: str,
    meaning: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    regional: bool = True,
) -> Any:
    """Declare a numerical parameter of a law, as a dataclass field that a case can set.

    Args:
        default: The default value. With None, a case may leave the parameter unset.
        unit: The unit, in terms of mm, ms and kPa, or "1" if the parameter is dimensionless.
        meaning: A short description, for the reference.
        above: An exclusive lower bound.
        at_least: An inclusive lower bound.
        below: An exclusive upper bound.
        at_most: An inclusive upper bound.
        regional: Whether a [[region]] may override the value.
    """
    key = Key("", default, unit, meaning, above, at_least, below, at_most, regional=regional)
    return field(default=default, metadata={"key": key})


def option(default: bool | str, meaning: str, choices: Sequence[str] = ()) -> Any:
    """Declare a boolean or string option of a law, as a dataclass field. It is the same in all regions.

    Args:
        default: The default value.
        meaning: A short description, for the reference.
        choices: The values that a string option may take.
    """
    key = Key("", default, "", meaning, choices=tuple(choices), regional=False)
    return field(default=default, metadata={"key": key})


@dataclass(frozen=True)
class State:
    """The declaration of a state variable, which a law carries from one time step to the next.

    The solver rolls it back after a failed step, checkpoints it and writes it to the results.

    Attributes:
        name: An identifier that is unique in the law.
        unit: The unit, or "1" if the state is dimensionless.
        meaning: A short description, for the reference.
        initial: The value at t = 0.
    """

    name: str
    unit: str
    meaning: str
    initial: float = 0.0


@dataclass(frozen=True)
class Law(ABC):
    """The base class of all laws: a frozen dataclass whose fields are declared by `constant` and `option`.

    Attributes:
        kind: The family of the law: "material", "viscous", "contraction", "cell" or "circulation".
        name: The name by which a case selects the law. By default it is the name of the class.
        states: The law's state variables.
    """

    kind: ClassVar[str]
    name: ClassVar[str]
    states: ClassVar[Sequence[State]] = ()

    @classmethod
    def case_name(cls) -> str:
        """Return the name by which a case selects the law. A subclass does not inherit its parent's name."""
        return vars(cls).get("name", cls.__name__)

    @classmethod
    def case_keys(cls) -> list[Key]:
        """Return the keys of the law's table in a case. A trailing underscore, as in `as_`, is dropped."""
        declared = [item for item in fields(cls) if "key" in item.metadata]
        return [replace(item.metadata["key"], name=item.name.removesuffix("_")) for item in declared]

    @classmethod
    def from_case(cls, values: Mapping[str, Any]) -> Self:
        """Build the law from a value for each of its `case_keys`.

        Override both methods if the keys differ from the fields.
        """
        declared = [item.name for item in fields(cls) if "key" in item.metadata]
        return cls(**{name: values[name.removesuffix("_")] for name in declared})

    @classmethod
    def check_definition(cls) -> None:
        """Raise InputError if the class itself is declared wrongly."""
        if not isinstance(cls.states, list | tuple) or not all(isinstance(s, State) for s in cls.states):
            raise InputError(f"{cls.__name__}.states should be a list of State(name, unit, meaning).")
        if "states" in {item.name for item in fields(cls)}:
            raise InputError(f"{cls.__name__}: write `states = [...]` with no annotation.")
        names = [state.name for state in cls.states]
        for name in names:
            if not name.isidentifier() or names.count(name) > 1:
                raise InputError(f"{cls.__name__}.states: rename '{name}' to a single word of its own.")
        for key in cls.case_keys():
            if key.name in ("model", "on", "prescribed"):
                raise InputError(f"{cls.__name__}: a case already has the key '{key.name}'. Rename it.")
            if not key.admits_its_default:
                raise InputError(
                    f"{cls.__name__}.{key.name}: its default is outside its own bounds or choices."
                )

    def check(self) -> None:  # noqa: B027
        """Raise ValueError, saying what to change, if the constants are inconsistent with each other."""


AnyLaw = TypeVar("AnyLaw", bound=Law)


def with_fields(law: AnyLaw, convert: Callable[[str, Any], object]) -> AnyLaw:
    """Return a copy of a law with each field set to convert(name, value), without running its constructor."""
    converted = copy.copy(law)
    for item in fields(law):
        object.__setattr__(converted, item.name, convert(item.name, getattr(law, item.name)))
    return converted


def named_constants(role: str, law: object) -> dict[str, Any]:
    """Return a law's numerical constants as ROLE.NAME. Anything other than a law has none."""
    values = {item.name: getattr(law, item.name) for item in fields(law)} if isinstance(law, Law) else {}
    is_other = bool | str | list | tuple | None
    return {f"{role}.{name}": value for name, value in values.items() if not isinstance(value, is_other)}


def check_names(law: Law, method: str, given: Mapping[str, object], expected: Sequence[str]) -> None:
    """Raise InputError unless the result of a law's method is a mapping with exactly the expected names."""
    if not isinstance(given, Mapping) or set(given) != set(expected):
        found = ", ".join(given) if isinstance(given, Mapping) else type(given).__name__
        raise InputError(
            f"{type(law).__name__}.{method} should return a dictionary with {', '.join(expected)}, "
            f"but returned {found or 'an empty one'}."
        )
