"""The `mesh` commands. Each imports what it needs when it runs, so that --help is quick."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from firecardiac.cli.common import AsJson, say, say_json
from firecardiac.errors import InputError

if TYPE_CHECKING:
    from firecardiac.case.schema.section import Toml
    from firecardiac.core.files import Json
    from firecardiac.mesh.meshdata import MeshData

app = typer.Typer(no_args_is_help=True, help="Inspect, build and convert meshes, and give them fibres.")

MeshFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A mesh in any format of docs/reference/mesh-formats.md.")
]
Target = Annotated[Path, typer.Argument(metavar="OUTPUT", help="A .msh, .vtu, .xdmf or .h5 file, in mm.")]
Unit = Annotated[str | None, typer.Option(help="m, cm, mm or um. Default: mm, or um for openCARP.")]
Boundaries = Annotated[
    list[str] | None,
    typer.Option(
        "--boundary",
        metavar="NAME=TAG|FILE",
        help="Name a boundary, as in endo=3 or epi=epi.stl. May be repeated.",
    ),
]
BoundaryFile = Annotated[Path | None, typer.Option(help="A second mesh file that holds the tagged facets.")]
KeptTags = Annotated[
    str | None,
    typer.Option("--keep", metavar="TAG,TAG", help="Keep only the cells with these tags or names."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing file.")]
HelixAngles = Annotated[tuple[float, float], typer.Option(help="Helix angles on endo and epi, in degrees.")]
SheetAngles = Annotated[tuple[float, float], typer.Option(help="Sheet angles on endo and epi, in degrees.")]
Keep = Annotated[bool, typer.Option("--keep", help="Keep the file's own fibres, and add their helix angle.")]


def mesh_keys(
    file: Path,
    unit: str | None,
    boundaries: list[str] | None,
    boundary_file: Path | None,
    keep: str | None = None,
) -> dict[str, "Toml"]:
    """Return the [mesh] section that a command's arguments stand for, omitting keys that were not given."""
    from firecardiac.case.loading import parse_override, parse_value

    keys: dict[str, Toml] = {"file": str(file)}
    if unit:
        keys["unit"] = unit
    if boundary_file:
        keys["boundary_file"] = str(boundary_file)
    if keep:
        keys["keep"] = [parse_value(tag) for tag in keep.strip("[]").split(",")]
    if boundaries:
        keys["boundaries"] = dict(parse_override(text) for text in boundaries)
    return keys


def load(keys: dict[str, "Toml"], any_size: bool = False) -> "MeshData":
    """Build the mesh of a [mesh] section, in mm. With `any_size`, an impossible size is only a note."""
    from firecardiac.case.build.mesh import build_mesh
    from firecardiac.case.loading import validated
    from firecardiac.case.schema.mesh import MeshSection

    return build_mesh(validated(MeshSection, keys, Path.cwd()), any_size)


def check_target(path: Path, overwrite: bool) -> None:
    """Raise InputError unless a file may be written there, so that a command fails before its work."""
    if path.exists() and not overwrite:
        raise InputError(f"{path}: exists. Choose another name, or add --overwrite.")
    if not path.absolute().parent.is_dir() or path.is_dir():
        raise InputError(f"{path}: should be a file in a folder that exists.")


def _description_lines(about: dict[str, "Json"], dimension: int) -> list[str]:
    """Return the lines that `info` prints, given the description that it would print as JSON."""
    volume_unit = "mm³" if dimension == 3 else "mm²"
    area_unit = "mm²" if dimension == 3 else "mm"
    lowest, highest = about["bounds"]
    lines = [
        f"{about['vertices']:,} vertices, {about['cells']:,} cells, {about['volume']:,.6g} {volume_unit}",
        f"From {_point_text(lowest)} to {_point_text(highest)} mm",
    ]
    for name, boundary in about["boundaries"].items():
        lines.append(f"Boundary {name}: {boundary['facets']:,} facets, {boundary['area']:,.5g} {area_unit}")
    for name, volume in about["cavities"].items():
        lines.append(f"Cavity {name}: {volume:,.6g} {volume_unit}")
    for name, region in about["regions"].items():
        lines.append(f"Region {name}: {region['cells']:,} cells, {region['volume']:,.6g} {volume_unit}")
    for name in about["data"]:
        lines.append(f"Data: {name}")
    lines.append("Cell size: {min:.3g} to {max:.3g} mm, median {median:.3g}".format(**about["cell_size"]))
    lines.append("Quality (1 is regular): worst {min:.2g}, median {median:.2g}".format(**about["quality"]))
    advice = (
        "The default electrophysiology needs refine = {to_carry} for waves to propagate, and {accurate} for "
        "conduction velocities within about 10%"
    )
    lines.append(advice.format(**about["refine"]))
    return lines


def _point_text(point: Iterable[float]) -> str:
    return "[" + ", ".join(f"{x:.4g}" for x in point) + "]"


