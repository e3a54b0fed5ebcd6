"""Twelve leads as CSV, and as a record in PhysioNet's WFDB format."""

import re
from pathlib import Path

import numpy as np

from firecardiac.errors import InputError, located
from firecardiac.files import FORMAT, write_atomically
from firecardiac.leads import LEADS, Recording
from firecardiac.storage.tables import read_table
from firecardiac.text import read_text

# Counts for each mV, unless the signal would then overflow.
_GAIN = 1000.0
_LARGEST = 32_767
_MISSING = -32_768
_MILLIVOLTS = {"mv": 1.0, "uv": 1e-3, "µv": 1e-3, "v": 1e3}
# Format 16, perhaps with one sample a frame and a byte offset. Then gain(baseline)/unit.
_FORMAT = re.compile(r"16(?:x1)?(?:\+(\d+))?")
_SCALE = re.compile(r"([-+\d.eE]+)(?:\((-?\d+)\))?(?:/(\S+))?")


def write_csv(path: Path, recording: Recording) -> None:
    """With the columns `time`, in ms, and the leads, in mV."""
    names = ("time", *LEADS)
    rows = np.column_stack([recording[name] for name in names]).tolist()
    lines = [",".join(names), *(",".join(f"{value:.9g}" for value in row) for row in rows)]
    write_atomically(path, "\n".join(lines) + "\n")


def write_wfdb(header: Path, recording: Recording, every: float) -> None:
    """A .hea file, and 16-bit samples in the .dat file beside it. They are `every` so many ms apart."""
    signals = np.column_stack([recording[name] for name in LEADS])
    gain = _GAIN
    while np.abs(signals).max() * gain > _LARGEST:
        gain /= 10
    counts = np.rint(gain * signals).astype("<i2")
    data = header.with_suffix(".dat")
    lines = [f"{header.stem} {len(LEADS)} {1000 / every:.10g} {len(counts)}"]
    for name, lead in zip(LEADS, counts.T):
        lines.append(f"{data.name} 16 {gain:g}(0)/mV 16 0 {lead[0]} {lead.sum(dtype=np.int16)} 0 {name}")
    lines.append(f"# Simulated by firecardiac, format {FORMAT}")
    write_atomically(data, counts.tobytes())
    write_atomically(header, "\n".join(lines) + "\n")


def read_ecg(path: str | Path) -> dict[str, np.ndarray]:
    """The twelve leads of a CSV file like ours, or of a WFDB record in format 16, by any of its files."""
    path = Path(path)
    is_csv = path.suffix.lower() == ".csv"
    if not is_csv:
        path = path.with_suffix(".hea") if path.suffix in (".hea", ".dat", ".mat") else Path(f"{path}.hea")
    text = read_text(path)
    with located(path):
        try:
            columns = read_table(path) if is_csv else _wfdb_columns(text, path.parent)
        except InputError:
            raise
        except (ValueError, IndexError, TypeError, ZeroDivisionError):
            raise InputError("is neither a WFDB header nor a table of numbers with commas.") from None
        by_name = {name.strip("\ufeff ").lower(): values for name, values in columns.items()}
        if missing := [name for name in ("time", *LEADS) if name.lower() not in by_name]:
            raise InputError(f"has no {', '.join(missing)}. It needs the time in ms, and all twelve leads.")
        return {name: by_name[name.lower()] for name in ("time", *LEADS)}


def _wfdb_columns(text: str, folder: Path) -> dict[str, np.ndarray]:
    record, *signals = [line.split() for line in text.splitlines() if line.strip() and line[0] != "#"]
    layout = _FORMAT.fullmatch(signals[0][1])
    if not layout or len({tuple(signal[:2]) for signal in signals}) > 1:
        raise InputError("only records with one signal file, in format 16, are read. Convert it, or use CSV.")
    try:
        raw = (folder / signals[0][0]).read_bytes()[int(layout[1] or 0) :]
    except OSError as error:
        raise InputError(f"its signal file {signals[0][0]} cannot be read: {error.strerror}.") from None
    length = int(record[3]) if len(record) > 3 else len(raw) // (2 * len(signals))
    if len(raw) < 2 * length * len(signals):
        raise InputError(f"its signal file {signals[0][0]} is cut short.")
    counts = np.frombuffer(raw, "<i2", length * len(signals)).reshape(length, -1).T
    if (counts == _MISSING).any():
        raise InputError("has missing samples. Give a stretch that has none.")
    columns = {"time": 1000 / float(record[2].partition("/")[0]) * np.arange(length)}
    for signal, lead in zip(signals, counts):
        scale = _SCALE.fullmatch(signal[2])
        if not scale or (scale[3] or "mV").lower() not in _MILLIVOLTS:
            continue
        baseline = float(scale[2] or signal[4])
        in_millivolts = _MILLIVOLTS[(scale[3] or "mV").lower()] / (float(scale[1]) or 200.0)
        columns[" ".join(signal[8:])] = in_millivolts * (lead - baseline)
    return columns
