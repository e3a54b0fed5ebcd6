"""The standard plots of a run. Each function returns None if the run has nothing for it to show."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from firecardiac.case.tables.columns import KPA_PER_MMHG
from firecardiac.output.figures.ecg import twelve_leads
from firecardiac.output.figures.heart import bullseye, strains, wiggers
from firecardiac.output.figures.purkinje import purkinje
from firecardiac.output.figures.scene import LABELS, Scene, figure, spread
from firecardiac.output.results import Results


def as_text(name: str) -> str:
    """Escape a user's name, so that Matplotlib neither typesets it nor hides it for starting with _."""
    printable = "".join(character if character.isprintable() else " " for character in name)
    return " " + printable.replace("$", r"\$")


def main_field(results: Results) -> str:
    """Return the name of the field that best shows a run: the potential, the displacement or the first."""
    names = list(results.field_names)
    changing = [name for name in names if name not in results.fixed_field_names]
    return next(name for name in ("v", "displacement", *changing, *names) if name in names)


def beat(results: Results) -> Figure:
    """Draw the main field at up to five times: at the phases of the beat, or else evenly spaced."""
    return Scene(results, main_field(results)).snapshots(_snapshot_times(results))


def _snapshot_times(results: Results) -> list[float]:
    evenly = results.times[spread(len(results.times), 5)].tolist()
    if (left := results.summary.get("heart", {}).get("lv")) and len(results.times) > 10:
        emptied = left["end_diastole"] + left["contraction_time"] + left["ejection_time"]
        return [evenly[0], left["end_diastole"], emptied, evenly[-1]]
    cavities = list(results.series("volume").values())
    beats = cavities and results.maps and results.summary["activated_fraction"] > 0.5
    if not beats or len(results.times) <= 10:
        return evenly
    history = results.history
    start = evenly[0]
    end = evenly[-1]
    spreading = history["time"][np.argmax(history["activated_fraction"] > 0.4)]
    emptiest = history["time"][cavities[0].argmin()]
    relaxing = (2 * emptiest + end) / 3 + 0.1 * (end - emptiest)
    return sorted({start, spreading, emptiest, relaxing, end})


def maps(results: Results) -> Figure | None:
    """Draw the maps of activation time and APD90, in ms. A map with no values is left out."""
    stored = [name for name in ("activation_time", "apd90") if name in results.maps]
    names = [name for name in stored if np.isfinite(results.maps[name]).any()]
    if not names:
        return None
    sheet, axes = figure(1, len(names))
    for panel, name in zip(axes, names):
        scene = Scene(results, name)
        scene.draw(panel)
        scene.add_colour_bar(sheet, panel)
    return sheet


def probes(results: Results) -> Figure | None:
    """Plot the potential, the displacement's magnitude and the fibre stress at each probe against time."""
    if not results.probes:
        return None
    traces = {name: dict(columns) for name, columns in results.probes.items()}
    for columns in traces.values():
        if "ux" in columns:
            components = [columns[key] for key in ("ux", "uy", "uz") if key in columns]
            columns["displacement"] = np.linalg.norm(components, axis=0)
    first_probe = next(iter(traces.values()))
    shown = [key for key in ("v", "displacement", "fibre_stress") if key in first_probe]
    sheet, axes = figure(1, len(shown))
    for panel, key in zip(axes, shown):
        for name, columns in traces.items():
            panel.plot(columns["time"], columns[key], label=as_text(name))
        panel.set(xlabel="time (ms)", ylabel=LABELS[key])
    if len(traces) <= 12:
        axes[0].legend()
    return sheet


def volumes(results: Results) -> Figure | None:
    """Plot each cavity's volume in mm³, and the range of J = det F over the cells, against time."""
    history = results.history
    cavities = results.series("volume")
    if "J_min" not in history:
        return None
    sheet, axes = figure(1, 2 if cavities else 1)
    if cavities:
        for name, values in cavities.items():
            axes[0].plot(history["time"], values, label=as_text(name))
        axes[0].set(xlabel="time (ms)", ylabel="cavity volume (mm³)")
        axes[0].legend()
    axes[-1].fill_between(history["time"], history["J_min"], history["J_max"], alpha=0.5)
    axes[-1].set(xlabel="time (ms)", ylabel="range of J over the cells")
    return sheet


def loops(results: Results) -> Figure | None:
    """Plot the pressure-volume loop, in mL and mmHg, and the pressures of each cavity with a circulation."""
    pressures = results.series("pressure")
    if not pressures:
        return None
    sheet, (loop, course) = figure(1, 2)
    for name, pressure in pressures.items():
        millilitres = results.series("volume")[name] / 1000
        in_cavity = pressure / KPA_PER_MMHG
        in_artery = results.series("arterial_pressure")[name] / KPA_PER_MMHG
        (line,) = loop.plot(millilitres, in_cavity, label=as_text(name))
        course.plot(results.history["time"], in_cavity, "-", color=line.get_color())
        course.plot(results.history["time"], in_artery, ":", color=line.get_color())
    loop.set(xlabel="volume (mL)", ylabel="pressure (mmHg)")
    course.set(xlabel="time (ms)", ylabel="pressure (mmHg); arterial dotted")
    loop.legend()
    return sheet


def ecg(results: Results) -> Figure | None:
    """Plot the potential at each [[electrode]], in mV, against time."""
    leads = results.series("ecg")
    if not leads:
        return None
    sheet, (axes,) = figure(size=(8.4, 3.2))
    for name, values in leads.items():
        axes.plot(results.history["time"], values, label=as_text(name))
    axes.set(xlabel="time (ms)", ylabel="potential at the electrodes (mV)")
    axes.legend()
    return sheet


def solver(results: Results) -> Figure | None:
    """Plot the Newton and Krylov iterations that each step of the mechanics took."""
    history = results.history
    if "newton_iterations" not in history:
        return None
    sheet, axes = figure(1, 2)
    for panel, method in zip(axes, ("Newton", "Krylov")):
        so_far = history[f"{method.lower()}_iterations"]
        panel.plot(history["time"][1:], np.diff(so_far), ".", markersize=4)
        panel.set(xlabel="time (ms)", ylabel=f"{method} iterations a step", ylim=(0, None))
    return sheet


PLOTS: dict[str, Callable[[Results], Figure | None]] = {
    plot.__name__: plot
    for plot in (
        beat,
        maps,
        purkinje,
        twelve_leads,
        probes,
        volumes,
        loops,
        wiggers,
        strains,
        bullseye,
        ecg,
        solver,
    )
}


def standard_plots(results: Results, folder: Path, with_fields: bool = True) -> list[str]:
    """Write each of `PLOTS` that applies, and beat.gif if the case asks for it. Return the files' names.

    If `with_fields` is false, the plots that have to read a whole mesh are left out.
    """
    folder.mkdir(exist_ok=True)
    names = []
    for name, plot in PLOTS.items():
        sheet = plot(results) if with_fields or plot not in (beat, maps, purkinje) else None
        if sheet:
            names.append(f"{name}.png")
            sheet.savefig(folder / names[-1])
    if results.case["output"].get("animation"):
        names.append("beat.gif")
        Scene(results, main_field(results)).animate(folder / names[-1])
    return names