@app.command()
def info(
    file: MeshFile,
    unit: Unit = None,
    boundaries: Boundaries = None,
    boundary_file: BoundaryFile = None,
    picture: Annotated[Path | None, typer.Option(metavar="PNG", help="Draw the boundaries.")] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    keep: KeptTags = None,
) -> None:
    """Print a mesh's counts, volumes, boundaries and quality, and the refinement electrophysiology needs."""
    from firecardiac.anatomy.boundaries import was_found
    from firecardiac.anatomy.mesh_report import describe_mesh
    from firecardiac.case.schema.electrophysiology import ElectrophysiologySection
    from firecardiac.electrophysiology.conduction_velocity.resolution import ACCURATE, refinement_needed

    if picture:
        check_target(picture, overwrite)
    mesh = load(mesh_keys(file, unit, boundaries, boundary_file, keep), any_size=True)
    D0 = ElectrophysiologySection().D0
    about: dict[str, Json] = dict(describe_mesh(mesh))
    about["refine"] = {
        "to_carry": refinement_needed(mesh, D0),
        "accurate": refinement_needed(mesh, D0, ACCURATE),
    }
    if picture:
        from firecardiac.output.figures.mesh import boundary_picture

        boundary_picture(mesh).savefig(picture, format="png")
    if as_json:
        say_json({"format": 1, **about})
        return
    lines = _description_lines(about, mesh.dimension)
    lines += [f"Note: {note}" for note in mesh.notes]
    if was_found(mesh) and not picture:
        lines.append("Check what was found with --picture boundaries.png")
    say(*lines)


@app.command()
def convert(
    file: MeshFile,
    target: Target,
    unit: Unit = None,
    boundaries: Boundaries = None,
    boundary_file: BoundaryFile = None,
    refine: Annotated[int, typer.Option(min=0, max=6, help="The number of uniform refinements.")] = 0,
    overwrite: Overwrite = False,
    keep: KeptTags = None,
) -> None:
    """Write a mesh as repaired triangles or tetrahedra in mm, with its tags and data.

    A run reads an .h5 file in parallel. FILE may also be a case, whose mesh and stored fibres are converted.
    """
    from firecardiac.case.loading import load_case, validated
    from firecardiac.case.schema.mesh import FibresSection, MeshSection
    from firecardiac.mesh.io.writing import check_writable
    from firecardiac.workflows.mesh_conversion import convert_mesh, tables_for

    check_writable(target)
    check_target(target, overwrite)
    keys = mesh_keys(file, unit, boundaries, boundary_file, keep)
    advice = []
    if file.suffix.lower() != ".toml":
        mesh = convert_mesh(validated(MeshSection, keys, Path.cwd()), FibresSection(), target, refine)
    elif len(keys) > 1:
        raise InputError(
            f"{file}: a case has its own [mesh]. Put the unit, boundaries and tags to keep there."
        )
    else:
        case = load_case(file)
        mesh = convert_mesh(case.mesh, case.fibres, target, refine)
        advice = ["To use it, put these in place of the case's own tables:", tables_for(case, target)]
    notes = [f"Note: {note}" for note in mesh.notes]
    say(*notes, f"Wrote {len(mesh.cells):,} cells, in mm, to {target}", *advice)


@app.command()
def fibres(
    file: MeshFile,
    target: Target,
    angles: HelixAngles = (60, -60),
    sheet_angles: SheetAngles = (0, 0),
    keep: Keep = False,
    unit: Unit = None,
    boundaries: Boundaries = None,
    boundary_file: BoundaryFile = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the mesh with rule-based fibres, sheets and the helix angle in its cells."""
    import numpy as np

    from firecardiac.core.parallel import on_root
    from firecardiac.errors import located
    from firecardiac.mesh.fibres import StoredFibres
    from firecardiac.mesh.io.boundary_files import fibre_vectors
    from firecardiac.mesh.io.writing import check_writable, write_mesh

    check_writable(target)
    check_target(target, overwrite)
    mesh = load(mesh_keys(file, unit, boundaries, boundary_file))
    # These import Firedrake, which is slow, so bad input is refused first.
    from firecardiac.anatomy.rule_based_fibres import rule_fibres
    from firecardiac.mesh.domain import Domain

    domain = Domain(mesh)
    with located(file):
        rule = rule_fibres(domain, angles, sheet_angles)
        chosen = StoredFibres(mesh, *fibre_vectors(mesh)) if keep else rule
    fibre, sheet = chosen.directions(np.arange(len(mesh.cells)), mesh.centroids)
    data = {"fibre": fibre, "sheet": sheet, "helix_angle": rule.helix_angles(fibre)}
    with_fibres = replace(mesh, cell_data=data, point_data={"depth": rule.depth}, findings={})
    on_root(domain.comm, lambda: write_mesh(with_fibres, target))
    say(f"Wrote {', '.join(data)} and depth to {target}")
