"""Fibres and sheets from a mesh's own arrays, or from other files that are matched to it by position."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firecardiac.errors import InputError, suggestion
from firecardiac.mesh.io.carp import BATH, carp_file, read_carp, read_fibre_rows
from firecardiac.mesh.io.chaste import read_directions
from firecardiac.mesh.io.cleaning import clean
from firecardiac.mesh.io.data_arrays import FIBRE_NAMES, SHEET_NAMES, find_vectors, vector_names
from firecardiac.mesh.io.formats import read_raw, reader_for, reading
from firecardiac.mesh.io.raw import RawMesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.search import point_tree

# Points closer than this fraction of the mesh's extent are the same. It allows for six printed digits.
_MATCH_TOLERANCE = 2e-5
MISMATCH = "Give a file that was made for this mesh, in the same unit."


def matching_points(points: np.ndarray, among: np.ndarray) -> np.ndarray | None:
    """Return the index in `among` of the point that coincides with each point, or None if any has
    no match.
    """
    size = min(points.shape[1], among.shape[1])
    distances, places = point_tree(among[:, :size]).query(points[:, :size])
    return places if distances.max(initial=0) <= _MATCH_TOLERANCE * np.ptp(among, axis=0).max() else None


class Vectors(NamedTuple):
    """A file's vector arrays, reordered to match a mesh.

    Attributes:
        arrays: The vector arrays by name, each of shape (vertices or cells, d).
        name: The name of the requested array.
        at_vertices: Whether the rows belong to vertices rather than to cells.
    """

    arrays: dict[str, np.ndarray]
    name: str
    at_vertices: bool


def _content(path: Path, mesh_file: str | Path | None) -> RawMesh:
    """Read a file. If it holds only a row for each element, the elements come from `mesh_file`."""
    suffix = path.suffix.lower()
    is_lon = suffix in (".lon", ".blon")
    is_bare = suffix in (".axi", ".ortho") or (is_lon and not carp_file(path, ".elem").exists())
    if not is_bare:
        return read_raw(path)
    if not mesh_file:
        raise InputError("has a row for each element of a mesh file. Give that file as mesh.file.")
    if is_lon and reader_for(Path(mesh_file)) is read_carp:
        return read_carp(Path(mesh_file), path)
    raw = read_raw(mesh_file)
    dimension = max(block.dimension for block in raw.blocks)
    solid, *others = [block for block in raw.blocks if block.dimension == dimension and len(block.nodes)]
    if others:
        raise InputError(f"its rows cannot be matched to the cells of {mesh_file}. Give a .vtu file.")
    count = len(solid.nodes)
    solid.data = read_fibre_rows(path, count) if is_lon else read_directions(path, count, dimension)
    return RawMesh(raw.points, [solid])


def read_vectors(
    mesh: MeshData,
    path: str | Path | None,
    scale: float,
    names: Sequence[str],
    key: str,
    mesh_file: str | Path | None = None,
) -> Vectors:
    """Read the first array that has one of `names`, and the other vectors at the same locations.

    Args:
        mesh: The mesh to which the vectors are matched.
        path: The file to read, or None to use the mesh's own data.
        scale: The length of that file's unit, in mm.
        names: The array names to look for, in order of preference.
        key: The key of [fibres] that chooses the array, for error messages.
        mesh_file: The file from which the mesh was read.
    """
    with reading(path or ""):
        raw = _content(Path(path), mesh_file) if path else None
        by_point = raw.point_data if raw else mesh.point_data
        at_vertices = find_vectors(by_point, names) is not None
        source = clean(raw, scale) if raw and not at_vertices else mesh
        data = by_point if at_vertices else source.cell_data
        name = find_vectors(data, names)
        if name is None:
            raise _missing_array(names[0], key, by_point | source.cell_data)

        places: np.ndarray | slice | None
        if raw is None:
            places = slice(None)
        elif at_vertices:
            places = matching_points(mesh.points, raw.points * scale)
        else:
            places = matching_points(mesh.centroids, source.centroids)
        if places is not None:
            arrays = {other: data[other][places, : mesh.dimension] for other in vector_names(data)}
            return Vectors(arrays, name, at_vertices)
        if raw and any(note.startswith(BATH) for note in raw.notes):
            raise InputError(
                "has zero fibres, which mark bath, where the mesh has tissue. "
                "Make it the mesh's own .lon file, and the bath is left out."
            )
        raise InputError(f"its {'points' if at_vertices else 'cells'} are not those of the mesh. {MISMATCH}")


def fibre_vectors(
    mesh: MeshData,
    path: str | Path | None = None,
    scale: float = 1.0,
    field: str | None = None,
    sheet_field: str | None = None,
    *,
    sheet_path: str | Path | None = None,
    mesh_file: str | Path | None = None,
    warnings: list[str] | None = None,
) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """Read a mesh's fibre vectors, and its sheet vectors if there are any.

    Args:
        mesh: The mesh to which the vectors are matched.
        path: The fibre file, or None to use the mesh's own data.
        scale: The length of the file's unit, in mm.
        field: The name of the fibre array. By default the usual names are tried.
        sheet_field: The name of the sheet array. By default the usual names are tried.
        sheet_path: A separate file for the sheets.
        mesh_file: The mesh's own file, whose element order a .lon, .axi or .ortho file follows.
        warnings: A list that receives a warning if there are no sheets but other vectors that might be.

    Returns:
        The fibres, the sheets or None, and whether they are at the vertices rather than in the cells. The
        arrays have shape (vertices or cells, d), in the mesh's order.
    """
    fibres = read_vectors(mesh, path, scale, [field] if field else FIBRE_NAMES, "field", mesh_file)
    fibre = fibres.arrays[fibres.name]
    if sheet_path:
        # Tools that write a file for each direction give the array the same name in all of them.
        names = [sheet_field] if sheet_field else [*SHEET_NAMES, fibres.name, *FIBRE_NAMES]
        sheets = read_vectors(mesh, sheet_path, scale, names, "sheet_field", mesh_file)
        if sheets.at_vertices != fibres.at_vertices:
            raise InputError(f"{sheet_path}: give sheets and fibres both at the nodes, or both in the cells.")
        return fibre, sheets.arrays[sheets.name], fibres.at_vertices
    if name := find_vectors(fibres.arrays, [sheet_field] if sheet_field else SHEET_NAMES):
        return fibre, fibres.arrays[name], fibres.at_vertices
    if sheet_field:
        with reading(path or ""):
            raise _missing_array(sheet_field, "sheet_field", fibres.arrays)
    others = ", ".join(f"'{name}'" for name in fibres.arrays if name != fibres.name)
    if others and warnings is not None:
        warnings.append(f"the vectors {others} are not used. If one is the sheets, set fibres.sheet_field.")
    return fibre, None, fibres.at_vertices


def _missing_array(name: str, key: str, arrays: dict[str, np.ndarray]) -> InputError:
    return InputError(f"has no vector array '{name}'; set fibres.{key}. {suggestion(name, arrays)}")
