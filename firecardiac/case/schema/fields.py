"""Parameter fields: constants of a law that vary from one mesh cell to the next.

A field is written in one of five ways:

    "80 * (1 - transmural / 2)"        a formula in position, ventricular coordinates and array('NAME')
    { segments = [...], rv = 35 }      a value for each of the 17 AHA segments, and for the right ventricle
    { array = "NAME" }                 an array of the mesh file
    { file = "values.txt" }            a file with a value for each cell
    { cells = [...] }                  a list with a value for each cell

Activation times are on the vertices, so their file has a value for each vertex, and their list is `vertices`.
"""

from collections.abc import Iterator
from typing import Annotated

from pydantic import PlainValidator, ValidationInfo

from firecardiac.case.schema.curves import is_number
from firecardiac.case.schema.formula import Formula
from firecardiac.case.schema.section import Toml, beside_case, check_keys

COORDINATES = ("apicobasal", "transmural", "rotational")
SEGMENT_COUNT = 17
_KINDS = ("segments", "array", "file", "cells", "vertices")


def is_field(value: Toml) -> bool:
    """Return whether a value is meant as a field. A number in quotes is a mistake, and not a formula."""
    if not isinstance(value, str):
        return isinstance(value, dict)
    try:
        float(value.replace(",", "."))
    except ValueError:
        return True
    return False


def field_formula(text: str) -> Formula:
    """Parse a field's formula."""
    return Formula(text, ("x", "y", "z", *COORDINATES), has_arrays=True)


def _are_numbers(values: Toml) -> bool:
    return isinstance(values, list) and bool(values) and all(map(is_number, values))


def checked_field(value: Toml, info: ValidationInfo) -> Toml:
    """Validate a field, and return it with any file's path made absolute."""
    if isinstance(value, str):
        field_formula(value)
        return value
    if not isinstance(value, dict):
        raise ValueError("give a formula in quotes, or a table with segments, array, file or cells")
    check_keys(value, [*_KINDS, "rv"])
    kinds = [kind for kind in _KINDS if kind in value]
    if len(kinds) != 1:
        raise ValueError(f"give exactly one of {', '.join(_KINDS)}")
    given = value[kinds[0]]
    if "rv" in value and not (kinds == ["segments"] and is_number(value["rv"])):
        raise ValueError("rv is one number, and goes with segments")
    if kinds == ["segments"] and not (_are_numbers(given) and len(given) == SEGMENT_COUNT):
        raise ValueError(f"segments is a list of {SEGMENT_COUNT} numbers, one for each AHA segment")
    if kinds[0] in ("cells", "vertices") and not _are_numbers(given):
        raise ValueError(f"{kinds[0]} is a list of numbers, one for each of the mesh's {kinds[0]}")
    if kinds[0] in ("array", "file") and not isinstance(given, str):
        raise ValueError(f"{kinds[0]} is a name, in quotes")
    return {"file": beside_case(given, info)} if kinds == ["file"] else value


def array_names(value: Toml) -> Iterator[str]:
    """Yield the name of each mesh array that a field reads."""
    if isinstance(value, str):
        yield from sorted(field_formula(value).arrays)
    elif "array" in value:
        yield value["array"]


def _non_negative_or_field(value: Toml, info: ValidationInfo) -> Toml:
    if is_field(value):
        return checked_field(value, info)
    if not is_number(value) or value < 0:
        raise ValueError(f"should be a number of at least 0 or a field, not {value!r:.80}")
    return float(value)


ParameterField = Annotated[Toml, PlainValidator(checked_field)]
NonNegativeOrField = Annotated[Toml, PlainValidator(_non_negative_or_field)]
