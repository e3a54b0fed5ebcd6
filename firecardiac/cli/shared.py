"""Arguments and printing that several commands have in common."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from firecardiac.parallel import launcher_rank

CaseFile = Annotated[Path, typer.Argument(metavar="CASE", help="A TOML case file.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a dotted case key; KEY= removes it. May be repeated."
    ),
]
Solver = Annotated[str | None, typer.Option(metavar="PRESET|FILE", help="A solver preset, by name or path.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def say(*lines: str) -> None:
    if launcher_rank() == 0:
        print(*lines, sep="\n", flush=True)


def say_json(value: Any) -> None:
    from firecardiac.output.files import plain

    say(json.dumps(plain(value), indent=2))
