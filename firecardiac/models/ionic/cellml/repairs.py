"""Repair of the mistakes in a CellML file that change none of its equations. Published models have them."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

# The units that every CellML model may use without defining them.
_STANDARD_UNITS = {
    *("ampere", "becquerel", "candela", "celsius", "coulomb", "dimensionless", "farad", "gram", "gray"),
    *("henry", "hertz", "joule", "katal", "kelvin", "kilogram", "liter", "litre", "lumen", "lux", "meter"),
    *("metre", "mole", "newton", "ohm", "pascal", "radian", "second", "siemens", "sievert", "steradian"),
    *("tesla", "volt", "watt", "weber"),
}


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _children(parent: Element, name: str) -> list[Element]:
    return [child for child in parent if _name(child) == name]


def _merge_connections(model: Element) -> Iterator[str]:
    first: dict[frozenset, tuple[Element, Element]] = {}
    for connection in _children(model, "connection"):
        # CellML 2 names the components on the connection itself.
        (ends, *_) = _children(connection, "map_components") or [connection]
        pair = frozenset((ends.get("component_1"), ends.get("component_2")))
        kept, kept_ends = first.setdefault(pair, (connection, ends))
        if kept is not connection:
            for link in _children(connection, "map_variables"):
                if ends.get("component_1") != kept_ends.get("component_1"):
                    link.attrib |= {
                        "variable_1": link.get("variable_2", ""),
                        "variable_2": link.get("variable_1", ""),
                    }
                kept.append(link)
            model.remove(connection)
            yield f"it connects {' and '.join(sorted(map(str, pair)))} twice, and the two were merged"
    for connection, ends in first.values():
        seen = set()
        for link in _children(connection, "map_variables"):
            if (variables := (link.get("variable_1"), link.get("variable_2"))) in seen:
                connection.remove(link)
                yield f"it maps {ends.get('component_1')}.{variables[0]} twice, and the repeat was left out"
            seen.add(variables)


def _repair_units_of_numbers(model: Element) -> Iterator[str]:
    """Make numbers with unknown units dimensionless, since a number's unit only serves to check equations.

    A variable's unit converts values, so it is left alone.
    """
    known = _STANDARD_UNITS | {element.get("name") for element in model.iter() if _name(element) == "units"}
    attribute = model.tag.removesuffix("model") + "units"
    for number in model.iter():
        if _name(number) == "cn" and (unit := number.get(attribute)) not in known:
            number.set(attribute, "dimensionless")
            yield (
                f"a number has the unknown unit '{unit}', which was ignored"
                if unit
                else "a number has no unit"
            )


def repaired(path: Path) -> tuple[bytes, list[str]]:
    """Return the file's XML with its harmless mistakes repaired, and a sentence on each kind of repair."""
    try:
        model = ElementTree.fromstring(path.read_bytes())
    except ElementTree.ParseError:
        return b"", []
    repairs = [*_merge_connections(model), *_repair_units_of_numbers(model)]
    return ElementTree.tostring(model, encoding="utf-8"), list(dict.fromkeys(repairs))
