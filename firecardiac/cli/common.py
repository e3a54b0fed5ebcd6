"""Arguments and printing that several commands have in common."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from firecardiac.core.parallel import launcher_rank
from firecardiac.core.text import aligned
from firecardiac.solvers.preset_files import SETTINGS

_TRUTH = {"true": True, "false": False}

CaseFile = Annotated[Path, typer.Argument(metavar="CASE", help="A TOML case file.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a dotted case key; KEY= removes it. May be repeated."
    ),
]
Solver = Annotated[str | None, typer.Option(metavar="PRESET|FILE", help="A solver preset, by name or path.")]
PetscOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--petsc",
        metavar="KEY[=VALUE]",
        help=(
            "Override a PETSc option of the mechanics solver, or with ep_ in front, "
            "of the electrophysiology solver. May be repeated."
        ),
    ),
]
Plugins = Annotated[
    list[str] | None,
    typer.Option(
        "--plugin",
        metavar="FILE|MODULE",
        help="Run this Python code first, so that the case can name its laws. May be repeated.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def load_plugins(sources: list[str] | None) -> list[str]:
    """Register the laws of each plugin, and return the plugins' names in a form that works from any
    folder.
    """
    from firecardiac.models.plugins import is_file_name, load_plugin

    named = []
    for source in sources or ():
        load_plugin(source)
        named.append(str(Path(source).expanduser().resolve()) if is_file_name(source) else source)
    return named


def petsc_options(texts: list[str] | None) -> dict[str, Any]:
    """Parse each KEY=VALUE, or KEY alone for a flag, into a dictionary of options."""
    pairs = (text.lstrip("-").partition("=") for text in texts or ())
    options = {key: value if equals else "" for key, equals, value in pairs}
    # PETSc parses its own options from text, but a preset's Boolean settings need converting.
    return options | {key: _TRUTH.get(options[key], options[key]) for key in SETTINGS if key in options}


def say(*lines: str) -> None:
    """Print on rank 0."""
    if launcher_rank() == 0:
        print(*lines, sep="\n", flush=True)


def progress(line: str) -> None:
    """Print a line of progress to standard error on rank 0, to keep it apart from the results."""
    if launcher_rank() == 0:
        print(line, file=sys.stderr, flush=True)


def say_json(value: object) -> None:
    """Print as JSON on rank 0, with null for NaN."""
    from firecardiac.core.files import plain

    say(json.dumps(plain(value), indent=2))


def say_table(rows: list[list[str]]) -> None:
    """Print in aligned columns on rank 0."""
    say(*aligned(rows))
