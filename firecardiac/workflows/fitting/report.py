"""One self-contained HTML page about a fit: its parameters, and the model beside the data."""

import math
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from firecardiac.output.figures.drawing import figure
from firecardiac.output.figures.report import embedded, html_table
from firecardiac.workflows.fitting.measurements import Measurement
from firecardiac.workflows.fitting.outcome import Outcome, listed

_MOST_ROWS = 80
_MOST_DOTS = 6000


def verdicts(findings: dict[str, Any]) -> Iterator[str]:
    """Yield sentences that say what the data cannot determine."""
    if names := findings["undetermined"]:
        count = len(findings["parameters"])
        yield f"The data do not determine {len(names):,} of the {count:,} values: {listed(names)}."
    if pairs := [" and ".join(own["names"]) for own in findings["confounded"]]:
        yield f"These are determined only together: {listed(pairs)}."
    if not (names or pairs):
        yield "The data determine every value."
    if (ensemble := findings.get("ensemble")) and ensemble["members"] > 1:
        yield (
            f"{ensemble['members']} activation maps fit about equally well. They differ by "
            f"{ensemble['map_deviation']:.1f} ms (root mean square standard deviation), so use all of them."
        )


def parameter_rows(findings: dict[str, Any]) -> list[list[str]]:
    """Return a header, and a row for each of the first parameters."""
    rows = [["Parameter", "Case", "Fitted", "± SD", "Prior SD", ""]]
    for own in findings["parameters"][:_MOST_ROWS]:
        remark = "at a bound" if own["at_bound"] else "" if own["determined"] else "not determined"
        rows.append(
            [
                own["name"],
                *(f"{own[key]:.4g}" for key in ("initial", "value")),
                *(f"{own[key]:.2g}" for key in ("deviation", "prior_deviation")),
                remark,
            ]
        )
    if (more := len(findings["parameters"]) - _MOST_ROWS) > 0:
        rows.append([f"and {more:,} more, in fit.json", *[""] * 5])
    return rows


def measurement_rows(findings: dict[str, Any]) -> list[list[str]]:
    """Return a header, and a row for each measurement with its root mean square error."""
    rows = [["Measurement", "Values", "Error before", "Error after", "Deviation", "Unit"]]
    for own in findings["measurements"]:
        rows.append(
            [
                own["name"],
                f"{own['count']:,}",
                *(f"{own[key]:.3g}" for key in ("initial_error", "error", "deviation")),
                own["unit"],
            ]
        )
    return rows


def _error_bars(parameters: Sequence[dict[str, Any]]) -> Figure:
    sheet, (axes,) = figure(size=(9, 1.2 + 0.22 * len(parameters)))
    for row, own in enumerate(parameters):
        scale = own["prior_deviation"]
        colour = "C0" if own["determined"] else "C3"
        axes.errorbar(
            own["change_in_prior_deviations"],
            row,
            xerr=2 * own["deviation"] / scale,
            fmt="o",
            ms=4,
            color=colour,
        )
    axes.axvspan(-2, 2, color="0.93", zorder=0)
    axes.set_yticks(range(len(parameters)), [own["name"] for own in parameters], fontsize=8)
    axes.set(
        xlabel="Change from the case, in prior SD. Bars are ± 2 SD, and red is not determined",
        ylim=(len(parameters), -1),
    )
    return sheet


