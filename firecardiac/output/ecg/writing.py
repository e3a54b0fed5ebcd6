"""Write twelve leads as CSV, and as a record in PhysioNet's WFDB format."""

from pathlib import Path

import numpy as np

from firecardiac.core.files import FORMAT, write_atomically
from firecardiac.electrophysiology.ecg.leads import LEADS, Recording

# Counts for each mV, unless the signal would then overflow.
_GAIN = 1000.0
_LARGEST = 32_767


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
