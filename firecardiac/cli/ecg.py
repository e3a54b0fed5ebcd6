"""The `ecg` command."""

from pathlib import Path
from typing import Annotated

import typer

from firecardiac.cli.common import AsJson, say, say_json, say_table
from firecardiac.errors import InputError, located


def ecg(
    source: Annotated[
        Path, typer.Argument(metavar="DIR|FILE", help="A run's folder, a CSV file or a WFDB record.")
    ],
    against: Annotated[
        Path | None, typer.Option(metavar="DIR|FILE", help="A second ECG to correlate with.")
    ] = None,
    picture: Annotated[Path | None, typer.Option(metavar="PNG", help="Draw the beat on ECG paper.")] = None,
    as_json: AsJson = False,
    rate: Annotated[
        float | None,
        typer.Option(metavar="HZ", min=1, help="The sampling rate, for a table that has no times."),
    ] = None,
) -> None:
    """Measure QRS duration, axis and QT interval on a 12-lead ECG's median beat, or compare two ECGs."""
    from firecardiac.core.files import FORMAT
    from firecardiac.electrophysiology.ecg.leads import LEADS, Recording
    from firecardiac.output.ecg.comparison import match, read_beat, typical_beat
    from firecardiac.output.ecg.reading import read_ecg
    from firecardiac.output.ecg.readings import ecg_readings, ecg_table
    from firecardiac.output.figures.drawing import figure
    from firecardiac.output.figures.ecg import PAPER_SIZE, draw_paper
    from firecardiac.output.folder import RunFolder

    def recording_in(path: Path, notes: list[str]) -> Recording:
        if path.is_dir() and not RunFolder(path).ecg.exists():
            raise InputError(f"{path}: has no ecg.csv. Add [ecg] to its case, and run it again.")
        recording = read_ecg(RunFolder(path).ecg if path.is_dir() else path, rate, notes)
        with located(path):
            read_beat(recording)
        return recording

    if picture and (picture.exists() or picture.suffix.lower() not in (".png", ".pdf", ".svg")):
        raise InputError(f"--picture {picture}: give a .png, .pdf or .svg file that does not exist yet.")
    notes: list[str] = []
    recording = recording_in(source, notes)
    readings = ecg_readings(recording)
    readings["notes"] = notes + readings["notes"]
    found = None
    if against:
        theirs: list[str] = []
        found = match(recording, recording_in(against, theirs))
        readings["notes"] += [f"{against.name}: {note}" for note in theirs]
    if picture:
        sheet, (axes,) = figure(size=PAPER_SIZE)
        draw_paper(axes, typical_beat(recording), found.recorded if found else None, readings)
        if against:
            axes.set_title(f"{source.name} in black, {against.name} in blue\n{axes.get_title()}", fontsize=10)
        sheet.savefig(picture)
    if as_json:
        correlations = {"correlation": found.whole, "qrs_correlation": found.qrs} if found else {}
        return say_json({"format": FORMAT, **readings, **correlations})
    say_table(ecg_table(readings))
    for kind in ("note", "warning"):
        for line in readings[f"{kind}s"]:
            say(f"{kind}: {line}.")
    if found:
        rows = [["Correlation", *LEADS]]
        for title, values in (("Whole beat", found.whole), ("QRS", found.qrs)):
            rows.append([title, *(f"{values[lead]:.2f}" if values else "no T" for lead in LEADS)])
        say("")
        say_table(rows)
