"""firecardiac's HDF5 mesh format, which ranks can read in parallel. A run's files use the same arrays."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from firecardiac.core.checksums import check_file_checksum
from firecardiac.core.distributed_arrays import Sliceable
from firecardiac.core.files import Json, StoredArray, list_arrays, opened, write_arrays
from firecardiac.errors import InputError
from firecardiac.mesh.meshdata import MeshData

SUFFIX = ".h5"
MESH_ARRAYS = ("points", "cells", "facets", "facet_tags", "cell_tags")
_KIND = "firecardiac mesh"
_DATA = ("point_data", "cell_data")
_INTERFACES = "interfaces/"


def mesh_contents(mesh: MeshData) -> tuple[dict[str, np.ndarray], dict[str, Json]]:
    """Return a mesh as `write_arrays` takes it: its arrays under mesh/, and the names of its tags."""
    arrays = {f"mesh/{name}": getattr(mesh, name) for name in MESH_ARRAYS}
    return arrays, {"boundaries": mesh.boundaries, "regions": mesh.regions}


def file_contents(mesh: MeshData) -> tuple[dict[str, np.ndarray], dict[str, Json]]:
    """Return `mesh_contents`, extended by the mesh's data arrays, interfaces, notes and findings.

    Data arrays are stored by index, since their names may contain any character.
    """
    arrays, about = mesh_contents(mesh)
    for group in _DATA:
        data = getattr(mesh, group)
        arrays |= {f"{group}/{index}": values for index, values in enumerate(data.values())}
        about[group] = list(data)
    arrays |= {f"{_INTERFACES}{tag}": facets for tag, facets in mesh.interfaces.items()}
    about["interface_names"] = mesh.interface_names
    return arrays, about | {"kind": _KIND, "notes": mesh.notes, "findings": mesh.findings}


def stored_mesh(arrays: Mapping[str, Sliceable], about: Mapping[str, Json]) -> MeshData:
    """Rebuild a mesh from the arrays and metadata that `mesh_contents` or `file_contents` returned."""
    mesh = MeshData(
        **{name: arrays[f"mesh/{name}"][...] for name in MESH_ARRAYS},
        boundaries={name: tuple(tags) for name, tags in about["boundaries"].items()},
        regions={name: tuple(tags) for name, tags in about["regions"].items()},
        notes=tuple(about.get("notes", ())),
        findings=about.get("findings", {}),
        interfaces={
            int(name.removeprefix(_INTERFACES)): arrays[name][...]
            for name in arrays
            if name.startswith(_INTERFACES)
        },
        interface_names=about.get("interface_names", {}),
    )
    point_data, cell_data = (
        {name: arrays[f"{group}/{index}"][...] for index, name in enumerate(about.get(group, ()))}
        for group in _DATA
    )
    return replace(mesh, point_data=point_data, cell_data=cell_data)


def is_mesh_file(path: str | Path) -> bool:
    """Return whether a path has the suffix of firecardiac's HDF5 mesh format."""
    return Path(path).suffix.lower() == SUFFIX


@cache
def _check_once(path: Path, changed_at: int) -> None:
    check_file_checksum(path)


def open_mesh_file(path: str | Path) -> tuple[dict[str, StoredArray], dict[str, Json]]:
    """Check an HDF5 mesh file, and return its arrays, which are read on demand, and its metadata."""
    if Path(path).is_file():
        _check_once(Path(path).resolve(), Path(path).stat().st_ctime_ns)
    with opened(Path(path)) as file:
        is_ours = "about" in file.attrs
    arrays, about = list_arrays(Path(path)) if is_ours else ({}, {})
    if about.get("kind") != _KIND:
        advice = "It is one of a run's files." if is_ours else "Give the .xdmf file beside it."
        raise InputError(f"{path}: is not a mesh that `mesh convert` wrote. {advice}")
    return arrays, about


def check_replaceable(path: Path) -> None:
    """Raise InputError if another kind of file has this name, as the data of an XDMF mesh often do."""
    try:
        if path.exists():
            open_mesh_file(path)
    except InputError:
        raise InputError(
            f"{path}: is not our own mesh, and may hold another mesh's data. Choose another name."
        ) from None


def write_mesh_file(mesh: MeshData, path: Path) -> None:
    """Save a mesh with its data, atomically and with checksums."""
    write_arrays(path, *file_contents(mesh), durable=True)
