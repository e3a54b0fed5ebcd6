"""The `solvers` commands."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from firecardiac.cli.common import (
    AsJson,
    CaseFile,
    PetscOptions,
    Plugins,
    Settings,
    Solver,
    load_plugins,
    petsc_options,
    progress,
    say,
    say_json,
    say_table,
)
from firecardiac.errors import InputError
from firecardiac.solvers.presets import SETTINGS, Preset, load_preset, preset_names

app = typer.Typer(
    no_args_is_help=True, help="List, inspect and compare solver presets, and export a linear system."
)


@app.command("list")
def list_presets() -> None:
    """List the presets, with when to use each."""
    presets = [load_preset(name) for name in preset_names()]
    for physics, title in (
        ("mechanics", "Mechanics"),
        ("electrophysiology", "Electrophysiology"),
        ("bidomain", "Bidomain"),
        ("block", "For blocks"),
    ):
        say(
            f"{title}:",
            *(f"  {p.name:18}{p.description}" for p in presets if p.setting("physics") == physics),
        )


def _tree(
    preset: Preset, options: dict[str, Any], prefix: str = "", title: str = "all fields"
) -> Iterator[str]:
    keys = (
        "ksp_type",
        "pc_type",
        "pc_fieldsplit_type",
        "pc_fieldsplit_schur_fact_type",
        "pc_fieldsplit_schur_precondition",
    )
    named = ", ".join(str(options[prefix + key]) for key in keys if prefix + key in options)
    yield f"{title}: {named or 'no Krylov solver named'}"
    for fields, block in preset.blocks.items():
        inner = f"{prefix}fieldsplit_{'_'.join(fields)}_"
        yield from (f"  {line}" for line in _tree(block, options, inner, "+".join(fields)))


@app.command()
def show(
    name: Annotated[str, typer.Argument(metavar="PRESET|FILE")],
    petsc: PetscOptions = None,
    as_json: AsJson = False,
) -> None:
    """Print a preset's solver tree and its resolved options."""
    preset = load_preset(name)
    choices = ("condensed_lu", "condensed_amg") if preset.setting("choose") else ()
    shown = [load_preset(choice) for choice in choices]
    preset = load_preset(preset.with_options(petsc_options(petsc)))
    if as_json:
        return say_json(
            {
                "name": preset.name,
                "description": preset.description,
                **preset.settings,
                "options": preset.petsc_options(),
            }
        )
    for item in [preset, *(choice.with_options(preset.options) for choice in shown)]:
        say(f"{item.name}: {item.description}")
        if not item.setting("choose"):
            options = item.petsc_options()
            say("Settings:", *(f"  {key} = {item.setting(key)}" for key in SETTINGS if key in item.settings))
            say("Solver tree:", *(f"  {line}" for line in _tree(item, options)))
            say("PETSc options:", *(f"  {_flag(key, options[key])}" for key in sorted(options)), "")


def _flag(key: str, value: object) -> str:
    """Format an option as it would appear on PETSc's command line."""
    if value is None:
        return f"-{key}"
    text = str(value).lower() if isinstance(value, bool) else value
    return f"-{key} {text}".rstrip()


