"""Read mesh files. docs/meshes.md lists the formats."""

from collections.abc import Mapping
from pathlib import Path

from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.readers.attachments import facets_on_surface, with_boundary_file
from firecardiac.geometry.readers.cleaning import clean
from firecardiac.geometry.readers.formats import read_raw, reading
from firecardiac.geometry.units import millimetres_in, unit_of


def read_mesh(
    path: str | Path,
    unit: str | None = None,
    *,
    boundary_file: str | Path | None = None,
    surfaces: Mapping[str, str | Path] | None = None,
    tag_array: str | None = None,
) -> MeshData:
    """The mesh in mm.

    `surfaces` names boundaries by files of their own; `tag_array` says which data are the tags.
    """
    scale, raw = millimetres_in(unit_of(path, unit)), read_raw(path)
    if boundary_file:
        raw = with_boundary_file(raw, boundary_file)
    with reading(path):
        mesh = clean(raw, scale, tag_array)
    covered = {
        name: facets_on_surface(mesh, file, raw.points, scale) for name, file in (surfaces or {}).items()
    }
    return mesh.with_more_surfaces(covered) if covered else mesh
