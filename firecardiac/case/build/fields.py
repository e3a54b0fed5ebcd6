"""Evaluate a case's parameter fields on a mesh."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from firecardiac.anatomy.coordinates import Coordinates, Ventricles
from firecardiac.case.schema.fields import COORDINATES, field_formula, is_field
from firecardiac.case.schema.section import Toml
from firecardiac.core.text import read_text
from firecardiac.errors import InputError, suggestion
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.reductions import global_any

_CELL_COORDINATES: WeakKeyDictionary[MeshData, Coordinates] = WeakKeyDictionary()
_VERTEX_COORDINATES: WeakKeyDictionary[MeshData, Coordinates] = WeakKeyDictionary()


def cell_coordinates(mesh: MeshData) -> Coordinates:
    """Return the ventricular coordinates of the cells' centres. They are computed once for each mesh."""
    if mesh not in _CELL_COORDINATES:
        _CELL_COORDINATES[mesh] = Ventricles(mesh).coordinates(mesh.centroids)
    return _CELL_COORDINATES[mesh]


def vertex_coordinates(mesh: MeshData) -> Coordinates:
    """Return the ventricular coordinates of the vertices. They are computed once for each mesh."""
    if mesh not in _VERTEX_COORDINATES:
        _VERTEX_COORDINATES[mesh] = Ventricles(mesh).coordinates(mesh.points)
    return _VERTEX_COORDINATES[mesh]


def _scalar_array(mesh: MeshData, name: str) -> tuple[np.ndarray, bool]:
    """Return an array of the mesh, and whether it is in the cells."""
    arrays = {**mesh.point_data, **mesh.cell_data}
    alike = (known for known in arrays if known.casefold() == name.casefold())
    found = name if name in arrays else next(alike, None)
    if found is None:
        hint = suggestion(name, arrays) if arrays else "It has none: use a mesh.file that holds it."
        raise InputError(f"the mesh has no array '{name}'. {hint}")
    values = np.asarray(arrays[found], dtype=float)
    if values.size != len(values):
        raise InputError(f"the mesh's array '{found}' has several components. Name one with a single number.")
    return values.ravel(), found in mesh.cell_data


def cell_array(mesh: MeshData, name: str) -> np.ndarray:
    """Return a scalar array of the mesh in each cell. An array on the vertices is averaged over each cell."""
    values, is_in_cells = _scalar_array(mesh, name)
    return values if is_in_cells else values[mesh.cells].mean(axis=1)


def _vertex_array(mesh: MeshData, name: str) -> np.ndarray:
    values, is_in_cells = _scalar_array(mesh, name)
    if not is_in_cells:
        return values
    corners = mesh.cells[mesh.counted].ravel()
    terms = [np.repeat(own[mesh.counted], mesh.dimension + 1) for own in (values, np.ones(len(values)))]
    total, count = (mesh.at_shared_vertices(np.bincount(corners, own, len(mesh.points))) for own in terms)
    return total / count


def with_only_arrays(mesh: MeshData, names: Iterable[str]) -> MeshData:
    """Return the mesh with only its fibres and the named scalar arrays."""
    point_data, cell_data = (
        {name: values for name, values in data.items() if name in ("fibre", "sheet")}
        for data in (mesh.point_data, mesh.cell_data)
    )
    for name in names:
        values, is_in_cells = _scalar_array(mesh, name)
        (cell_data if is_in_cells else point_data)[name] = values
    return replace(mesh, point_data=point_data, cell_data=cell_data)


def read_cell_values(path: Path) -> np.ndarray:
    """Read a NumPy .npy file, or a text file with one number on each line and an optional title."""
    try:
        if path.suffix.lower() == ".npy":
            return np.load(path, allow_pickle=False).astype(float).ravel()
        lines = [line for raw in read_text(path).splitlines() if (line := raw.partition("#")[0].strip())]
        has_title = bool(lines) and is_field(lines[0].strip('"'))
        return np.array([line.strip('"').replace(",", ".") for line in lines[has_title:]], dtype=float)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {error}. Give one number for each cell.") from None


def _of_numbered_cells(values: np.ndarray, mesh: MeshData) -> np.ndarray:
    """Return the rows of this rank's cells. After mesh.refine, a cell may take its coarse cell's value."""
    counts = [mesh.cell_count, *([mesh.levels.coarsest.cell_count] if mesh.levels else [])]
    if len(values) not in counts:
        raise InputError(
            f"has {len(values):,} values, but the mesh has {counts[-1]:,} cells. Give one for each cell."
        )
    return values[mesh.cell_numbers // (mesh.cell_count // len(values))]


def field_values(
    field: Toml, mesh: MeshData, samples: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """Evaluate a field at the centre of each cell, or at `samples`, which are cells and a point in each.

    A field by segments that has no `rv` is NaN in the right ventricle.
    """
    cells = slice(None) if samples is None else samples[0]
    if isinstance(field, str):
        formula = field_formula(field)
        named = {f"array:{name}": cell_array(mesh, name)[cells] for name in formula.arrays}
        if formula.variables & set(COORDINATES):
            places = cell_coordinates(mesh) if samples is None else Ventricles(mesh).coordinates(samples[1])
            named |= {name: getattr(places, name) for name in COORDINATES}
        return np.array(formula(0.0, mesh.centroids if samples is None else samples[1], named), dtype=float)
    if "segments" in field:
        return _by_segment(field)[cell_coordinates(mesh).segments][cells]
    if "array" in field:
        return cell_array(mesh, field["array"])[cells]
    return _of_numbered_cells(_listed(field), mesh)[cells]


def _listed(field: Toml) -> np.ndarray:
    return (
        read_cell_values(Path(field["file"]))
        if "file" in field
        else np.array(field.get("cells") or field["vertices"], dtype=float)
    )


def vertex_values(field: Toml, mesh: MeshData) -> np.ndarray:
    """Evaluate a number or a field at each vertex. A list or a file then has a value for each vertex."""
    if not isinstance(field, str | dict):
        return np.full(len(mesh.points), float(field))
    if isinstance(field, str):
        formula = field_formula(field)
        named = {f"array:{name}": _vertex_array(mesh, name) for name in formula.arrays}
        if formula.variables & set(COORDINATES):
            named |= {name: getattr(vertex_coordinates(mesh), name) for name in COORDINATES}
        return np.array(formula(0.0, mesh.points, named), dtype=float)
    if "segments" in field:
        return _by_segment(field)[vertex_coordinates(mesh).segments]
    if "array" in field:
        return _vertex_array(mesh, field["array"])
    values = _listed(field)
    if len(values) != mesh.vertex_count:
        raise InputError(
            f"has {len(values):,} values, but the mesh has {mesh.vertex_count:,} vertices. Give one for each."
        )
    return values[mesh.vertex_numbers]


def _by_segment(field: Toml) -> np.ndarray:
    return np.array([field.get("rv", np.nan), *field["segments"]], dtype=float)


def check_defined(field: Toml, values: np.ndarray, mesh: MeshData) -> None:
    """Raise InputError on every rank if any of a field's values is not finite."""
    if not global_any(mesh, ~np.isfinite(values)):
        return
    if isinstance(field, dict) and "segments" in field:
        raise InputError("the right ventricle is in no AHA segment. Give its value as rv, beside segments.")
    raise InputError("is undefined in part of the mesh. Check its formula, array or file.")