@app.command()
def compare(
    case: CaseFile,
    solvers: Annotated[list[str], typer.Option("--solver", metavar="PRESET|FILE", help="May be repeated.")],
    steps: Annotated[int, typer.Option(min=1, help="The number of time steps from each state.")] = 3,
    at: Annotated[
        list[float] | None, typer.Option(min=0, help="Start from this time, in ms. May be repeated.")
    ] = None,
    refinements: Annotated[
        int, typer.Option(min=0, max=6, help="Repeat on this many uniformly refined meshes.")
    ] = 0,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Default: a new results/NAME-solvers."),
    ] = None,
    settings: Settings = None,
    petsc: PetscOptions = None,
    as_json: AsJson = False,
    plugins: Plugins = None,
) -> None:
    """Compare presets from the same states, by default the start and mid-contraction. Costs are per step."""
    from firecardiac.core.files import FORMAT, write_json
    from firecardiac.core.parallel import on_root, world
    from firecardiac.output.figures import studies
    from firecardiac.output.folder import RunFolder, unused_path
    from firecardiac.workflows.api import prepared

    load_plugins(plugins)
    loaded = prepared(case, settings or ())
    presets = []
    ep_physics = loaded.electrophysiology.physics if loaded.electrophysiology else None
    for name in solvers:
        preset = load_preset(name, None if loaded.mechanics else ep_physics)
        physics = preset.setting("physics") or ("mechanics" if loaded.mechanics else ep_physics)
        is_solved = loaded.mechanics if physics == "mechanics" else physics == ep_physics
        if physics == ep_physics and loaded.electrophysiology and loaded.electrophysiology.model == "eikonal":
            raise InputError(f"--solver {name}: the eikonal model of {case} solves no linear system.")
        if not is_solved:
            raise InputError(f"--solver {name}: is for {physics}, which {case} does not solve on its own.")
        presets.append(replace(preset.with_options(petsc_options(petsc) | {"physics": physics}), name=name))
    folder = output or on_root(world(), lambda: unused_path(Path("results", f"{case.stem}-solvers")))
    on_root(world(), lambda: RunFolder(folder).check_free(overwrite=False))

    from firecardiac.workflows.solver_studies.compare import compare as run_presets

    rows: list[dict[str, Any]] = []
    document = {"format": FORMAT, "ranks": world().size, "steps": steps, "rows": rows}

    def write() -> None:
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / "comparison.json", document)

    for row in run_presets(loaded, presets, steps, refinements, at or (), progress):
        rows.append(row)
        # Write after every row, since a crash on several ranks ends the job.
        on_root(world(), write)
        progress(f"{row['solver']} on {row['cells']:,} cells, from {row['state']}: {row['status']}")
    on_root(world(), lambda: studies.comparison_plot(rows).savefig(folder / "comparison.png"))
    if as_json:
        return say_json(document)
    say_table(studies.table_rows(rows))
    say(*studies.comparison_notes(rows), f"comparison.json and comparison.png are in {folder}")


@app.command()
def export(
    case: CaseFile,
    at: Annotated[float, typer.Option(min=0, help="Export the step that ends at this time, in ms.")] = 0.0,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Default: a new results/NAME-system.")
    ] = None,
    solver: Solver = None,
    settings: Settings = None,
    petsc: PetscOptions = None,
    as_json: AsJson = False,
    plugins: Plugins = None,
) -> None:
    """Write a step's Jacobian, its blocks, right-hand side and near null space, for PETSc and SciPy."""
    from firecardiac.core.parallel import on_root, world
    from firecardiac.output.folder import RunFolder, unused_path
    from firecardiac.workflows.api import build, prepared

    load_plugins(plugins)
    loaded = prepared(case, settings or (), solver, petsc_options(petsc))
    if not loaded.mechanics:
        raise InputError(f"{case}: has no [mechanics] section, so there is no tangent to export.")
    if not at <= loaded.time.end:
        raise InputError(f"--at {at:g}: {case} ends at {loaded.time.end:g} ms. Lower it, or --set time.end.")
    folder = output or on_root(world(), lambda: unused_path(Path("results", f"{case.stem}-system")))
    on_root(world(), RunFolder(folder).check_writable)
    on_root(world(), lambda: RunFolder(folder).check_free(overwrite=False))

    from firecardiac.output.recording.progress import Reporter
    from firecardiac.workflows.solver_studies.export import INDEX
    from firecardiac.workflows.solver_studies.export import export as write_system

    simulation = build(loaded)
    assert simulation.mechanics
    end = at or simulation.dt
    with Reporter(silent=as_json or world().rank > 0).progress(0.0, end) as report:
        for time in simulation.steps(end):
            report(time)
    index = write_system(simulation.mechanics, folder)
    if as_json:
        return say_json(index)
    sizes = ", ".join(f"{field['size']:,} in {name}" for name, field in index["fields"].items())
    say(f"The step to {end:g} ms has unknowns: {sizes}.", f"{folder / INDEX} lists the files.")
