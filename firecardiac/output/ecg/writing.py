"""Write twelve leads as CSV, and as a record in PhysioNet's WFDB format."""

from pathlib import Path

import numpy as np

from firecardiac.core.files import FORMAT, write_atomically
from firecardiac.electrophysiology.ecg.leads import LEADS, Recording

# The gain in counts per mV, unless the signal would then overflow.
_GAIN = 1000.0
_LARGEST = 32_767


def write_csv(path: Path, recording: Recording) -> None:
    """Write an ECG as a CSV file, with a column for the time and one for each lead.

    Args:
        path: The file to write.
        recording: `time` in ms and the twelve leads in mV, by name.
    """
    names = ("time", *LEADS)
    rows = np.column_stack([recording[name] for name in names]).tolist()
    lines = [",".join(names), *(",".join(f"{value:.9g}" for value in row) for row in rows)]
    write_atomically(path, "\n".join(lines) + "\n")


def write_wfdb(header: Path, recording: Recording, every: float) -> None:
    """Write an ECG as a WFDB record with 16-bit samples.

    Args:
        header: The .hea file to write. The samples go in the .dat file beside it.
        recording: The twelve leads in mV, by name.
        every: The time between samples, in ms.
    """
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
