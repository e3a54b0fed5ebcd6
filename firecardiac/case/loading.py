"""Read a case, apply overrides, and turn validation failures into plain messages."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from firecardiac.case.schema.case import Case
from firecardiac.case.schema.section import Toml
from firecardiac.core.text import check_nesting, read_text
from firecardiac.errors import InputError, located, suggestion

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

CaseLike = Case | Mapping[str, Toml] | str | Path
Overrides = Mapping[str, Toml] | Iterable[str]
Model = TypeVar("Model", bound=BaseModel)


def load_case(source: CaseLike, overrides: Overrides = ()) -> Case:
    """Load and validate a case.

    Args:
        source: The path of a TOML file, a dictionary with the same structure, or another case. Relative paths
            in it start from the case file's folder, or else from the working directory.
        overrides: A mapping from dotted keys to values, or strings KEY=VALUE as on the command line. The
            value None removes a key.

    Returns:
        The validated case. `source` is left unchanged.

    Raises:
        InputError: If the file cannot be read or the case is invalid. It lists up to ten problems.
    """
    path: Path | None = None
    if isinstance(source, Case):
        path = source.source
        values = source.to_dict()
    elif isinstance(source, Mapping):
        values = plain(source)
    else:
        path = Path(source)
        values = read_toml(path)
    pairs = overrides.items() if isinstance(overrides, Mapping) else map(parse_override, overrides)
    for key, value in pairs:
        _assign(values, key, plain(value))
    folder = path.resolve().parent if path else Path.cwd()
    with located(path):
        case = validated(Case, values, folder)
    case._source = path
    return case


def read_toml(path: Path) -> dict[str, Toml]:
    """Return a TOML file's values. Bad syntax raises an InputError with the line and a suggested fix."""
    text = read_text(path)
    with located(path):
        try:
            values = tomllib.loads(text)
        except RecursionError:
            raise InputError("nested too deeply to read.") from None
        except ValueError as error:
            raise InputError(_explain_syntax(str(error), text)) from None
        check_nesting(values)
    return values


def _explain_syntax(message: str, text: str) -> str:
    lines = text.split("\n")
    found = re.search(r"at line (\d+)", message)
    # An error with no line number is at the end of the document.
    number = int(found[1]) if found else len(lines)
    line = lines[number - 1].strip()
    if re.search("overwrite|twice|Duplicate", message):
        hint = "This is a duplicate key or section: keep one."
    elif re.search("[“”‘’]", line):
        hint = "Use straight quotes."
    elif re.search("[\u00a0\u200b\u2212\u2013]", line):
        hint = "The line holds a special space or dash: retype it."
    elif re.search(r"=\s*-?\d+,\d", line):
        hint = "Use a decimal point, not a comma."
    elif "\\" in line:
        hint = "Write paths with forward slashes."
    else:
        hint = "Text goes in quotes, and lists in square brackets."
    return f"not valid TOML: {message}: `{line[:120]}`. {hint}"


def parse_value(text: str) -> Toml:
    """Parse a TOML value. Anything else is returned as text, since shells strip quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def parse_override(text: str) -> tuple[str, Toml]:
    """Split KEY=VALUE into its key and its parsed value. With nothing after the =, the value is None."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, such as mesh.spacing=0.7")
    if not value.strip():
        return key.strip(), None
    return key.strip(), parse_value(value)


def plain(value: object) -> Toml:
    """Return a copy in TOML's types, so that overrides do not change the caller's own values."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, Path) else copy.copy(value)


def dotted(key: str) -> str:
    """Return a key such as stimulus[0].start as stimulus.0.start."""
    return re.sub(r"\[(\d+)\]", r".\1", key)


def _parts(key: str) -> list[str]:
    # A dot between quotes is part of a name.
    return [part.strip('"') for part in re.split(r'\.(?=(?:[^"]*"[^"]*")*[^"]*$)', dotted(key))]


def value_at(source: Case | Mapping[str, Toml], key: str) -> Toml:
    """Return the value at a dotted key of a case, or of any nested tables and lists.

    Raises:
        InputError: If there is no such key.
    """
    value: Toml = source.to_dict() if isinstance(source, Case) else source
    for part in _parts(key):
        if isinstance(value, list | tuple | np.ndarray):
            value = {str(index): item for index, item in enumerate(value)}
        if not isinstance(value, Mapping):
            raise InputError(f"{key}: has no part '{part}', since what comes before it is a single value.")
        if part not in value:
            raise InputError(f"{key}: there is no '{part}'. {suggestion(part, value)}")
        value = value[part]
    return value


def _assign(values: Toml, key: str, value: Toml) -> None:
    """Set a key such as stimulus[0].start or stimulus.0.start, making tables on the way. None removes it."""
    parts = _parts(key)
    for depth, part in enumerate(parts):
        slot: Toml = part
        if isinstance(values, list):
            if not part.isdecimal() or int(part) >= len(values):
                raise InputError(f"{key}: '{part}' must be a position from 0 to {len(values) - 1}.")
            slot = int(part)
        elif not isinstance(values, dict):
            raise InputError(f"{key}: {'.'.join(parts[:depth])} is a value, and has no keys inside it.")
        elif value is None and part not in values:
            return
        if depth < len(parts) - 1:
            values = values[slot] if isinstance(values, list) else values.setdefault(slot, {})
        elif value is None:
            del values[slot]
        else:
            values[slot] = value


def validated(model: type[Model], values: Toml, folder: Path) -> Model:
    """Validate `values` as a `model`, with relative paths starting from `folder`.

    Raises:
        InputError: If they are invalid. It lists up to ten problems.
    """
    try:
        return model.model_validate(values, context={"folder": folder})
    except ValidationError as error:
        # Unknown keys come first, since a misspelt key is often why another is missing.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError("\n  ".join(_describe(model, problem) for problem in problems[:10])) from None


def _describe(model: type[BaseModel], problem: "ErrorDetails") -> str:
    """Format one of pydantic's errors as a line that begins with the dotted key."""
    path = problem["loc"]
    key = ".".join(map(str, path))
    kind = problem["type"]
    if kind == "extra_forbidden":
        known = _keys_at(model, path[:-1])
        text = f"unknown key. {suggestion(str(path[-1]), known)}"
    elif kind == "missing":
        text = "is required; add it."
    elif kind == "value_error":
        text = str(problem["ctx"]["error"])
    elif kind in ("model_type", "dict_type"):
        text = f"should be a table such as [{key}], not {problem['input']!r:.80}."
    else:
        text = f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.80}."
    return f"{key}: {text}" if key else text


def _keys_at(model: type[BaseModel], path: tuple[str | int, ...]) -> list[str]:
    """Return the keys of the section that a path leads to."""
    for part in path:
        if isinstance(part, str) and part in model.model_fields:
            model = _section_in(model.model_fields[part].annotation) or model
    return [field.alias or name for name, field in model.model_fields.items()]


def _section_in(annotation: object) -> type[BaseModel] | None:
    """Return the first section class within a type such as list[Section] | None."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    for argument in get_args(annotation):
        section = _section_in(argument)
        if section:
            return section
    return None
