"""The `example` command."""

from pathlib import Path
from typing import Annotated

import typer

from firecardiac.cli.common import say, say_table
from firecardiac.errors import InputError
from firecardiac.workflows.examples import example_names, example_summary, example_text


def example(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Omit it to list the examples.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Default: NAME.toml, here.")
    ] = None,
) -> None:
    """List the example cases, or copy one here."""
    if name is None:
        say_table([[known, example_summary(known)] for known in example_names()])
        say("", "Copy one with: firecardiac example NAME")
        return
    text = example_text(name)
    file_name = f"{name.removesuffix('.toml')}.toml"
    path = output or Path(file_name)
    if path.is_dir():
        path /= file_name
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path}: exists already. Move it, or choose another name with -o.") from None
    say(f"Wrote {path}. Run it with: firecardiac run {path}")
