"""The `sweep` command."""

from pathlib import Path
from typing import Annotated

import typer

from firecardiac.cli.common import CaseFile, Plugins, Settings, load_plugins, say
from firecardiac.cli.submit import DryRun, Nodes, Output, Ranks, Scheduler, SiteFile, Time
from firecardiac.errors import InputError


def sweep(
    case: CaseFile,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,...", help="An axis of the grid. May be repeated.")
    ] = None,
    solvers: Annotated[
        list[str] | None,
        typer.Option(
            "--solver", metavar="PRESET|FILE", help="A preset for the grid's solver axis. May be repeated."
        ),
    ] = None,
    output: Output = None,
    settings: Settings = None,
    jobs: Annotated[
        int, typer.Option(min=1, help="The number of members to run at once on this machine.")
    ] = 1,
    submit: Annotated[bool, typer.Option("--submit", help="Submit the members as a job array.")] = False,
    collect: Annotated[
        bool, typer.Option("--collect", help="Run nothing, and tabulate the existing results.")
    ] = False,
    site: SiteFile = None,
    ranks: Ranks = None,
    nodes: Nodes = None,
    time: Time = None,
    scheduler: Scheduler = None,
    dry_run: DryRun = False,
    plugins: Plugins = None,
) -> None:
    """Run a case over a grid of settings. Finished members are skipped, and unfinished ones resumed."""
    from firecardiac.case.loading import parse_override
    from firecardiac.workflows.cluster.scripts import Job, arrays_of, script_text, submit_job
    from firecardiac.workflows.cluster.site import load_site
    from firecardiac.workflows.sweep import members as grid
    from firecardiac.workflows.sweep.local_jobs import run_locally

    named_plugins = load_plugins(plugins)
    axes = [grid.parse_axis(text) for text in vary or ()]
    if solvers:
        axes.append(("solver", list(solvers)))
    if not axes:
        raise InputError("give at least one --vary KEY=A,B or --solver.")
    root = output or Path("results", f"{case.stem}-sweep")
    members = grid.members_of(case, dict(map(parse_override, settings or ())), axes, root)
    due = [] if collect else [member for member in members if member.summary()["status"] != "completed"]
    runs = [(member.case_file, member.folder) for member in due]
    job = Job(case.stem, runs, root / "job", named_plugins)
    profile = None
    if submit and due:
        profile = load_site(site, {"ranks": ranks, "nodes": nodes, "time": time, "scheduler": scheduler})
    if dry_run and profile:
        return say(*(script_text(part, profile) for part in arrays_of(job, profile)))
    if dry_run:
        return say(*(member.name for member in due))

    say(f"{len(members)} members, {len(due)} to run")
    for member in due:
        member.write_case()
    if profile:
        return say(submit_job(job, profile), "When it has finished, repeat this command with --collect.")
    statuses = [0]
    for member, status in run_locally(due, jobs, ranks or 1, named_plugins, say):
        statuses.append(status)
        outcome = f"exit status {status}; see {member.case_file.with_suffix('.log')}" if status else "done"
        say(f"{member.name}: {outcome}")

    from firecardiac.output.figures.studies import sweep_plot

    root.mkdir(parents=True, exist_ok=True)
    rows = grid.collect(members)
    grid.write_table(rows, root)
    if sheet := sweep_plot(rows, [key for key, _ in axes]):
        sheet.savefig(root / "sweep.png")
    say(
        f"{sum(row['status'] == 'completed' for row in rows)} of {len(rows)} are complete. "
        f"The table is {root / 'table.csv'}"
    )
    raise typer.Exit(max(status if status >= 0 else 128 - status for status in statuses))
