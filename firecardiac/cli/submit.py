"""The `submit` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from firecardiac.cli.common import (
    CaseFile,
    PetscOptions,
    Plugins,
    Settings,
    Solver,
    load_plugins,
    petsc_options,
    say,
)
from firecardiac.errors import InputError, located

if TYPE_CHECKING:
    from firecardiac.case.schema.case import Case

Output = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="DIR", help="Default: under results/.")
]
SiteFile = Annotated[
    Path | None, typer.Option("--site", metavar="FILE", help="Default: ~/.config/firecardiac/site.toml.")
]
Ranks = Annotated[int | None, typer.Option(min=1, help="MPI ranks of each run, over all its nodes.")]
Nodes = Annotated[int | None, typer.Option(min=1)]
Time = Annotated[str | None, typer.Option(help="The time limit, such as 30m or 12:00:00.")]
Scheduler = Annotated[str | None, typer.Option(help="slurm or pbs.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print what would run, and write nothing.")]


def _check_same_model(case: "Case", jobs: Path) -> None:
    """Refuse a folder to which another model was submitted. A queued job has left only its case there."""
    from firecardiac.case.identity import case_changes, model_keys
    from firecardiac.case.loading import load_case

    for earlier in sorted(jobs.glob("case*.toml")):
        if changes := case_changes(model_keys(load_case(earlier)), case):
            raise InputError(
                f"{jobs.parent}: a job with another model was submitted here: {changes[0]}. "
                f"Choose another folder with -o, or cancel that job and remove {jobs}."
            )


def submit(
    case: CaseFile,
    output: Output = None,
    settings: Settings = None,
    solver: Solver = None,
    petsc: PetscOptions = None,
    site: SiteFile = None,
    ranks: Ranks = None,
    nodes: Nodes = None,
    time: Time = None,
    scheduler: Scheduler = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the run in DIR.")] = False,
    dry_run: DryRun = False,
    plugins: Plugins = None,
) -> None:
    """Submit a case as a batch job that requeues itself until it is done."""
    from firecardiac.case.identity import input_files
    from firecardiac.case.writing import to_toml
    from firecardiac.core.files import write_atomically
    from firecardiac.output.folder import RunFolder, unused_path
    from firecardiac.workflows.api import prepared
    from firecardiac.workflows.cluster.scripts import Job, script_text, submit_job
    from firecardiac.workflows.cluster.site import load_site

    named_plugins = load_plugins(plugins)
    loaded = prepared(case, settings or (), solver, petsc_options(petsc))
    with located(case):
        input_files(loaded)  # report a missing file now, rather than after the wait in the queue
    profile = load_site(site, {"ranks": ranks, "nodes": nodes, "time": time, "scheduler": scheduler})
    folder = output or Path("results", case.stem)
    frozen = unused_path(folder / "job" / "case.toml")
    job = Job(case.stem, [(frozen, folder)], frozen.parent, named_plugins)
    if dry_run:
        return say(script_text(job, profile))
    if not resume and any(entry.name != "job" for entry in folder.glob("[!.]*")):
        RunFolder(folder).check_free(overwrite=False)
    _check_same_model(loaded, frozen.parent)
    # The job runs its own copy of the case, so the original can be edited or resubmitted while it waits.
    frozen.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(frozen, to_toml(loaded.to_dict()))
    say(submit_job(job, profile), f"Results go to {folder}, and the job's log to {job.folder}")
