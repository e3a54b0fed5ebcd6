from pathlib import Path
from typing import Annotated

import typer

from firecardiac.cli.shared import CaseFile, PetscOptions, Settings, Solver, petsc_options


def run(
    case: CaseFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Default: results/NAME.")
    ] = None,
    settings: Settings = None,
    solver: Solver = None,
    petsc: PetscOptions = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the results in DIR.")] = False,
) -> None:
    """Run a case."""
    from firecardiac import api

    api.run(case, output, settings or (), solver=solver, petsc=petsc_options(petsc), overwrite=overwrite)
