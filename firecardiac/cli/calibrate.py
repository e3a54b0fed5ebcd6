"""The `calibrate` command."""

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
from firecardiac.cli.mesh import Overwrite, check_target


def _cells(figure: dict[str, Any]) -> list[str]:
    from firecardiac.output.clinical.normal_ranges import PER_OUR_UNIT

    unit = "mL" if "volume" in figure["name"] else "mmHg"
    values = [f"{figure[key] * PER_OUR_UNIT[unit]:.1f}" for key in ("value", "target")]
    return [f"{figure['name']} ({unit})", *values, f"{figure['miss']:+.1%}", figure["role"]]


def calibrate(
    case: CaseFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="CASE", help="By default NAME-calibrated.toml.")
    ] = None,
    folder: Annotated[
        Path | None, typer.Option(help="The working folder, from which a stopped calibration resumes.")
    ] = None,
    beats: Annotated[int, typer.Option(help="The maximum number of 3D beats.")] = 9,
    tolerance: Annotated[float, typer.Option(help="The allowed relative error in each measurement.")] = 0.05,
    overwrite: Overwrite = False,
    settings: Settings = None,
    plugins: Plugins = None,
    as_json: AsJson = False,
) -> None:
    """Fit a case to its [measured] volumes and pressures. Exits 1 if the fit is outside the tolerance."""
    from firecardiac.workflows.calibration import api

    output = output or case.with_name(f"{case.stem}-calibrated.toml")
    check_target(output, overwrite)
    load_plugins(plugins)
    findings = api.calibrate(
        case, output, settings or (), folder=folder, most_beats=beats, tolerance=tolerance, say=progress
    )
    if as_json:
        say_json(findings)
    else:
        say_table([["Fitted", ""], *([key, f"{value:g}"] for key, value in findings["fitted"].items())])
        say_table([["", "Model", "Target", "Error", "Target is"], *map(_cells, findings["figures"])])
        say(*(f"warning: {warning}" for warning in findings["warnings"]))
        verdict = "meets" if findings["met"] else "MISSES"
        say(
            f"After {findings['beats']} beats it {verdict} the measurements, "
            f"with beat {findings['kept_beat']}.",
            f"Wrote {output}. Run it with: firecardiac run {output}",
        )
        if not findings["met"]:
            say("To go on, add --overwrite and more --beats. If the fit does not improve, check [measured].")
    raise typer.Exit(0 if findings["met"] else 1)
