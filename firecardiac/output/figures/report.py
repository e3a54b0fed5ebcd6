"""One self-contained HTML page about a run, finished or not."""

import base64
import io
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template

from firecardiac.core.files import Json
from firecardiac.output.clinical.normal_ranges import reading_table
from firecardiac.output.ecg.readings import ecg_table
from firecardiac.output.figures.plots import PLOTS, main_field
from firecardiac.output.figures.scene import Scene, spread
from firecardiac.output.results import Results

MAX_FRAMES = 60

_TITLES = {
    "twelve_leads": "Twelve leads",
    "purkinje": "Purkinje network",
    "maps": "Activation time and action potential duration",
    "probes": "Traces at the probes",
    "volumes": "Volumes",
    "loops": "Pressure and volume",
    "wiggers": "Wiggers diagram",
    "strains": "Strain, twist and plane displacement",
    "bullseye": "Segments",
    "ecg": "Electrodes",
    "solver": "Solver iterations",
}
_STATUS = {
    "completed": "Completed",
    "running": "Unfinished: still running, or killed. It had reached",
    "stopped": "Stopped early, and can be resumed. It reached",
    "failed": "Failed after",
}
# From keys of the summary to the headings of their columns.
_PROBE_COLUMNS = {"activation_time": "activated (ms)", "apd90": "APD90 (ms)", "activations": "beats"}
_VOLUME_COLUMNS = {key: key for key in ("initial", "min", "max", "final")}
_BEAT_COLUMNS = {
    "stroke_volume": "stroke (mm³)",
    "ejection_fraction": "EF",
    "peak_pressure": "peak (kPa)",
    "stroke_work": "work (µJ)",
}


def embedded(save: Callable[..., None]) -> str:
    """Return a data URL of the PNG that `save`, a method of an image or a figure, writes."""
    buffer = io.BytesIO()
    save(buffer, format="png")
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _text(value: object) -> str:
    """Return the HTML of one cell of a table, with floats to four digits."""
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if value is None:
        return "–"
    if isinstance(value, float):
        # Formatted twice, so that 12345 becomes 12340 and not 1.234e+04.
        rounded = float(f"{value:.4g}")
        return f"{rounded:g}"
    return escape(str(value))


def html_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return the HTML of a heading and its table, or nothing if there are no rows."""
    body = ""
    for row in rows:
        cells = "".join(f"<td>{_text(cell)}</td>" for cell in row)
        body += f"<tr>{cells}</tr>"
    if not body:
        return ""
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    return f"<h2>{title}</h2><table><tr>{head}</tr>{body}</table>"


def _by_name(title: str, entries: Mapping[str, Mapping[str, Json]], columns: Mapping[str, str]) -> str:
    """Return a table with a row for each entry, and those `columns` that any entry has."""
    present = [key for key in columns if any(key in entry for entry in entries.values())]
    headings = [columns[key] for key in present]
    rows = [[name, *map(entry.get, present)] for name, entry in entries.items()]
    return html_table(title, ["", *headings], rows)


def _time_spent(summary: Mapping[str, Json]) -> list[tuple[str, float, str]]:
    """Return each stage of the work, its seconds, and its share of the wall time."""
    parts = {}
    if "electrophysiology" in summary:
        parts["Electrophysiology"] = summary["electrophysiology"]["seconds"]
    mechanics = summary.get("mechanics")
    if mechanics:
        newton = mechanics["newton_seconds"]
        rest = mechanics["seconds"] - newton["residual"] - newton["jacobian"] - newton["setup"]
        parts["Mechanics: assembly"] = newton["residual"] + newton["jacobian"]
        parts["Mechanics: preconditioner set-up"] = newton["setup"]
        parts["Mechanics: solves and the rest"] = rest
    total = summary["wall_seconds"]
    parts["Coupling and output"] = max(total - sum(parts.values()), 0.0)
    return [(name, seconds, f"{seconds / total:.0%}") for name, seconds in parts.items()]


def _overview(summary: Mapping[str, Json]) -> dict[str, Json]:
    overview = {
        "Ranks": summary["ranks"],
        "Cells": summary["mesh"]["cells"],
        "Peak memory (MiB)": summary["peak_memory_mib"],
    }
    tissue = summary.get("electrophysiology")
    if tissue:
        overview["Activated"] = f"{summary['activated_fraction']:.1%}"
        overview["Electrophysiology"] = f"{tissue['nodes']:,} nodes, {tissue['solver']}"
    mechanics = summary.get("mechanics")
    if mechanics:
        overview["Mechanics"] = f"{mechanics['unknowns']:,} unknowns, {mechanics['solver']}"
        overview["Range of J"] = list(summary["J"].values())
    return overview


def _tables(summary: Mapping[str, Json]) -> str:
    tables = [html_table("Summary", [], _overview(summary).items())]
    if summary.get("electrophysiology"):
        tables.append(_by_name("Probes", summary["probes"], _PROBE_COLUMNS))
    tables.append(_by_name("Cavity volume (mm³)", summary.get("cavity_volume", {}), _VOLUME_COLUMNS))
    if summary.get("heart"):
        header, *rows = reading_table(summary["heart"])
        tables.append(html_table("Last whole beat", header, rows))
    else:
        tables.append(_by_name("Last whole beat", summary.get("circulation", {}), _BEAT_COLUMNS))
    if summary.get("ecg"):
        header, *rows = ecg_table(summary["ecg"])
        tables.append(html_table("ECG", header, rows))
    tables.append(html_table("Where the time went", ["", "seconds", "share"], _time_spent(summary)))
    return "".join(tables)


def _plot_sections(results: Results) -> str:
    sections = []
    for name, title in _TITLES.items():
        sheet = PLOTS[name](results) if name in PLOTS else None
        if sheet:
            sections.append(f'<h2>{title}</h2><img alt="{title}" src="{embedded(sheet.savefig)}">')
    return "".join(sections)


def report(results: Results) -> str:
    """Return the page's HTML: the run's status and warnings, an animation, tables, plots and the case."""
    summary = results.summary
    scene = Scene(results, main_field(results))
    images = scene.images(spread(len(results.times), MAX_FRAMES))
    frames = [embedded(image.save) for image in images]
    notices = [*summary["warnings"], *summary["mesh"]["notes"]]
    if summary.get("error"):
        notices.insert(0, summary["error"])
    template = Template(Path(__file__).with_suffix(".html").read_text(encoding="utf-8"))
    return template.substitute(
        title=escape(results.path.resolve().name),
        status=f"{_STATUS[summary['status']]} {summary['time']:g} of {results.case['time']['end']:g} ms.",
        warnings="".join(f'<p class="warning">{escape(notice)}</p>' for notice in notices),
        first_frame=frames[0],
        frames=json.dumps(frames),
        tables=_tables(summary),
        sections=_plot_sections(results),
        case=escape(results.case_text),
    )
