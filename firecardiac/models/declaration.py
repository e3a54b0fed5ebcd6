"""How a law declares its constants, options and states. Case keys, checks and the reference follow."""

import copy
from abc import ABC
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from operator import ge, gt, le, lt
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np

from firecardiac.errors import InputError

# One number for the whole tissue, or one for each cell. In a form, a law sees a UFL coefficient in its place.
Values: TypeAlias = float | np.ndarray
# What a case may give for one key.
Setting: TypeAlias = float | bool | str | None
# From the name of each state to its value at every site.
States: TypeAlias = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Key:
    """One key of a law's table in a case: a number within bounds, a switch, or one of some `choices`."""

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
    """A field of a law that is a number. A case may set it within the bounds, and a region may override it.

    `unit` is made of mm, ms and kPa, or is "1". A default of None lets a case leave the number out.
    """
    key = Key("", default, unit, meaning, above, at_least, below, at_most, regional=regional)
    return field(default=default, metadata={"key": key})


def option(default: bool | str, meaning: str, choices: Sequence[str] = ()) -> Any:
    """A field of a law that is a switch, or one of some words. It is the same in the whole tissue."""
    key = Key("", default, "", meaning, choices=tuple(choices), regional=False)
    return field(default=default, metadata={"key": key})


@dataclass(frozen=True)
class State:
    """A variable that a law carries from step to step. It is rolled back, checkpointed and written out."""

    name: str
    unit: str
    meaning: str
    initial: float = 0.0


@dataclass(frozen=True)
class Law(ABC):
    """A frozen dataclass whose fields are made by `constant` and `option`.

    A case names it by its `name`, or by the name of its class if it has none.
    """

    kind: ClassVar[str]
    name: ClassVar[str]
    states: ClassVar[Sequence[State]] = ()

    @classmethod
    def case_name(cls) -> str:
        """What a case calls it. A subclass does not inherit its parent's name."""
        return vars(cls).get("name", cls.__name__)

    @classmethod
    def case_keys(cls) -> list[Key]:
        """The keys of its table. A field named like a Python keyword drops its last underscore: `as_`."""
        declared = [item for item in fields(cls) if "key" in item.metadata]
        return [replace(item.metadata["key"], name=item.name.removesuffix("_")) for item in declared]

    @classmethod
    def from_case(cls, values: Mapping[str, Any]) -> Self:
        """The law from a value for each of its `case_keys`. Override both where keys and fields differ."""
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
        """Raise ValueError, saying what to change, if the constants do not go together."""


AnyLaw = TypeVar("AnyLaw", bound=Law)


def with_fields(law: AnyLaw, convert: Callable[[str, Any], object]) -> AnyLaw:
    """A copy in which each field is convert(name, value). The law's constructor does not run again."""
    converted = copy.copy(law)
    for item in fields(law):
        object.__setattr__(converted, item.name, convert(item.name, getattr(law, item.name)))
    return converted


def check_names(law: Law, method: str, given: Mapping[str, object], expected: Sequence[str]) -> None:
    """Refuse what a law's method returned, unless it has a value for exactly the expected names."""
    if not isinstance(given, Mapping) or set(given) != set(expected):
        found = ", ".join(given) if isinstance(given, Mapping) else type(given).__name__
        raise InputError(
            f"{type(law).__name__}.{method} should return a dictionary with {', '.join(expected)}, "
            f"but returned {found or 'an empty one'}."
        )
