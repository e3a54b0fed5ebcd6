"""The base class and value types of a case's sections."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, ValidationInfo

from firecardiac.errors import suggestion

# Any value that TOML can hold.
Toml: TypeAlias = Any


class Section(BaseModel):
    """The base class of a TOML table. It is immutable, and refuses unknown keys, wrong types and NaN."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    def given(self, *keys: str) -> list[str]:
        """Return those of `keys` whose values are not None, in the same order."""
        return [key for key in keys if getattr(self, key) is not None]

    def require_one_of(self, *keys: str) -> None:
        """Raise ValueError unless exactly one of `keys` is given. It is meant for validators."""
        if len(self.given(*keys)) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}")


def beside_case(name: str, info: ValidationInfo) -> str:
    """Return a path as an absolute one. A relative path starts from the case file's folder."""
    context = info.context or {}
    folder = context.get("folder", Path.cwd())
    if "\0" in name:
        raise ValueError("a file name cannot hold a null character")
    return str((folder / Path(name).expanduser()).resolve())


def _preset(name: str, info: ValidationInfo) -> str:
    is_path = name.lower().endswith(".json") or "/" in name
    return beside_case(name, info) if is_path else name


def _tags(value: Toml) -> Toml:
    items = value if isinstance(value, list) else [value]
    if not items or not all(type(item) in (str, int) for item in items):
        raise ValueError('give a name, a number or a list of them, such as "endo", 3 or [3, 4]')
    return value


def _option(value: Toml) -> Toml:
    if not isinstance(value, str | int | float):
        raise ValueError("a PETSc option is text, a number, true or false")
    return value


def overlaid(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of the nested tables in `base`, with `changes` merged in recursively."""
    result = dict(base)
    for key, value in changes.items():
        both_are_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = overlaid(base[key], value) if both_are_tables else value
    return result


def check_keys(values: dict[str, Toml], known: list[str]) -> None:
    """Raise ValueError at the first key of `values` that is not `known`, and suggest a known one."""
    for key in values:
        if key not in known:
            raise ValueError(f"unknown key '{key}'. {suggestion(key, known)}")


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Point = Annotated[list[float], Field(min_length=2, max_length=3)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
FilePath = Annotated[str, AfterValidator(beside_case)]
PresetName = Annotated[str, AfterValidator(_preset)]
Tags = Annotated[Toml, PlainValidator(_tags)]
PetscOptions = dict[str, Annotated[Toml, PlainValidator(_option)]]
