"""The `report` command."""

from pathlib import Path
from typing import Annotated

import typer

from firecardiac.cli.common import say


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder, finished or not.")],
) -> None:
    """Write DIR/report.html, a self-contained report of a run."""
    from firecardiac.core.files import write_atomically
    from firecardiac.output.figures.report import report as page
    from firecardiac.output.results import Results

    write_atomically(folder / "report.html", page(Results(folder)))
    say(f"Wrote {folder / 'report.html'}")
