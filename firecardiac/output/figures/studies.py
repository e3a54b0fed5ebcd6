"""Tables and plots of solver comparisons, convergence studies and parameter sweeps."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from firecardiac.core.files import Json
from firecardiac.output.figures.plots import as_text
from firecardiac.output.figures.scene import figure

# The heading of each column of a solver comparison, by its key in a row.
COLUMNS = {
    "newton_iterations": "Newton",
    "krylov_per_newton": "Krylov/Newton",
    "assembly_seconds": "assembly s",
    "setup_seconds": "set-up s",
    "solve_seconds": "solve s",
    "seconds": "total s",
    "memory_mib": "MiB",
    "distance": "distance",
}

# The smallest error that is plotted, in percent. Smaller errors are drawn at this value.
_MIN_ERROR = 0.01

_SHOWN = (
    r"activated_fraction|probes\..*\.(activation_time|apd90)|cavity_volume\..*\.min|J\.min|wall_seconds"
    r"|mechanics\.krylov_iterations|circulation\..*\.(ejection_fraction|stroke_volume)"
)


def table_rows(rows: Sequence[dict[str, Json]]) -> list[list[str]]:
    """Return a solver comparison as a header and rows of text, to three digits and with - for no value."""
    table = [["solver", "cells", "state", "status", *COLUMNS.values()]]
    for row in rows:
        figures = [_three_digits(row[key]) if key in row else "-" for key in COLUMNS]
        table.append([row["solver"], str(row["cells"]), row["state"], row["status"], *figures])
    return table


def _three_digits(value: float) -> str:
    # Formatted twice, so that 1234 becomes 1230 and not 1.23e+03.
    rounded = float(f"{value:.3g}")
    return f"{rounded:g}"


def comparison_notes(rows: Sequence[dict[str, Json]]) -> list[str]:
    """Return distinct lines on why each failed preset failed, and on options that PETSc never read."""
    lines = [f"{row['solver']}: {row['reason']}" for row in rows if "reason" in row]
    for row in rows:
        if row.get("unread_options"):
            lines.append(f"{row['solver']}: PETSc never read {', '.join(row['unread_options'])}")
    return list(dict.fromkeys(lines))


def comparison_plot(rows: Sequence[dict[str, Json]]) -> Figure:
    """Plot a solver comparison as bars: seconds per step by stage, Krylov iterations, and memory in MiB."""
    sheet, panels = figure(1, 3, (4.5, 1.2 + 0.3 * len(rows)), sharey=True)
    time, iterations, memory = panels
    places = np.arange(len(rows))[::-1]
    left = np.zeros(len(rows))
    for key in ("assembly_seconds", "setup_seconds", "solve_seconds"):
        widths = np.array([row.get(key, 0) for row in rows])
        time.barh(places, widths, left=left, label=COLUMNS[key].removesuffix(" s"))
        left += widths
    labels = [as_text(f"{row['solver']}, {row['cells']} cells, {row['state']}") for row in rows]
    time.set_yticks(places, labels)
    time.set_xlabel("seconds a step")
    time.legend()
    for axes, key, label in (
        (iterations, "krylov_per_newton", "Krylov iterations per Newton iteration"),
        (memory, "memory_mib", "memory added (MiB)"),
    ):
        axes.barh(places, [row.get(key, 0) for row in rows], color="grey")
        axes.set_xlabel(label)
    for place, row in zip(places, rows):
        if row["status"] != "converged":
            time.text(0, place, f" {row['status']}", color="firebrick", va="center")
    return sheet


def errors_plot(study: dict[str, Any]) -> Figure:
    """Plot a convergence study: each output's estimated error as a bar, and each setting's part as a mark."""
    rows = study["quantities"]
    sheet = Figure(figsize=(8, 1.6 + 0.28 * len(rows)), layout="constrained")
    axes = sheet.subplots()
    places = np.arange(len(rows))
    totals = np.array([100 * row["relative_error"] for row in rows]).clip(_MIN_ERROR, 1e3)
    axes.barh(places, totals, color="0.85", label="in all")
    for setting, marker in zip(rows[0]["errors"] if rows else (), "osD^"):
        parts = [
            100 * abs(row["errors"][setting]) * row["relative_error"] / (row["error"] or 1) for row in rows
        ]
        axes.plot(np.clip(parts, _MIN_ERROR, 1e3), places, marker, fillstyle="none", label=setting)
    axes.axvline(100 * study["tolerance"], color="k", linestyle=":", label="tolerance")
    axes.set_yticks(places, [as_text(row["name"]) for row in rows])
    axes.set(xscale="log", xlabel="estimated error (%)", ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlim(left=0.8 * _MIN_ERROR)
    sheet.legend(loc="outside upper center", ncols=3, frameon=False)
    return sheet


def _results_to_show(rows: Sequence[dict[str, Json]]) -> list[str]:
    """Return the keys of the first twelve main results for which any row has a value."""
    found = []
    for row in rows:
        for key, value in row.items():
            if re.fullmatch(_SHOWN, key) and value is not None and key not in found:
                found.append(key)
    return found[:12]


def sweep_plot(rows: Sequence[dict[str, Json]], keys: Sequence[str]) -> Figure | None:
    """Plot a sweep's main results against its first key, with a line for each combination of the others.

    Each row holds one run's status, its values of the swept `keys`, and its summary under dotted keys. Only
    completed runs are plotted, and the result is None if they have nothing to show.
    """
    finished = [row for row in rows if row["status"] == "completed"]
    shown = _results_to_show(finished)
    if not shown:
        return None
    first_key = keys[0]
    lines: dict[str, list[dict[str, Json]]] = {}
    for row in finished:
        label = ", ".join(f"{key} = {row[key]}" for key in keys[1:])
        lines.setdefault(label, []).append(row)
    numeric = all(type(row[first_key]) in (int, float) for row in finished)
    style = "o-" if numeric else "o"

    sheet, axes = figure(math.ceil(len(shown) / 3), min(3, len(shown)), (4.0, 2.8))
    for panel, key in zip(axes, shown):
        for label, line in lines.items():
            x = [row[first_key] for row in line]
            if not numeric:
                x = [as_text(str(value)) for value in x]
            y = [math.nan if row.get(key) is None else row[key] for row in line]
            panel.plot(x, y, style, label=as_text(label))
        panel.set_xlabel(as_text(first_key))
        panel.set_title(as_text(key), fontsize=10)
    for panel in axes[len(shown) :]:
        panel.set_axis_off()
    if 1 < len(lines) <= 12:
        axes[0].legend(fontsize=8)
    return sheet


def sensitivity_plot(indices: Mapping[str, Mapping[str, Mapping[str, float]]]) -> Figure:
    """Draw each output's sensitivity indices for each key, with their 95% intervals if they have any."""
    keys = list(next(iter(indices.values())))
    columns = min(len(indices), 3)
    sheet, panels = figure(-(-len(indices) // columns), columns, (4.6, 1.4 + 0.4 * len(keys)), sharey=True)
    for axes, (output, by_key) in zip(panels, indices.items()):
        names = [name for name in ("first_order", "total", "rank_correlation") if name in by_key[keys[0]]]
        for offset, name in enumerate(names):
            places = np.arange(len(keys)) + 0.8 * (offset + 0.5) / len(names) - 0.4
            axes.barh(
                places, [by_key[key][name] for key in keys], 0.8 / len(names), label=name.replace("_", " ")
            )
            if f"{name}_low" in by_key[keys[0]]:
                axes.hlines(
                    places, *([by_key[key][f"{name}_{end}"] for key in keys] for end in ("low", "high")), "k"
                )
        axes.set_yticks(range(len(keys)), keys)
        axes.set_title(output, fontsize=10)
    for axes in panels[len(indices) :]:
        axes.remove()
    sheet.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return sheet
