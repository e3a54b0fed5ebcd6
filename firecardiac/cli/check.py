"""The `check` command."""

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

if TYPE_CHECKING:
    from firecardiac.case.build.estimates import Estimate
    from firecardiac.case.schema.case import Case

Ranks = Annotated[
    int | None,
    typer.Option(min=1, help="Also estimate the memory, disk and time of a job on this many ranks."),
]
# With fewer cells than this on a rank, more ranks gain little.
_FEW_CELLS = 1000


def check(
    case: CaseFile,
    settings: Settings = None,
    solver: Solver = None,
    petsc: PetscOptions = None,
    plugins: Plugins = None,
    ranks: Ranks = None,
) -> None:
    """Check a case against its mesh and compile its forms, without running it."""
    from firecardiac.workflows import api

    load_plugins(plugins)
    loaded = api.prepared(case, settings or (), solver, petsc_options(petsc))
    if ranks and not _estimate_and_see_if_it_fits(loaded, ranks):
        say(f"{case} is too large to set up here, so its keys have not been checked against its mesh.")
        return
    about = api.check(loaded)
    from firecardiac.output.recording.summary import opening_lines

    say(*opening_lines(about), f"{case} is ready to run.")


def _estimate_and_see_if_it_fits(case: "Case", ranks: int) -> bool:
    from firecardiac.case.build.estimates import estimate, mesh_counts
    from firecardiac.core.memory import memory_bytes
    from firecardiac.errors import located

    with located(case.source):
        counts = mesh_counts(case)
        say(*_lines(case, estimate(case, ranks, counts)))
        # Allow only half the memory, since a login node is shared.
        return estimate(case, 1, counts).all_ranks < memory_bytes() / 2


def _lines(case: "Case", job: "Estimate") -> list[str]:
    nodes = f" and {job.nodes / job.ranks:,.0f} nodes" if job.nodes else ""
    is_compressed = case.output.compress or case.output.digits
    is_adaptive = any(getattr(case, name).adaptive for name in case.given("electrophysiology", "mechanics"))
    unless = " with fixed steps, and less with adaptive ones" if is_adaptive else ""
    lines = [
        f"Estimates for {job.ranks:,} rank(s), each with {job.cells / job.ranks:,.0f} cells{nodes}:",
        f"  Memory: {_size(job.largest_rank)} on the largest rank, and {_size(job.all_ranks)} in all",
        f"  Disk: {_size(job.disk)}{' before compression' if is_compressed else ''}",
        f"  Time: {_duration(job.seconds)}{unless}",
        "  Ask for 1.5 times that memory and 3 times that time.",
    ]
    if job.largest_rank > 1.5 * job.all_ranks / job.ranks:
        lines.append("  Rank 0 makes the mesh alone. `mesh convert CASE mesh.h5` would spare it that.")
    if job.ranks > 1 and job.cells < _FEW_CELLS * job.ranks and job.nodes < 4 * _FEW_CELLS * job.ranks:
        lines.append("  Each rank has so little to do that fewer would be about as fast.")
    return lines


def _size(count: float) -> str:
    return f"{count / 2**20:.0f} MiB" if count < 2**30 else f"{count / 2**30:,.1f} GiB"


def _duration(seconds: float) -> str:
    return f"{max(seconds / 60, 1):.0f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"
