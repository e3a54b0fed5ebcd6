"""Read a twelve-lead ECG from a text table, or from a PhysioNet WFDB record through the wfdb package."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from firecardiac.case.tables.units import TIME_UNITS, factor, is_time
from firecardiac.case.tables.wide import WideTable, read_wide_table
from firecardiac.core.text import read_text
from firecardiac.electrophysiology.ecg.leads import CHEST_LEADS, LEADS, limb_leads_from
from firecardiac.errors import InputError, located

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_MILLIVOLTS = {
    "mv": 1.0,
    "millivolt": 1.0,
    "uv": 1e-3,
    "μv": 1e-3,
    "microvolt": 1e-3,
    "v": 1e3,
    "volt": 1e3,
    "nv": 1e-6,
}
_UNIT = r"(?:[\s_/]*[(\[]\s*([^)\]]*?)\s*[)\]]|[\s_/]+(?:in\s+)?([mnuμ]v|v|\w*volts?))\s*$"
_RATE = r"(\d+(?:[.,]\d+)?)\s*(k?)hz\b|(?:rate|frequency|\bfs)\W+(?:hz\W+)?(\d+(?:[.,]\d+)?)"
# The plausible times between samples, in ms. 50 Hz misses a QRS complex, and nobody records at 200 kHz.
_STEPS = (0.005, 20.0)
# The plausible peak-to-peak amplitudes of a lead, in mV.
_AMPLITUDES = (0.02, 50.0)
_MAX_SAMPLES = 20_000_000

Signal = tuple[str, str, np.ndarray]


def header_of(path: Path) -> Path:
    """Return the .hea file of a WFDB record, given any of its files or their common stem."""
    if path.suffix.lower() == ".hea":
        return path
    choices = [
        Path(f"{stem}{ending}") for stem in (path, path.with_suffix("")) for ending in (".hea", ".HEA")
    ]
    return next((choice for choice in choices if choice.is_file()), choices[2 if path.suffix else 0])


def read_record(header: Path) -> tuple[float, list[tuple[str, str, np.ndarray]]]:
    """Read a WFDB record. Return the ms between samples, and each signal's name, unit and values.

    A missing sample is NaN.
    """
    import wfdb

    # wfdb reads ASCII and drops all else, which would turn µV into V.
    text = read_text(header, fallback="cp1252").replace("µ", "u").replace("μ", "u")
    lines = [line.split() for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    if len(lines) < 2:
        raise InputError("is not a WFDB header, which has a line for the record and one for each signal.")
    record, *signals = lines
    # A length of 0 means that it is not given.
    if record[3:4] == ["0"]:
        record = record[:3]
    with tempfile.TemporaryDirectory() as folder:
        name = header.with_suffix("") if "/" in record[0] else _copied(header, record, signals, Path(folder))
        try:
            read = wfdb.rdrecord(str(name.absolute()))
        except Exception as error:  # wfdb raises bare Exceptions too
            raise InputError(
                f"cannot be read as a WFDB record ({error!s:.200}). Its signal file may be cut short."
            ) from None
    if read.p_signal is None or not read.fs > 0:
        raise InputError("holds no signal, or no sampling rate. Check its first line.")
    return 1000 / read.fs, list(zip((name or "" for name in read.sig_name), read.units, read.p_signal.T))


def _copied(header: Path, record: list[str], signals: list[list[str]], folder: Path) -> Path:
    """Copy the record into `folder` under names that wfdb accepts, with links to its signal files."""
    links = {
        name: f"signals{index}.dat" for index, name in enumerate(dict.fromkeys(own[0] for own in signals))
    }
    for name, link in links.items():
        if not (header.parent / name).is_file():
            raise InputError(f"its signal file {name} cannot be read: there is no such file beside it.")
        (folder / link).symlink_to((header.parent / name).absolute())
    lines = [["record", *record[1:]], *([links[own[0]], *own[1:]] for own in signals)]
    (folder / "record.hea").write_text("".join(" ".join(line) + "\n" for line in lines), encoding="utf-8")
    return folder / "record"


def _lead_and_unit(title: str) -> tuple[str | None, str]:
    """Return the lead, if any, and the unit in a title such as 'Lead II (µV)' or 'MDC_ECG_LEAD_V1'."""
    text = title.casefold()
    unit = re.search(_UNIT, text)
    plain = re.sub(r"[\W_]|mdc|ecg|ekg|lead", "", text[: unit.start()] if unit else text)
    plain = re.sub(r"^(?:d|ml)(?=i+$)", "", re.sub(r"^c(?=[1-6]$)", "v", plain))
    return next((lead for lead in LEADS if lead.casefold() == plain), None), (
        unit[1] or unit[2] or ""
    ) if unit else ""


def _twelve_leads(signals: Sequence[Signal], notes: list[str]) -> dict[str, np.ndarray]:
    """Return the twelve leads in mV. Any two limb leads are enough to derive the other four."""
    leads: dict[str, np.ndarray] = {}
    others = []
    for title, unit, values in signals:
        lead = _lead_and_unit(title)[0]
        if lead is None:
            others.append(title)
        elif lead in leads:
            raise InputError(f"has two signals for lead {lead}. Remove one.")
        elif (scale := _MILLIVOLTS.get(unit.casefold().removesuffix("s") or "mv")) is None:
            raise InputError(f"lead {lead} has the unit '{unit}'. Give it in mV, µV or V.")
        elif np.isfinite(values).any():
            leads[lead] = scale * values
    limbs = {name: values for name, values in leads.items() if name not in CHEST_LEADS}
    missing = [name for name in LEADS if name not in leads]
    if len(limbs) < 2 or set(missing) & set(CHEST_LEADS):
        found = f" Its other signals are {', '.join(others[:12])}." if others else ""
        raise InputError(
            f"has no {', '.join(missing)}. It needs V1 to V6, and at least two limb leads.{found}"
        )
    if missing:
        leads = limb_leads_from(limbs) | leads
        notes.append(f"derived {', '.join(missing)} from the other limb leads")
    if others:
        notes.append(f"left out {len(others)} other signal(s): {', '.join(others[:12])}")
    return {name: leads[name] for name in LEADS}


def _times(table: WideTable, rate: float | None, notes: list[str]) -> tuple[int | None, np.ndarray]:
    """Return the index of the time column, if there is one, and the times in ms."""
    named = [
        index for index, title in enumerate(table.titles) if is_time(title) and not _lead_and_unit(title)[0]
    ]
    if not named:
        stated = re.search(_RATE, table.above.casefold())
        if not rate and stated:
            rate = float((stated[1] or stated[3]).replace(",", ".")) * (1000 if stated[2] else 1)
        if not rate:
            raise InputError(
                "has no time. Add a column called time, in ms, or give the sampling rate as --rate HZ."
            )
        return None, 1000 / rate * np.arange(len(table.lines))
    index = named[0]
    if ":" in table.cells[index][0]:
        return index, np.array(
            [_on_the_clock(cell, line) for cell, line in zip(table.cells[index], table.lines)]
        )
    times = table.column(index) * factor(table.titles[index], TIME_UNITS)
    if rate and (np.diff(times) == 1).all():
        notes.append(f"took the column {table.titles[index]} for the samples' numbers, at {rate:g} Hz")
        return index, 1000 / rate * times
    has_a_unit = re.search(r"[(\[]|(?<![a-z])(ms|msec|s|sec|\w*seconds)\b", table.titles[index].casefold())
    if not has_a_unit and _look_like_seconds(times):
        notes.append("took the times for seconds, since they are too close together for ms")
        return index, 1000 * times
    return index, times


def _look_like_seconds(times: np.ndarray) -> bool:
    """Return whether the times are implausible as ms.

    They would then be closer than a run's samples can be, or close and shorter in all than a QRS complex.
    """
    step = np.nanmedian(np.abs(np.diff(times))) if len(times) > 1 else 1.0
    return bool(0 < step < 0.009 or (0 < step <= 0.02 and _span(times) < 40))


def _span(values: np.ndarray) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _on_the_clock(cell: str, line: int) -> float:
    """Convert a clock time, mm:ss or hh:mm:ss, to ms."""
    found = re.search(r"(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)", cell)
    if not found:
        raise InputError(f"line {line}: '{cell}' is not a time. Write it in ms.")
    return 1000 * (3600 * int(found[1] or 0) + 60 * int(found[2]) + float(found[3].replace(",", ".")))


def _evenly_spaced(
    times: np.ndarray, lines: Sequence[int], leads: dict[str, np.ndarray], notes: list[str]
) -> dict[str, np.ndarray]:
    """Return `time` and the leads at evenly spaced times. Samples in a gap become NaN."""
    if np.isnan(times).any():
        raise InputError(
            f"line {lines[int(np.isnan(times).argmax())]} has no time. Give one, or remove the line."
        )
    steps = np.diff(times)
    if len(times) < 2 or (np.abs(steps - steps[0]).max() < 1e-3 * steps[0]):
        return {"time": times, **leads}
    values = np.array(list(leads.values()))
    order = np.argsort(times, kind="stable")
    times, values = times[order], values[:, order]
    is_repeat = np.append(False, np.diff(times) == 0)
    differs = is_repeat & np.append(False, (np.nan_to_num(np.diff(values, axis=1)) != 0).any(axis=0))
    if differs.any():
        raise InputError(
            f"line {lines[order[differs.argmax()]]} repeats the time {times[differs.argmax()]:g} ms with "
            "other values. "
            "Save the times with more digits, or remove their column and give --rate HZ."
        )
    if is_repeat.any():
        notes.append(f"left out {np.count_nonzero(is_repeat)} repeated row(s)")
    times, values = times[~is_repeat], values[:, ~is_repeat]
    steps = np.diff(times)
    if not len(steps):
        return {"time": times, **dict(zip(leads, values))}
    # Rounded times step unevenly, so the mean of the ordinary steps is taken.
    step = steps[steps < 1.6 * np.median(steps)].mean()
    if _span(times) / step > _MAX_SAMPLES:
        raise InputError(f"its times jump to {times[-1]:g} ms. Check line {lines[order[-1]]}.")
    even = np.linspace(times[0], times[-1], round(_span(times) / step) + 1)
    after = np.searchsorted(times, even).clip(1, len(times) - 1)
    is_in_a_gap = np.minimum(even - times[after - 1], times[after] - even) > max(0.75 * step, 4.0)
    resampled = [np.where(is_in_a_gap, np.nan, np.interp(even, times, lead)) for lead in values]
    if np.abs(steps / step - 1).max() > 0.6:
        notes.append(f"its times are unevenly spaced, so it was resampled every {step:.3g} ms")
    return {"time": even, **dict(zip(leads, resampled))}


def _from_table(path: Path, rate: float | None, notes: list[str]) -> dict[str, np.ndarray]:
    table = read_wide_table(path)
    with located(path):
        if not table.titles:
            raise InputError(
                f"has no header. Name its {len(table.cells)} columns, as in: time,{','.join(LEADS)}"
            )
        stated = re.search(r"\b([muμ]v|m\w+volts?)\b", table.above.casefold())
        clock, times = _times(table, rate, notes)
        signals = []
        for index, title in enumerate(table.titles):
            lead, unit = _lead_and_unit(title)
            if index != clock and title:
                signals.append(
                    (
                        title,
                        unit or (stated[1] if stated else ""),
                        table.column(index) if lead else np.empty(0),
                    )
                )
        if table.skipped:
            notes.append(f"left out {len(table.skipped)} line(s) of text, from line {table.skipped[0]}")
        return _evenly_spaced(times, table.lines, _twelve_leads(signals, notes), notes)


def read_ecg(
    path: str | Path, rate: float | None = None, notes: list[str] | None = None
) -> dict[str, np.ndarray]:
    """Read a twelve-lead ECG from a text table or a WFDB record.

    The file needs V1 to V6 and at least two limb leads. Missing limb leads are derived from the others.

    Args:
        path: A table with a header, or any file of a WFDB record.
        rate: The sampling rate in Hz, for a table that has no times.
        notes: A list to which a note is added for anything that was left out or assumed.

    Returns:
        `time` in ms and the twelve leads in mV, by name. A missing sample is NaN.

    Raises:
        InputError: If the file cannot be read, lacks leads, or has an implausible sampling rate.
    """
    path = Path(path)
    notes = [] if notes is None else notes
    if path.suffix.lower() in _TABLE_SUFFIXES or (
        path.is_file() and not header_of(path).exists() and path.suffix != ".dat"
    ):
        recording = _from_table(path, rate, notes)
    else:
        path = header_of(path)
        with located(path):
            step, signals = read_record(path)
            leads = _twelve_leads(signals, notes)
        recording = {"time": step * np.arange(len(leads["I"])), **leads}
    steps = np.diff(recording["time"][:2])
    if len(steps) and not _STEPS[0] <= steps[0] <= _STEPS[1]:
        raise InputError(
            f"{path}: its samples are {steps[0]:g} ms apart. Check the unit of time, as in 'time (s)'."
        )
    span = np.median([_span(recording[name]) if np.isfinite(recording[name]).any() else 0 for name in LEADS])
    if span > _AMPLITUDES[1] or 0 < span < _AMPLITUDES[0]:
        notes.append(f"its leads span {span:.3g} mV. If that is not their unit, name it, as in 'II (µV)'")
    return recording
