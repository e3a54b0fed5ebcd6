"""The base class and value types of a case's sections."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, ValidationInfo

from firecardiac.errors import suggestion


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    def given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    def require_one_of(self, *keys: str) -> None:
        if len(self.given(*keys)) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}")


def beside_case(name: str, info: ValidationInfo) -> str:
    """An absolute path, taking a relative one from the case file's folder."""
    folder = (info.context or {}).get("folder", Path.cwd())
    if "\0" in name:
        raise ValueError("a file name cannot hold a null character")
    return str((folder / Path(name).expanduser()).resolve())


def _preset(name: str, info: ValidationInfo) -> str:
    return beside_case(name, info) if name.lower().endswith(".json") or "/" in name else name


def _tags(value: Any) -> Any:
    items = value if isinstance(value, list) else [value]
    if not items or not all(type(item) in (str, int) for item in items):
        raise ValueError('give a name, a number or a list of them, such as "endo", 3 or [3, 4]')
    return value


def _option(value: Any) -> Any:
    if not isinstance(value, str | int | float):
        raise ValueError("a PETSc option is text, a number, true or false")
    return value


def check_keys(values: dict[str, Any], known: list[str]) -> None:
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
Tags = Annotated[Any, PlainValidator(_tags)]
PetscOptions = dict[str, Annotated[Any, PlainValidator(_option)]]
