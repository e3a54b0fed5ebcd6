"""Read mesh files. docs/reference/mesh-formats.md lists the formats."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from firecardiac.errors import InputError
from firecardiac.mesh.io.boundary_files import facets_on_surface, with_boundary_file
from firecardiac.mesh.io.cleaning import clean
from firecardiac.mesh.io.data_arrays import unused_vector_notes
from firecardiac.mesh.io.formats import read_raw, reading
from firecardiac.mesh.io.hdf5 import is_mesh_file, open_mesh_file, stored_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.units import millimetres_in, unit_of


def read_mesh(
    path: str | Path,
    unit: str | None = None,
    *,
    boundary_file: str | Path | None = None,
    surfaces: Mapping[str, str | Path] | None = None,
    tag_array: str | None = None,
) -> MeshData:
    """Read a mesh file, check it, split its cells into simplices and scale it to mm.

    Args:
        path: The mesh file, whose suffix selects the format.
        unit: The file's unit of length: m, cm, mm or um. The default is mm, or um for openCARP.
        boundary_file: A file of tagged facets, which replace the mesh's own.
        surfaces: Further boundaries, as a surface file for each name.
        tag_array: The name of the cell array that holds the tags. By default it is guessed.

    Returns:
        The mesh, whose `notes` list what was repaired or guessed.

    Raises:
        InputError: If a file cannot be read, or the mesh has a defect that cannot be repaired.
    """
    scale = millimetres_in(unit_of(path, unit))
    if is_mesh_file(path):
        mesh = stored_mesh(*open_mesh_file(path))
        file_points = mesh.points
        if scale != 1 or boundary_file or tag_array:
            raise InputError(
                f"{path}: is in mm and has its tags already. Leave out unit, boundary_file and tag_array."
            )
    else:
        raw = read_raw(path)
        if boundary_file:
            raw = with_boundary_file(raw, boundary_file)
        file_points = raw.points
        with reading(path):
            mesh = clean(raw, scale, tag_array)
        mesh = replace(mesh, notes=(*mesh.notes, *unused_vector_notes(mesh)))
    if not surfaces:
        return mesh
    covered = {name: facets_on_surface(mesh, file, file_points, scale) for name, file in surfaces.items()}
    return mesh.with_more_surfaces(covered)
