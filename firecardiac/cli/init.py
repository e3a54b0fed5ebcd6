"""The `init` command."""

import os
from pathlib import Path
from typing import Annotated

import typer

from firecardiac.cli.common import say
from firecardiac.cli.mesh import (
    Boundaries,
    BoundaryFile,
    KeptTags,
    MeshFile,
    Overwrite,
    Unit,
    check_target,
    load,
    mesh_keys,
)
from firecardiac.errors import located


def init(
    file: MeshFile,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="CASE")] = Path("case.toml"),
    unit: Unit = None,
    boundaries: Boundaries = None,
    boundary_file: BoundaryFile = None,
    overwrite: Overwrite = False,
    keep: KeptTags = None,
    pump: Annotated[
        bool,
        typer.Option(
            "--pump", help="Couple the ventricles to a closed-loop circulation, ready to calibrate."
        ),
    ] = False,
) -> None:
    """Write a commented case that runs on a mesh."""
    from firecardiac.anatomy.boundaries import was_found
    from firecardiac.case.schema.mesh import is_surface_file
    from firecardiac.mesh import units
    from firecardiac.mesh.io.connectivity import loose_cells
    from firecardiac.output.figures.mesh import boundary_picture
    from firecardiac.output.folder import unused_path
    from firecardiac.workflows.case_templates import pumping_case, starter_case

    check_target(output, overwrite)
    keys = mesh_keys(file, unit, boundaries, boundary_file, keep)
    mesh = load(keys, any_size=unit is None)
    keys["unit"] = units.unit_of(file, unit)
    if unit is None and units.size_note(mesh, keys["unit"]):
        keys["unit"] = units.likely_unit(mesh, keys["unit"])
        mesh = load(keys)
        say(
            f"Its size says that the unit is {keys['unit']}, "
            f"which makes it {mesh.extent:.3g} mm long. If not, give --unit."
        )
    if keep and loose_cells(mesh.cells).any():
        keys["drop_loose_cells"] = True
        mesh = load(keys)

    def from_case(name: str) -> str:
        return os.path.relpath(Path(name).resolve(), output.resolve().parent)

    # Paths in a case are relative to its own folder, but those given here are relative to the current one.
    for key in ("file", "boundary_file"):
        if key in keys:
            keys[key] = from_case(keys[key])
    for name, value in keys.get("boundaries", {}).items():
        if is_surface_file(value):
            keys["boundaries"][name] = from_case(value)
    with located(file):
        text = pumping_case(mesh, keys) if pump else starter_case(mesh, keys)
    output.write_text(text, encoding="utf-8")
    say(*(f"Note: {note}" for note in mesh.notes))
    if was_found(mesh):
        picture = unused_path(output.with_name(f"{output.stem}-boundaries.png"))
        boundary_picture(mesh).savefig(picture)
        say(f"Check the boundaries in {picture}")
    say(f"Wrote {output}. Run it with: firecardiac run {output}")