def _beside_the_data(own: Measurement, first: np.ndarray, last: np.ndarray) -> Figure:
    before, after = (own.measured + own.deviation * residuals for residuals in (first, last))
    if own.times is not None and own.labels:
        columns = min(len(own.labels), 6 if len(own.labels) > 8 else 4)
        size = (2.0, 1.7) if len(own.labels) > 1 else (5.0, 3.2)
        sheet, panels = figure(math.ceil(len(own.labels) / columns), columns, size, sharex=True, sharey=True)
        for index, (axes, label) in enumerate(zip(panels, own.labels)):
            axes.plot(own.times, own.measured[:, index], "k.", ms=3, label="measured")
            axes.plot(own.times, before[:, index], color="0.7", label="before")
            axes.plot(own.times, after[:, index], color="C0", label="fitted")
            axes.set_title(label, fontsize=9)
        for axes in panels[len(own.labels) :]:
            axes.remove()
        sheet.supxlabel("Time (ms)")
        sheet.supylabel(own.unit if own.unit != "1" else own.title)
        sheet.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
        return sheet
    sheet, (axes,) = figure(size=(5.0, 3.2))
    for values, colour, label in ((before, "0.7", "before"), (after, "C0", "fitted")):
        if own.times is None:
            axes.plot(own.measured[0], values[0], ".", ms=4, color=colour, label=label)
        else:
            axes.plot(
                own.times,
                np.sqrt(np.nanmean((values - own.measured) ** 2, axis=1)),
                color=colour,
                label=label,
            )
    if own.times is None:
        axes.axline((np.nanmean(own.measured),) * 2, slope=1, color="k", lw=0.8)
        axes.set(xlabel=f"Measured {own.unit}", ylabel=f"Model {own.unit}")
    else:
        axes.set(xlabel="Time (ms)", ylabel=f"Root mean square error ({own.unit})", ylim=(0, None))
    axes.legend()
    return sheet


def _ensemble(maps: dict[str, np.ndarray]) -> Figure:
    """Draw the mean and the standard deviation of the maps, in slabs across the tissue's longest axes."""
    reached = np.isfinite(maps["activation_time"]).all(axis=0)
    points, times = maps["points"][reached], maps["activation_time"][:, reached]
    points = (points - points.mean(axis=0)) @ np.linalg.svd(
        points - points.mean(axis=0), full_matrices=False
    )[2].T
    views = [(0, 1, 2), (1, 2, 0), (0, 2, 1)] if points.shape[1] == 3 else [(0, 1, None)]
    sheet, panels = figure(2, len(views), (3.4, 3.0))
    for row, (values, title, colours) in zip(
        panels.reshape(2, -1),
        (
            (times.mean(axis=0), "Mean activation time (ms)", "viridis"),
            (times.std(axis=0), "Standard deviation (ms)", "magma"),
        ),
    ):
        for axes, (across, up, depth) in zip(row, views):
            near = (
                np.arange(len(points))
                if depth is None
                else np.argsort(np.abs(points[:, depth]))[: len(points) // 6]
            )
            near = near[:_MOST_DOTS][::-1]
            dots = axes.scatter(
                *points[near][:, [across, up]].T,
                c=values[near],
                s=14,
                cmap=colours,
                vmin=values.min(),
                vmax=values.max(),
            )
            axes.set_aspect("equal")
            axes.axis("off")
        sheet.colorbar(dots, ax=row, label=title)
    return sheet


def report(outcome: Outcome, name: str) -> str:
    """Return the page's HTML."""
    findings = outcome.findings

    def section(title: str, sheet: Figure) -> str:
        return f'<h2>{escape(title)}</h2><img alt="{escape(title)}" src="{embedded(sheet.savefig)}">'

    def table(title: str, rows: list[list[str]]) -> str:
        return html_table(title, rows[0], rows[1:])

    parts = [f'<p class="warning">{escape(own)}</p>' for own in findings["warnings"]]
    parts += [f"<p>{escape(own)}</p>" for own in verdicts(findings)]
    parts += [
        table("Measurements", measurement_rows(findings)),
        table("Parameters", parameter_rows(findings)),
    ]
    if len(findings["parameters"]) <= _MOST_ROWS:
        parts.append(section("Uncertainty", _error_bars(findings["parameters"])))
    parts += [section(own[0].title, _beside_the_data(*own)) for own in outcome.fits]
    if outcome.maps:
        parts.append(section("The ensemble's activation maps, in three slices", _ensemble(outcome.maps)))
    template = Template(Path(__file__).with_suffix(".html").read_text(encoding="utf-8"))
    return template.substitute(title=escape(name), body="\n".join(parts))
