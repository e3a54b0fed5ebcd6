"""The Python interface to `firecardiac fit`. Under MPI, call it on every rank."""

import io
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from firecardiac.case.loading import CaseLike, Overrides
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.section import Toml
from firecardiac.core.files import write_atomically, write_json
from firecardiac.core.installation import check_firedrake
from firecardiac.core.parallel import Comm, on_root, world
from firecardiac.core.signals import StopRequests, seconds_in
from firecardiac.errors import InputError, Stopped, located
from firecardiac.output.lock import FolderLock
from firecardiac.output.recording.progress import still_working
from firecardiac.workflows.api import prepared

if TYPE_CHECKING:
    from firecardiac.workflows.fitting.outcome import Outcome

_TO_GO_ON = "Repeat the command to go on."


def fit(
    case: CaseLike,
    output: str | Path | None = None,
    overrides: Overrides = (),
    *,
    folder: str | Path | None = None,
    overwrite: bool = False,
    solver: str | Path | None = None,
    max_wall_time: float | str | None = None,
    say: Callable[[str], None] = lambda line: None,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """Fit a case's free parameters to its measurements, and write the fitted case and a report.

    Args:
        case: The case, in any form that `load_case` accepts.
        output: The file for the fitted case. The default is NAME-fitted.toml, beside the case.
        overrides: Changes to dotted case keys, as for `load_case`.
        folder: The folder for the report and the saved work, from which a second call resumes. The default is
            results/NAME-fit.
        overwrite: Whether to start again, and replace any earlier fit and fitted case.
        solver: A solver preset, as for `build`.
        max_wall_time: The time after which to stop, in seconds or as text such as "12h".
        say: A function that rank 0 calls with each line of progress.
        comm: The MPI communicator. The default is the world communicator.

    Returns:
        The content of fit.json, with the `parameters` and their standard deviations, those that are
        `undetermined` or `confounded`, and the error in each of the `measurements`.

    Raises:
        InputError: If the case or a measurement is invalid.
        SolverError: If the first run fails.
        Stopped: If a signal or `max_wall_time` stops the fit. The best case so far is best.toml in the
            folder.
    """
    with located("--max-wall-time"):
        wall_time = None if max_wall_time is None else seconds_in(max_wall_time)
    with StopRequests(wall_time) as stops:
        loaded = prepared(case, overrides, solver)
        source = loaded.source or Path("case.toml")
        target = Path(output) if output else source.with_name(f"{source.stem}-fitted.toml")
        work = Path(folder) if folder else Path("results", f"{source.stem}-fit")
        if not loaded.fit:
            raise InputError(f"{source}: has no [fit]. Add a [[fit.parameter]] and a [[fit.measurement]].")
        if loaded.source and target.resolve() == source.resolve():
            raise InputError(f"{target}: is the case itself. Give another -o.")
        if not target.resolve().parent.is_dir():
            raise InputError(f"{target}: its folder does not exist. Make it, or give another -o.")
        if target.exists() and not overwrite and not _is_an_earlier_result(target, work):
            raise InputError(f"{target}: exists already. Give another -o, or add --overwrite.")
        check_firedrake()
        stops.listen()
        comm = comm or world()
        return _fitted(
            loaded, target, work, overwrite, comm, stops, say if comm.rank == 0 else lambda line: None
        )


def _is_an_earlier_result(target: Path, work: Path) -> bool:
    is_fitted = target.is_file() and target.read_bytes().startswith(b"# Fitted, not measured.")
    return is_fitted and (work / "identity.json").exists()


def _fitted(
    case: Case,
    target: Path,
    work: Path,
    overwrite: bool,
    comm: Comm,
    stops: StopRequests,
    say: Callable[[str], None],
) -> dict[str, Any]:
    from mpi4py import MPI

    from firecardiac.workflows.fitting.activation_fit import ActivationFit
    from firecardiac.workflows.fitting.beat_fit import BeatFit
    from firecardiac.workflows.fitting.outcome import write_case
    from firecardiac.workflows.fitting.saved_work import SavedWork, fit_identity

    assert case.fit
    # The members of an ensemble are fitted on one rank each.
    team = MPI.COMM_SELF if case.fit.is_electrical else comm

    def check_stop(*progress: object) -> None:
        if reason := stops.reason(team):
            raise Stopped(f"stopped by {reason}. The work so far is in {work}. {_TO_GO_ON}")

    def keep(settings: dict[str, Toml]) -> None:
        on_root(comm, lambda: write_case(work / "best.toml", case, settings, "The best so far of:"))

    began = monotonic()
    with located(case.source), still_working("setting up", say):
        identity = on_root(comm, lambda: fit_identity(case))
        procedure = (ActivationFit if case.fit.is_electrical else BeatFit)(case, comm, say, check_stop)
    say(f"Fitting {len(procedure.prior):,} values to {len(procedure.measurements)} measurement(s)")
    saved = SavedWork(work, team)
    lock = FolderLock(work)
    try:
        on_root(comm, lock.acquire)
        on_root(comm, lambda: saved.open(identity, overwrite))
        stops.begin_stepping()
        with located(case.source), still_working("fitting", say, every=120):
            outcome = procedure.run(saved, keep)
        outcome.findings |= {
            "case": str(target),
            "report": str(work / "report.html"),
            "wall_seconds": monotonic() - began,
        }
        on_root(comm, lambda: _write(case, outcome, target, work))
    finally:
        lock.release()
    return outcome.findings


def _write(case: Case, outcome: "Outcome", target: Path, work: Path) -> None:
    from firecardiac.workflows.fitting.outcome import write_case
    from firecardiac.workflows.fitting.report import report

    remark = "Fitted keys:" if outcome.findings["converged"] else "The fit did not converge. Fitted keys:"
    write_case(target, case, outcome.settings, remark)
    if outcome.members:
        (work / "members").mkdir(exist_ok=True)
        for path in work.glob("members/member_*.toml"):
            path.unlink()
        for rank, settings in enumerate(outcome.members, 1):
            write_case(
                work / "members" / f"member_{rank}.toml",
                case,
                settings,
                "One member of an ensemble. Fitted keys:",
            )
        buffer = io.BytesIO()
        np.savez_compressed(buffer, format=np.array(1), **outcome.maps)  # type: ignore[arg-type]
        write_atomically(work / "ensemble.npz", buffer.getvalue())
    write_json(work / "fit.json", outcome.findings)
    write_atomically(work / "report.html", report(outcome, target.name))
