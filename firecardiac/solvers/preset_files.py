"""Parsing of a preset's JSON file into firecardiac's settings and PETSc's options."""

import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from firecardiac.core.text import check_nesting, read_text
from firecardiac.errors import InputError, located, suggestion

# Any JSON value.
PresetValue: TypeAlias = Any

FIELDS = ("stress", "displacement", "pressure")
BIDOMAIN_FIELDS = ("transmembrane", "extracellular")

# The keys that firecardiac interprets itself, and does not pass to PETSc, with their defaults.
SETTINGS: dict[str, PresetValue] = {
    "physics": "",
    "eliminate_stress": False,
    "predictor": False,
    "reuse": False,
    "preconditioning_form": False,
    "scheme": "implicit",
    "choose": False,
}
_CHOICES = {
    "physics": ("mechanics", "electrophysiology", "bidomain", "block"),
    "scheme": ("implicit", "explicit"),
}
_STRUCTURE = ("format", "description", "extends", "blocks", "remove")


def read_preset_file(path: Path) -> dict[str, PresetValue]:
    """Read the JSON object in a preset file. Raise InputError if it is invalid or has a duplicate key."""
    text = read_text(path)
    with located(path):
        try:
            values = json.loads(text, object_pairs_hook=_without_duplicates)
        except json.JSONDecodeError as error:
            raise InputError(
                f"not valid JSON at line {error.lineno}: {error.msg}. Use straight double quotes and "
                "decimal points, with no comments and no comma after the last item."
            ) from None
        except RecursionError:
            raise InputError("nested too deeply to read.") from None
        check_nesting(values)
        if not isinstance(values, dict):
            raise InputError('should hold one object, such as {"extends": "direct"}.')
    return values


def _without_duplicates(pairs: list[tuple[str, PresetValue]]) -> dict[str, PresetValue]:
    values: dict[str, PresetValue] = {}
    for key, value in pairs:
        if key in values:
            raise InputError(f"{key}: duplicate key; keep one.")
        values[key] = value
    return values


def settings_in(values: Mapping[str, PresetValue]) -> dict[str, PresetValue]:
    """Return the entries of a preset whose keys are in SETTINGS, after checking their values."""
    return {key: _checked_setting(key, value) for key, value in values.items() if key in SETTINGS}


def _checked_setting(key: str, value: PresetValue) -> PresetValue:
    if key in _CHOICES and value not in _CHOICES[key]:
        raise InputError(f"{key}: {suggestion(str(value), _CHOICES[key])}")
    if key not in _CHOICES and not isinstance(value, bool):
        raise InputError(f"{key}: should be true or false.")
    return value


def options_in(values: Mapping[str, PresetValue]) -> dict[str, PresetValue]:
    """Return a preset's own PETSc options, flattened: {"ksp": {"rtol": 0.1}} becomes {"ksp_rtol": 0.1}."""
    ours = (*SETTINGS, *_STRUCTURE)
    nested = {key: value for key, value in values.items() if key not in ours}
    return dict(_flattened(nested))


def _flattened(values: Mapping[str, PresetValue], prefix: str = "") -> Iterator[tuple[str, PresetValue]]:
    for key, value in values.items():
        if key == "options" and isinstance(value, Mapping):
            yield from _flattened(value, prefix)
            continue
        name = prefix + key.strip().lstrip("-")
        if not _is_option_name(name):
            raise InputError(
                f"'{key}' is not the name of a PETSc option, which has only letters, digits and _."
            )
        if isinstance(value, Mapping):
            yield from _flattened(value, name.rstrip("_") + "_")
        elif isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{name}: should be a finite number.")
        elif "_" not in name:
            raise InputError(f"{name}: unknown key. {suggestion(name, [*_STRUCTURE, *SETTINGS])}")
        elif isinstance(value, list):
            yield name, ",".join(map(str, value))
        else:
            yield name, value


def _is_option_name(name: str) -> bool:
    is_one_word = name.isascii() and name.replace("_", "").isalnum()
    return is_one_word and name[0].isalpha() and len(name) <= 200


def block_fields(name: str) -> tuple[str, ...]:
    """Return the fields of a block such as "pressure+displacement", in the order of FIELDS."""
    fields = [part.strip() for part in name.replace(",", "+").split("+")]
    known = (*FIELDS, *BIDOMAIN_FIELDS)
    for part in fields:
        if part not in known:
            raise InputError(f"unknown field '{part}'. {suggestion(part, known)}")
    return tuple(sorted(fields, key=known.index))
