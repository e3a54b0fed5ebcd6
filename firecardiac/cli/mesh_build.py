"""The `mesh build` command."""

from pathlib import Path
from typing import Annotated

import typer

from firecardiac.cli.common import say
from firecardiac.cli.mesh import Overwrite, check_target
from firecardiac.errors import InputError


def _named(argument: str) -> tuple[str | None, Path]:
    name, equals, file = argument.partition("=")
    if equals and name.isidentifier() and not Path(argument).exists():
        return name, Path(file)
    return None, Path(argument)


def build(
    surfaces: Annotated[
        list[str],
        typer.Argument(metavar="[NAME=]SURFACE...", help="Surface files that together enclose the wall."),
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="MESH", help="A .msh, .vtu or .xdmf file, written in mm."),
    ],
    spacing: Annotated[float, typer.Option(metavar="H", help="The target edge length, in mm.")],
    unit: Annotated[str, typer.Option(help="The unit of the surface files: m, cm, mm or um.")] = "mm",
    overwrite: Overwrite = False,
) -> None:
    """Fill segmented surfaces with tetrahedra, and tag each surface as a boundary."""
    from firecardiac.anatomy.mesh_report import describe_mesh
    from firecardiac.mesh.io.writing import check_writable, write_mesh
    from firecardiac.mesh.units import millimetres_in
    from firecardiac.meshing.tetrahedralisation import tetrahedralise

    if not 0 < spacing < float("inf"):
        raise InputError("--spacing: should be a length greater than 0, in mm.")
    check_writable(output)
    check_target(output, overwrite)
    named = [_named(argument) for argument in surfaces]
    mesh = tetrahedralise(
        [path for _, path in named], spacing, millimetres_in(unit), [name for name, _ in named]
    )
    write_mesh(mesh, output)

    about = describe_mesh(mesh)
    lines = [f"Wrote {len(mesh.cells):,} cells, {mesh.volumes.sum():,.6g} mm³ in all, to {output}"]
    for number, (_, path) in enumerate(named, 1):
        names = [name for name, tags in mesh.boundaries.items() if set(mesh.tags(number)) <= set(tags)]
        lines.append(f"Boundary {', '.join(names)}: {path.name}")
    lines += [f"Cavity {name}: {volume:,.6g} mm³" for name, volume in about["cavities"].items()]
    lines.append("Quality (1 is regular): worst {min:.2g}, median {median:.2g}".format(**about["quality"]))
    say(*lines, *(f"Note: {note}" for note in mesh.notes))
