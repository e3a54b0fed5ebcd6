"""The `converge` command."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from firecardiac.cli.common import (
    AsJson,
    CaseFile,
    Plugins,
    Settings,
    load_plugins,
    progress,
    say,
    say_json,
    say_table,
)
from firecardiac.core.parallel import on_root, world
from firecardiac.errors import InputError


def _cells(row: dict[str, Any]) -> list[str]:
    unit = "" if row["unit"] == "1" else f" {row['unit']}"
    error = f"{row['error']:.2g} ({row['relative_error']:.1%})" if math.isfinite(row["error"]) else "unknown"
    advice = [row["mend"] or "", f"{row['cost']:.1f} times" if row["cost"] else ""]
    return [
        row["name"],
        f"{row['value']:.5g}{unit}",
        error,
        row["limited_by"] if row["error"] else "",
        *advice,
    ]


def converge(
    case: CaseFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The folder. By default results/NAME-converge.")
    ] = None,
    tolerance: Annotated[float, typer.Option(help="The acceptable relative error in each output.")] = 0.01,
    settings: Settings = None,
    plugins: Plugins = None,
    as_json: AsJson = False,
) -> None:
    """Estimate each output's error, by refining space and time for each physics in turn."""
    from firecardiac.workflows.api import prepared

    if not 0 < tolerance < 1:
        raise InputError("--tolerance: should be between 0 and 1, such as 0.01 for 1%.")
    load_plugins(plugins)
    loaded = prepared(case, settings or ())
    folder = output or Path("results", f"{case.stem}-converge")

    from firecardiac.core.files import write_json
    from firecardiac.output.figures.studies import errors_plot
    from firecardiac.workflows.convergence import study as refining

    study = refining.converge(loaded, folder, tolerance, progress)
    on_root(world(), lambda: write_json(folder / "converge.json", study))
    on_root(world(), lambda: errors_plot(study).savefig(folder / "converge.png"))
    if as_json:
        return say_json(study)
    header = ["Output", "Value", "Error", "Limited by", f"For {100 * tolerance:g}%", "Cost"]
    say_table([header, *map(_cells, study["quantities"])])
    say(*(f"warning: only a finer run reaches {name}." for name in study["not_reached"]))
    say(*(f"warning: {warning}" for warning in study["warnings"]), f"The plot and the runs are in {folder}")
