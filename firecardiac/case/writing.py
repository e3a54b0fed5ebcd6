"""Write plain values as TOML."""

import json
import re
from collections.abc import Mapping

from firecardiac.case.schema.section import Toml


def toml_value(value: Toml) -> str:
    """Return a value as one line of TOML, with any tables inline."""
    if isinstance(value, Mapping):
        pairs = [f"{_key(key)} = {toml_value(item)}" for key, item in value.items()]
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    # JSON's scalars are TOML's, but TOML also wants the delete character escaped.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def to_toml(values: Mapping[str, Toml], section: str = "") -> str:
    """Return a TOML document, or the body of the table named `section`. Plain keys come before tables."""
    lines = []
    tables = []
    for key, value in values.items():
        name = f"{section}.{_key(key)}" if section else _key(key)
        # The order of layers matters, and their tables would come after their numbers.
        layers = value.values() if key == "layers" and isinstance(value, Mapping) else ()
        is_mixed = len({isinstance(layer, Mapping) for layer in layers}) > 1
        if isinstance(value, Mapping) and (value or not section) and not is_mixed:
            tables.append(f"\n[{name}]\n{to_toml(value, name)}")
        elif isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
            tables.extend(f"\n[[{name}]]\n{to_toml(item, name)}" for item in value)
        else:
            lines.append(f"{_key(key)} = {toml_value(value)}\n")
    return "".join(lines + tables)
