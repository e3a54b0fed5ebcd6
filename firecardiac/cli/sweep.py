"""The `sweep` command."""

from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from firecardiac.cli.common import CaseFile, Plugins, Settings, load_plugins, say, say_table
from firecardiac.cli.submit import DryRun, Nodes, Output, Ranks, Scheduler, SiteFile, Time
from firecardiac.errors import InputError

if TYPE_CHECKING:
    from firecardiac.workflows.sweep.designs import Design

# The most outputs whose indices are printed and drawn.
_MOST_SHOWN = 6


class Sampling(StrEnum):
    """The kinds of sampled design."""

    LHS = "lhs"
    SOBOL = "sobol"


def _say_sensitivity(
    design: "Design", rows: list[dict[str, Any]], outputs: Sequence[str], root: Path
) -> None:
    from firecardiac.core.files import FORMAT, write_json
    from firecardiac.output.figures.studies import sensitivity_plot

    if any(row["status"] != "completed" for row in rows):
        return say(
            "Sensitivity indices need every member. Repeat the command, or narrow the ranges if members fail."
        )
    indices = design.sensitivity(rows, outputs)
    write_json(root / "sensitivity.json", {"format": FORMAT, "design": design.kind, "indices": indices})
    shown = dict(list(indices.items())[: len(outputs) or _MOST_SHOWN])
    for output, by_key in shown.items():
        names = list(next(iter(by_key.values())))
        say_table(
            [
                [output, *names],
                *([key, *(f"{own[name]:.3g}" for name in names)] for key, own in by_key.items()),
            ]
        )
    if shown:
        sensitivity_plot(shown).savefig(root / "sensitivity.png")
    say(f"The indices of {len(indices)} output(s) that vary are in {root / 'sensitivity.json'}")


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
    sample: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=LOW:HIGH[:log]", help="A range to sample, in place of a grid. May be repeated."
        ),
    ] = None,
    design: Annotated[
        Sampling, typer.Option(help="A Latin hypercube, or a Sobol design for variance indices.")
    ] = Sampling.LHS,
    samples: Annotated[
        int,
        typer.Option(help="The number of samples. A Sobol design runs 2 more members than keys for each."),
    ] = 32,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the design.")] = 0,
    of: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OUTPUT", help="A column of the table whose sensitivity is wanted. May be repeated."
        ),
    ] = None,
) -> None:
    """Run a case over a grid or a sample of settings. Finished members are skipped, and others resumed."""
    from firecardiac.case.loading import parse_override
    from firecardiac.workflows.cluster.scripts import Job, arrays_of, script_text, submit_job
    from firecardiac.workflows.cluster.site import load_site
    from firecardiac.workflows.sweep import members as grid
    from firecardiac.workflows.sweep.designs import Design, Range
    from firecardiac.workflows.sweep.local_jobs import run_locally

    named_plugins = load_plugins(plugins)
    axes = [grid.parse_axis(text) for text in vary or ()]
    if solvers:
        axes.append(("solver", list(solvers)))
    if bool(axes) == bool(sample):
        raise InputError(
            "give at least one --vary KEY=A,B or --solver. Or give --sample KEY=LOW:HIGH, without those."
        )
    if not sample and (of or design is Sampling.SOBOL):
        raise InputError("--of and --design go with --sample KEY=LOW:HIGH.")
    kind: Any = design.value
    sampled = Design(kind, list(map(Range.parse, sample)), samples, seed) if sample else None
    root = output or Path("results", f"{case.stem}-sweep")
    overrides = dict(map(parse_override, settings or ()))
    if sampled:
        members = grid.members_with(case, overrides, sampled.settings(), root)
    else:
        members = grid.members_of(case, overrides, axes, root)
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
    if axes and (sheet := sweep_plot(rows, [key for key, _ in axes])):
        sheet.savefig(root / "sweep.png")
    say(
        f"{sum(row['status'] == 'completed' for row in rows)} of {len(rows)} are complete. "
        f"The table is {root / 'table.csv'}"
    )
    if sampled:
        _say_sensitivity(sampled, rows, of or (), root)
    raise typer.Exit(max(status if status >= 0 else 128 - status for status in statuses))
