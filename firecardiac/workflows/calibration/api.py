"""The Python interface to `firecardiac calibrate`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from firecardiac.case.loading import CaseLike, Overrides
from firecardiac.case.schema.case import Case
from firecardiac.case.writing import to_toml
from firecardiac.core.files import write_atomically, write_json
from firecardiac.core.installation import check_parallel_h5py
from firecardiac.core.parallel import Comm, on_root, world
from firecardiac.core.signals import StopRequests
from firecardiac.errors import InputError
from firecardiac.output.lock import FolderLock
from firecardiac.workflows.api import prepared
from firecardiac.workflows.calibration.outcome import findings_of
from firecardiac.workflows.calibration.parameters import ready_to_run


def _case_text(case: Case, findings: dict[str, Any], folder: Path) -> str:
    values = case.model_dump(by_alias=True, exclude_none=True, exclude_defaults=True)
    if case.mesh.file:
        values["mesh"]["file"] = os.path.relpath(case.mesh.file, folder.resolve())
    verdict = "meets" if findings["met"] else "MISSES"
    lines = [f"Calibrated, not measured. It {verdict} [measured] within {findings['tolerance']:.0%}. Fitted:"]
    lines += [f"  {key}" for key in findings["fitted"]]
    return "".join(f"# {line}\n" for line in lines) + to_toml(values)


def calibrate(
    case: CaseLike,
    output: str | Path,
    overrides: Overrides = (),
    *,
    folder: str | Path | None = None,
    most_beats: int = 9,
    tolerance: float = 0.05,
    say: Callable[[str], None] = lambda line: None,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """Fit a case to its [measured] volumes and pressures, and write the fitted case.

    Args:
        case: The case, in any form that `load_case` accepts.
        output: The file to which the fitted case is written.
        overrides: Changes to dotted case keys, as for `load_case`.
        folder: The working folder, from which a second call resumes. The default is results/NAME-calibration,
            after the name of `output`.
        most_beats: The maximum number of 3D beats, which must be at least 2.
        tolerance: The allowed relative error in each measurement.
        say: A function that is called with each line of progress.
        comm: The MPI communicator. The default is the world communicator.

    Returns:
        The content of calibration.json. "fitted" has the fitted case keys, "figures" has the results beside
        their targets, and "met" says whether they are within the tolerance.

    Raises:
        InputError: If the case cannot be calibrated, or an argument is invalid.
        SolverError: If the unloading or a beat fails.
        Stopped: If a signal stops the calibration.
    """
    if most_beats < 2:
        raise InputError("--beats: should be at least 2, since the first beat starts from an empty heart.")
    if not 0 < tolerance < 1:
        raise InputError("--tolerance: should be between 0 and 1, such as 0.05 for 5%.")
    output = Path(output)
    work = Path(folder) if folder else Path("results", f"{output.stem}-calibration")
    loaded = prepared(case, overrides)
    if loaded.source and output.resolve() == loaded.source.resolve():
        raise InputError(f"{output}: is the case itself. Give another -o.")
    if not output.resolve().parent.is_dir():
        raise InputError(f"{output}: its folder does not exist. Make it, or give another -o.")
    comm = comm or world()
    check_parallel_h5py(comm.size)
    from firecardiac.workflows.calibration.procedure import Calibration

    stops = StopRequests()
    calibration = Calibration(loaded, work, comm, say, stops)
    lock = FolderLock(work)
    try:
        on_root(comm, lock.acquire)
        with stops:
            calibration.run(most_beats, tolerance)
        findings = findings_of(calibration.progress, calibration.targets, tolerance)
        text = _case_text(ready_to_run(calibration.best_case(tolerance)), findings, output.parent)
        on_root(comm, lambda: write_json(work / "calibration.json", findings))
        on_root(comm, lambda: write_atomically(output, text))
    finally:
        lock.release()
    return findings
