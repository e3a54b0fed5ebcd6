"""The `gradient` command."""

from enum import StrEnum
from typing import Annotated, Any

import numpy as np
import typer

from firecardiac.cli.common import (
    AsJson,
    CaseFile,
    PetscOptions,
    Plugins,
    Settings,
    Solver,
    load_plugins,
    petsc_options,
    progress,
    say,
    say_json,
    say_table,
)

# A longer gradient is summed in the table.
_MOST_ROWS = 17


class Parts(StrEnum):
    """The parts of the tissue that may each have a derivative."""

    SEGMENTS = "segments"
    CELLS = "cells"


def _rows(output: str, findings: dict[str, Any], by: Parts | None) -> list[list[str]]:
    rows = []
    for key, gradient in findings["gradients"][output].items():
        values = findings["parameters"][key]
        part = "segment" if by is Parts.SEGMENTS else "value"
        names = (
            [f"{key}, {part} {index + 1}" for index in range(np.size(gradient))]
            if np.ndim(gradient)
            else [key]
        )
        changes = np.atleast_1d(gradient * values / (findings["values"][output] or np.nan))
        if len(names) > _MOST_ROWS:
            rows.append(
                [f"{key}, sum over {len(names):,}", "", f"{gradient.sum():.6g}", f"{changes.sum():.3g}"]
            )
            continue
        for name, value, slope, change in zip(names, np.atleast_1d(values), np.atleast_1d(gradient), changes):
            rows.append([name, f"{value:g}", f"{slope:.6g}", f"{change:.3g}" if value else ""])
    return rows


def gradient(
    case: CaseFile,
    of: Annotated[
        list[str] | None,
        typer.Option(metavar="OUTPUT", help="A dotted path in summary.json. May be repeated."),
    ] = None,
    wrt: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY", help="A dotted case key, as for --set. May be repeated."),
    ] = None,
    by: Annotated[
        Parts | None,
        typer.Option(help="Differentiate in each key's value in every AHA segment, or every cell."),
    ] = None,
    settings: Settings = None,
    solver: Solver = None,
    petsc: PetscOptions = None,
    plugins: Plugins = None,
    as_json: AsJson = False,
) -> None:
    """Differentiate a run's results with respect to its parameters, by the discrete adjoint."""
    from firecardiac.workflows import gradients

    load_plugins(plugins)
    parts: Any = by and by.value
    findings = gradients.gradient(
        case,
        of or (),
        wrt or (),
        settings or (),
        by=parts,
        solver=solver,
        petsc=petsc_options(petsc),
        progress=progress,
    )
    if as_json:
        return say_json(findings)
    for output, value in findings["values"].items():
        say(f"{output} = {value:.6g}")
        say_table([["Key", "Value", "Derivative", "% per %"], *_rows(output, findings, by)])
    if by is Parts.CELLS:
        say("For the derivative in each cell, add --json.")
