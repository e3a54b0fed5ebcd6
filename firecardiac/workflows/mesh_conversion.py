"""Conversion of a case's mesh to another file, for `firecardiac mesh convert`."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from firecardiac.case.build.fibre_files import source_of
from firecardiac.case.build.mesh import build_mesh
from firecardiac.case.build.mesh_distribution import keys_applied, prepare_for_partition
from firecardiac.case.build.sizes import MESH_BYTES, expected_cells
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.mesh import FibresSection, MeshSection
from firecardiac.case.writing import to_toml
from firecardiac.core.files import Json, write_atomically
from firecardiac.core.memory import check_memory
from firecardiac.errors import InputError
from firecardiac.mesh.io.hdf5 import file_contents, is_mesh_file
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.subdivision import refined
from firecardiac.output import xdmf

_BYTES_TO_REFINE_A_CELL = 600


def convert_mesh(origin: MeshSection, fibres: FibresSection, target: Path, refine: int = 0) -> MeshData:
    """Write a case's mesh to a file, and return the mesh.

    Fibres from other files are stored with the mesh. An .h5 file is prepared for parallel partitioning.

    Args:
        origin: The [mesh] section. Its `refine` key is not applied here, but by the run.
        fibres: The [fibres] section.
        target: The file to write.
        refine: The number of uniform refinements to apply before writing.
    """
    if origin.shape:
        check_memory(
            MESH_BYTES * expected_cells(origin)[0], "mesh", "Raise mesh.spacing, and set mesh.refine."
        )
    mesh = build_mesh(origin)
    refined_cells = len(mesh.cells) * 2 ** (mesh.dimension * refine)
    check_memory(_BYTES_TO_REFINE_A_CELL * refined_cells, f"--refine {refine}", "Lower it.")
    findings: dict[str, Json] = {}
    if is_mesh_file(target) or source_of(fibres):
        mesh = _with_stored_fibres(mesh, origin, fibres)
        findings = mesh.findings | {"fibre_source": {}, "applied": keys_applied(origin, fibres)}
    if refine:
        mesh = refined(mesh, 2**refine)
    mesh = replace(mesh, findings=findings)
    write_mesh(mesh, target)
    if is_mesh_file(target):
        write_atomically(target.with_name(f"{target.name}.xdmf"), _for_paraview(mesh, target.name))
    return mesh


def _with_stored_fibres(mesh: MeshData, origin: MeshSection, fibres: FibresSection) -> MeshData:
    """Return the mesh with its stored fibres. Usable ones are kept even if the case computes others."""
    if fibres.given("angles", "direction"):
        with suppress(InputError):
            return prepare_for_partition(mesh, origin, FibresSection())
    return prepare_for_partition(mesh, origin, fibres)


def tables_for(case: Case, target: Path) -> str:
    """Return the TOML [mesh] and [fibres] tables with which a case runs from its converted mesh."""
    not_applied = case.mesh.model_dump(exclude_defaults=True, include={"refine", "axes", "septum"})
    mesh: dict[str, Json] = {"file": str(target), **not_applied}
    fibres = case.fibres.model_dump(exclude_defaults=True, exclude=set(source_of(case.fibres)))
    return to_toml({"mesh": mesh, "fibres": fibres}).strip()


def _for_paraview(mesh: MeshData, file: str) -> str:
    """Return the XDMF that lets ParaView show an .h5 mesh, with its cell tags and data."""
    items = xdmf.Item.listing(file_contents(mesh)[0])
    shown = {"cells/tag": items["mesh/cell_tags"]}
    shown |= {name: items[f"point_data/{index}"] for index, name in enumerate(mesh.point_data)}
    shown |= {f"cells/{name}": items[f"cell_data/{index}"] for index, name in enumerate(mesh.cell_data)}
    fields = [(file, replace(item, shown_as=name)) for name, item in shown.items()]
    return xdmf.document([xdmf.grid(file, items["mesh/points"], items["mesh/cells"], fields)], series=False)
