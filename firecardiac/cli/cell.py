"""The `cell` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from firecardiac.cli.common import AsJson, Plugins, load_plugins, say, say_json
from firecardiac.errors import InputError

if TYPE_CHECKING:
    from firecardiac.models.ionic.model import IonicModel


def _model(
    cell_type: str, source: Path | None, changes: dict[str, float], scale: dict[str, float]
) -> "IonicModel":
    from firecardiac.case.build.ionic_choice import chosen_model
    from firecardiac.case.loading import validated
    from firecardiac.case.schema.ionic_models import IonicModelChoice

    values: dict[str, object] = {"cell": changes, "scale": scale}
    if source is None:
        values["cell_type"] = cell_type
    elif source.is_file() or source.suffix or len(source.parts) > 1:
        values["cellml"] = str(source)
    else:
        values["cell_model"] = str(source)
    return chosen_model(validated(IonicModelChoice, values, Path.cwd()))


def cell(
    cell_type: Annotated[
        str, typer.Option(help="The minimal model's cell type: epi, endo, mid, pb or tnnp.")
    ] = "epi",
    cell_model: Annotated[
        Path | None,
        typer.Option(metavar="CELLML|NAME", help="Use this CellML file or named ionic model instead."),
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter.")
    ] = None,
    period: Annotated[float, typer.Option(min=10, max=1e4, help="The pacing cycle length, in ms.")] = 1000,
    dt: Annotated[float, typer.Option(min=1e-3, max=1, help="The time step, in ms.")] = 0.02,
    amplitude: Annotated[
        float,
        typer.Option(
            help="The amplitude of the 1 ms stimulus, in v per ms. The default rises to excite the model."
        ),
    ] = 0.5,
    beats: Annotated[
        int, typer.Option(min=1, help="The maximum number of beats to reach a steady state.")
    ] = 100,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Default: a new results/cell.")
    ] = None,
    as_json: AsJson = False,
    plugins: Plugins = None,
    scales: Annotated[
        list[str] | None,
        typer.Option("--scale", metavar="NAME=FACTOR", help="Multiply a parameter or a current."),
    ] = None,
) -> None:
    """Pace a single myocyte to a steady state, and plot its action potential and S1-S2 restitution."""
    import numpy as np

    from firecardiac.case.build.ionic_checks import Messages, check_step
    from firecardiac.case.loading import parse_override
    from firecardiac.case.schema.curves import is_number
    from firecardiac.core.files import FORMAT, write_json
    from firecardiac.models.ionic.cellml.model import CellMLModel
    from firecardiac.models.ionic.model import REST_MV, SPAN_MV
    from firecardiac.models.ionic.pulses import Pulses
    from firecardiac.models.ionic.single_cell import DEFAULT_STIMULUS, pace_to_steady_state, restitution
    from firecardiac.output.figures.scene import figure
    from firecardiac.output.folder import RunFolder, unused_path

    load_plugins(plugins)
    changes = dict(map(parse_override, settings or ()))
    scale = dict(map(parse_override, scales or ()))
    if not all(map(is_number, [*changes.values(), *scale.values()])):
        raise InputError("--set, --scale: a parameter of a cell is a number, as in tau_si=1.9")
    folder = output or unused_path(Path("results", "cell"))
    RunFolder(folder).check_free(overwrite=False)
    model = _model(cell_type, cell_model, changes, scale)
    messages = Messages()
    check_step(model, dt, messages)
    if amplitude == DEFAULT_STIMULUS.amplitude:
        amplitude = getattr(model, "kick", None) or amplitude
    stimulus = Pulses(duration=1.0, amplitude=amplitude)
    beat, durations, steady = pace_to_steady_state(model, stimulus, period, dt, beats)
    intervals, second_durations = restitution(beat, stimulus)
    millivolts = SPAN_MV * beat.v + REST_MV

    sheet, (potential, calcium, curve) = figure(1, 3)
    potential.plot(beat.times, millivolts)
    potential.set(xlabel="time (ms)", ylabel="potential (mV)", title=f"beat {len(durations)}")
    calcium.plot(beat.times, beat.calcium)
    calcium.set(xlabel="time (ms)", ylabel="calcium signal")
    curve.plot(intervals, second_durations, "o-")
    curve.set(xlabel="diastolic interval (ms)", ylabel="APD90 (ms)", title="S1-S2 restitution")
    about = {
        "format": FORMAT,
        "steady": steady,
        "apd90": durations[-1],
        "apd90_by_beat": durations,
        "peak_mv": millivolts.max(),
        "warnings": messages.warnings,
    }
    columns = {"time": beat.times, "v": beat.v, "calcium": beat.calcium}
    if isinstance(model, CellMLModel) and model.micromolar:
        columns["calcium_uM"] = model.concentration(beat.gates)
        about["peak_calcium_uM"] = columns["calcium_uM"].max()
    about["restitution"] = {"diastolic_interval": intervals, "apd90": second_durations}
    folder.mkdir(parents=True, exist_ok=True)
    sheet.savefig(folder / "cell.png")
    write_json(folder / "cell.json", about)
    rows = np.transpose(list(columns.values()))
    np.savetxt(folder / "beat.csv", rows, "%.8g", ",", header=",".join(columns), comments="")
    if as_json:
        return say_json(about)
    state = "steady" if steady else "NOT steady: raise --beats, --period or --amplitude"
    say(
        *messages.notes,
        *(f"warning: {warning}" for warning in messages.warnings),
        f"APD90 is {durations[-1]:.1f} ms after {len(durations)} beats ({state})",
        f"The picture is {folder / 'cell.png'}",
    )
