"""Recognise the units in the header of a CSV file."""

import re

from firecardiac.errors import InputError

KPA_PER_MMHG = 0.133322387
# The size of each unit of time in ms. These tables spell units in lower case, without spaces.
TIME_UNITS = {"ms": 1.0, "msec": 1.0, "millisecond": 1.0, "milliseconds": 1.0, "us": 1e-3, "μs": 1e-3}
TIME_UNITS |= {"s": 1e3, "sec": 1e3, "second": 1e3, "seconds": 1e3, "min": 6e4}
# The size of each unit of pressure in kPa.
PRESSURE_UNITS = {
    "kpa": 1.0,
    "pa": 1e-3,
    "hpa": 0.1,
    "mmhg": KPA_PER_MMHG,
    "torr": KPA_PER_MMHG,
    "cmh2o": 0.0980665,
    "atm": 101.325,
    "bar": 100.0,
    "mbar": 0.1,
    "psi": 6.894757,
    "n/m2": 1e-3,
    "n/cm2": 10.0,
    "n/mm2": 1e3,
    "dyn/cm2": 1e-4,
    "dyne/cm2": 1e-4,
    "dynes/cm2": 1e-4,
}
# The size of each unit of concentration in µM. Unicode has both a micro sign and a Greek mu.
CALCIUM_UNITS = {"um": 1.0, "µm": 1.0, "μm": 1.0, "nm": 1e-3, "mm": 1e3}
# The size of each unit of volume in mm³.
VOLUME_UNITS = {"mm3": 1.0, "ul": 1.0, "μl": 1.0, "ml": 1e3, "cm3": 1e3, "cc": 1e3, "l": 1e6, "m3": 1e9}
_NO_UNIT = ("", "-", "1")


def _spelling(text: str) -> str:
    return re.sub(r"[\s^_.*]", "", text.lower())


def _words(title: str) -> list[str]:
    """Split a title into lower-case words. A unit such as "mm Hg" or "N/m2" stays one word."""
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", title).lower()
    text = re.sub(r"(?<![a-z])(mm|cm|k|h)[ _](hg|h2o|pa)(?![a-z])", r"\1\2", text)
    return re.findall(r"(?:dyne?s?|n)/[^\W_]+\^?\d?|[^\W_]+", text)


def _unbracketed(title: str, units: dict[str, float]) -> float | None:
    """Return the factor of the last unit among a title's words, or None if there is none."""
    spellings = map(_spelling, reversed(_words(title)))
    return next((units[spelling] for spelling in spellings if spelling in units), None)


def names_another_unit(line: str) -> bool:
    """Return whether a line of free text clearly names a unit of time or pressure other than ms or kPa."""
    bracketed = [_spelling(text) for text in re.findall(r"[(\[]([^)\]]*)[)\]]", line)]
    unmistakable = [word for word in _words(line) if word in ("mmhg", "cmh2o", "torr", "seconds")]
    return any((TIME_UNITS | PRESSURE_UNITS).get(word, 1) != 1 for word in bracketed + unmistakable)


def factor(title: str, units: dict[str, float]) -> float:
    """Return the factor in `units` for the unit that a column's title names, or 1 if it names none.

    Raises:
        InputError: If the title names a unit that is not in `units`.
    """
    if re.search(r"(?<![A-Za-z])M ?Pa\b", title) and units is PRESSURE_UNITS:
        return 1e3
    stated = [_spelling(text) for text in re.findall(r"[(\[]([^)\]]*)[)\]]", title)]
    for spelling in reversed(stated):
        if spelling in units:
            return units[spelling]
    unknown = [spelling for spelling in stated if spelling not in _NO_UNIT]
    found = _unbracketed(re.sub(r"[(\[][^)\]]*[)\]]", " ", title), units)
    if found is None:
        unknown += [word for word in _words(title) if word == "mpa" or word.startswith(("dyn/", "n/"))]
    if found is None and unknown:
        known = "a load kPa, Pa, MPa, mmHg, cmH2O, bar, N/m2 or dyn/cm2"
        if units is CALCIUM_UNITS:
            known = "calcium µM, nM or mM"
        if units is VOLUME_UNITS:
            known = "a volume mL or mm3"
        if units is TIME_UNITS:
            raise InputError(
                f"its header has the unit '{unknown[-1]}' in '{title}'. Use s or ms for the time."
            )
        raise InputError(
            f"its header has the unit '{unknown[-1]}' in '{title}'. "
            f"Use s or ms for the time, and for {known}."
        )
    return found or 1.0


def last_time_unit(header: str) -> float:
    """Return the size in ms of the unit that ends a header, as in 'x,y,t (s)' or 'time_s', or else 1."""
    found = re.search(r"[\s_(\[/]([^\W_]+)\W*$", header)
    return TIME_UNITS.get(found[1].lower(), 1.0) if found else 1.0


def unit_of_x(header: str) -> str | None:
    """Return the unit of length of a header's column x, as in 'x (cm)' or 'x_m', or None."""
    found = re.search(r"\bx[\s_(\[/]+(m|cm|mm|um|μm)\b", header.lower())
    return found[1].replace("μ", "u") if found else None


def unit_of_length(title: str) -> str | None:
    """Return the unit of length that ends a column's title, as in 'x (cm)' or 'pos_y_m', or None."""
    found = re.search(r"[\s_(\[/](m|cm|mm|um|μm)\W*$", title.lower())
    if not found and re.search(r"[(\[]\s*[^\W\d]", title):
        raise InputError(f"the unit in '{title}' is not known. Use m, cm, mm or um.")
    return found[1].replace("μ", "u") if found else None


def is_time(title: str) -> bool:
    """Return whether a column's title names the time or a unit of time."""
    return bool({"t", "time", *TIME_UNITS.keys() - {"min"}} & set(_words(title)))


def is_volume(title: str) -> bool:
    """Return whether a column's title names a volume or a unit of volume."""
    is_named = bool({"v", "vol", "volume", "lvv", "rvv"} & set(_words(title)))
    return is_named or _unbracketed(title, VOLUME_UNITS) is not None


def is_pressure(title: str) -> bool:
    """Return whether a column's title names a pressure or a unit of pressure."""
    is_named = bool({"p", "pressure", "lvp", "rvp"} & set(_words(title)))
    return is_named or _unbracketed(title, PRESSURE_UNITS) is not None
