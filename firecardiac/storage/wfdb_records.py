"""Records in PhysioNet's WFDB formats, through the wfdb package."""

import tempfile
from pathlib import Path

import numpy as np

from firecardiac.errors import InputError
from firecardiac.text import read_text


def header_of(path: Path) -> Path:
    """The .hea file of a record that is named by any of its files, or by their common name."""
    if path.suffix.lower() == ".hea":
        return path
    choices = [
        Path(f"{stem}{ending}") for stem in (path, path.with_suffix("")) for ending in (".hea", ".HEA")
    ]
    return next((choice for choice in choices if choice.is_file()), choices[2 if path.suffix else 0])


def read_record(header: Path) -> tuple[float, list[tuple[str, str, np.ndarray]]]:
    """The ms between samples; and each signal's name, unit and values, with NaN where one is missing."""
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
    """The record under names that wfdb accepts, with links to its signal files."""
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
