"""The beat of `heartbeat` on two ranks, with adaptive steps and with fixed ones."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.heartbeat import beat
from firecardiac import Results
from firecardiac.case.writing import to_toml
from firecardiac.workflows.convergence.quantities import quantities

COMPARED = ("last_activation", "mean_apd90", "ejection_fraction:endo", "peak_mean_fibre_stress")
# By this time in ms the tissue has recovered, and the ventricle fills again.
_OVER = 460
FIXED = ["electrophysiology.adaptive=false", "mechanics.adaptive=false", f"time.end={_OVER}"]


def measure() -> dict[str, Any]:
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "case.toml")
        case.write_text(to_toml(beat(int(os.environ.get("DIVISIONS", 14))).to_dict()), encoding="utf-8")
        for name, settings in (("adaptive", []), ("fixed", FIXED)):
            run = ["mpiexec", "-n", "2", sys.executable, "-m", "firecardiac", "run", str(case)]
            run += [f"--set={setting}" for setting in settings]
            subprocess.run([*run, "-o", f"{folder}/{name}"], stdout=sys.stderr, check=True)
            results = Results(Path(folder, name))
            figures[f"{name}: minutes"] = results.summary["wall_seconds"] / 60
            figures[f"{name}: peak GiB"] = results.summary["peak_memory_mib"] / 1024
            figures |= {f"{name}: {key}": quantities(results)[key].value for key in COMPARED}
    return figures
