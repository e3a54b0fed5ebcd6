"""The `fit` command."""

from pathlib import Path
from typing import Annotated

import typer

from firecardiac.cli.common import (
    AsJson,
    CaseFile,
    Plugins,
    Settings,
    Solver,
    load_plugins,
    progress,
    say,
    say_json,
    say_table,
)


def fit(
    case: CaseFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="CASE", help="By default NAME-fitted.toml.")
    ] = None,
    folder: Annotated[
        Path | None, typer.Option(help="The folder of the report, from which a stopped fit resumes.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Start again, and replace an earlier fit.")
    ] = False,
    max_wall_time: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Stop resumably before this, such as 12h.")
    ] = None,
    settings: Settings = None,
    solver: Solver = None,
    plugins: Plugins = None,
    as_json: AsJson = False,
) -> None:
    """Fit the parameters that the case's [fit] frees to its measurements. Exits 1 if it has not converged."""
    from firecardiac.workflows.fitting import api

    load_plugins(plugins)
    findings = api.fit(
        case,
        output,
        settings or (),
        folder=folder,
        overwrite=overwrite,
        solver=solver,
        max_wall_time=max_wall_time,
        say=progress,
    )
    if as_json:
        say_json(findings)
    else:
        from firecardiac.workflows.fitting.report import measurement_rows, parameter_rows, verdicts

        say_table(parameter_rows(findings))
        say_table(measurement_rows(findings))
        say(*verdicts(findings), *(f"warning: {warning}" for warning in findings["warnings"]))
        say(f"Wrote {findings['case']}, and the report {findings['report']}")
    raise typer.Exit(0 if findings["converged"] else 1)
