"""The `run` command."""

from pathlib import Path
from typing import Annotated

import typer

from firecardiac.cli.common import (
    CaseFile,
    PetscOptions,
    Plugins,
    Settings,
    Solver,
    load_plugins,
    petsc_options,
)


def run(
    case: CaseFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Default: results/NAME.")
    ] = None,
    settings: Settings = None,
    solver: Solver = None,
    petsc: PetscOptions = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the results in DIR.")] = False,
    resume: Annotated[bool, typer.Option("--resume", help="Continue from the checkpoint in DIR.")] = False,
    max_wall_time: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Stop with a checkpoint after this time, such as 90s, 30m or 12:00:00."
        ),
    ] = None,
    plugins: Plugins = None,
) -> None:
    """Run a case."""
    from firecardiac.workflows import api

    load_plugins(plugins)
    api.run(
        case,
        output,
        settings or (),
        solver=solver,
        petsc=petsc_options(petsc),
        overwrite=overwrite,
        resume=resume,
        max_wall_time=max_wall_time,
    )
