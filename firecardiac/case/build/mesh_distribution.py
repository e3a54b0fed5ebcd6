"""Distribute a case's mesh: either every rank gets the whole mesh, or each gets its own local mesh."""

import platform
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from firecardiac.case.build.body_axes import placed
from firecardiac.case.build.fibre_files import read_fibres, source_of, uses_stored_fibres
from firecardiac.case.build.fields import with_only_arrays
from firecardiac.case.build.mesh import build_mesh
from firecardiac.case.build.sizes import check_fits, expected_cells
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.mesh import FibresSection, MeshSection, is_surface_file
from firecardiac.core.distributed_arrays import Sliceable
from firecardiac.core.files import Json
from firecardiac.core.parallel import Comm, on_root, together
from firecardiac.errors import InputError, located
from firecardiac.mesh.io.connectivity import connection_warnings
from firecardiac.mesh.io.data_arrays import FIBRE_NAMES, SHEET_NAMES, unused_vector_notes
from firecardiac.mesh.io.hdf5 import is_mesh_file, open_mesh_file, stored_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.partition import distribute_mesh, read_partitioned
from firecardiac.mesh.refinement import refine_uniformly

# Above this many cells, building the mesh on rank 0 takes enough memory to suggest `mesh convert`.
_WORTH_CONVERTING = 500_000
_NO_FINDINGS: dict[str, Json] = {"connections": [], "unused_vectors": [], "fibre_source": {}, "fibres": []}


def prepare_for_partition(mesh: MeshData, origin: MeshSection, fibres: FibresSection) -> MeshData:
    """Prepare the whole mesh for partitioning.

    The checks that need the whole mesh are run, and their results are kept in its `findings`. Any stored
    fibres become the arrays `fibre` and `sheet`.
    """

    def others(data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: data[name] for name in data if name.casefold() not in (*FIBRE_NAMES, *SHEET_NAMES)}

    findings: dict[str, Json] = {
        "connections": connection_warnings(mesh),
        "unused_vectors": unused_vector_notes(mesh),
        "fibre_source": source_of(fibres),
        "fibres": [],
    }
    point_data = others(mesh.point_data)
    cell_data = others(mesh.cell_data)
    if uses_stored_fibres(fibres, mesh):
        fibre, sheet, at_vertices, findings["fibres"] = read_fibres(fibres, origin, mesh)
        data = point_data if at_vertices else cell_data
        data["fibre"] = fibre
        if sheet is not None:
            data["sheet"] = sheet
    return replace(mesh, point_data=point_data, cell_data=cell_data, findings=findings)


def is_prepared(mesh: MeshData, fibres: FibresSection) -> bool:
    """Return whether `settled` has prepared the mesh already, for the same source of fibres."""
    return mesh.findings.get("fibre_source") == source_of(fibres)


def check_size(case: Case, comm: Comm, cells: float, dimension: int) -> None:
    """Raise InputError on every rank if a mesh with this many cells is too large for the job's machines."""
    machines = len(set(comm.allgather(platform.node())))
    on_root(comm, lambda: check_fits(case, cells, dimension, machines))


def case_mesh(case: Case, comm: Comm, divided: bool) -> MeshData:
    """Return the case's mesh before mesh.refine. If `divided`, each of several ranks gets a `LocalMesh`."""
    if case.mesh.shape:
        check_size(case, comm, *expected_cells(case.mesh))
    elif is_mesh_file(case.mesh.file or ""):
        on_root(comm, lambda: _refuse_keys_applied_already(case))
    if comm.size == 1 or not divided:
        return on_root(comm, lambda: build_mesh(case.mesh))
    if on_root(comm, lambda: is_read_in_parallel(case)):
        arrays, about = on_root(comm, lambda: open_mesh_file(case.mesh.file or ""))
        cells, corners = arrays["mesh/cells"].shape
        check_size(case, comm, cells, corners - 1)
        local_mesh = read_partitioned(comm, arrays, about)
        with located("mesh.boundaries"):
            return local_mesh.with_names(case.mesh.boundaries)
    return _from_rank_0(case, comm, lambda: build_mesh(case.mesh))


def stored_shape(
    case: Case, comm: Comm, arrays: Mapping[str, Sliceable], about: Mapping[str, Json], divided: bool
) -> MeshData:
    """Return a built-in shape's mesh as `case_mesh` does, but from the arrays that a checkpoint stores."""
    if comm.size == 1 or not divided:
        mesh = on_root(comm, lambda: stored_mesh(arrays, about))
    elif source_of(case.fibres):
        mesh = _from_rank_0(case, comm, lambda: stored_mesh(arrays, about))
    else:
        mesh = replace(read_partitioned(comm, arrays, about), findings=_NO_FINDINGS)
    with located("mesh.boundaries"):
        return mesh.with_names(
            {name: tags for name, tags in case.mesh.boundaries.items() if not mesh.has(name)}
        )


def is_read_in_parallel(case: Case) -> bool:
    """Return whether the mesh is a file from `mesh convert`, and no key needs the whole mesh on one rank."""
    section = case.mesh
    if not (section.file and is_mesh_file(section.file)) or source_of(case.fibres):
        return False
    has_surface_files = any(map(is_surface_file, section.boundaries.values()))
    has_file_options = section.given("boundary_file", "tag_array", "keep") or section.unit not in (None, "mm")
    return not (has_surface_files or has_file_options) and bool(open_mesh_file(section.file)[1]["findings"])


def _from_rank_0(case: Case, comm: Comm, make: Callable[[], MeshData]) -> MeshData:
    def made() -> MeshData | None:
        if comm.rank:
            return None
        return with_only_arrays(prepare_for_partition(make(), case.mesh, case.fibres), case.mesh_arrays())

    local_mesh = distribute_mesh(comm, together(comm, made))
    if local_mesh.cell_count < _WORTH_CONVERTING:
        return local_mesh
    note = "rank 0 made this mesh alone. All ranks can read it at once after `mesh convert CASE mesh.h5`"
    return replace(local_mesh, notes=(*local_mesh.notes, note))


def refined_as_asked(case: Case, mesh: MeshData, comm: Comm, divided: bool) -> MeshData:
    """Refine the mesh, or this rank's local mesh, uniformly mesh.refine times, and orient it with `placed`.

    If `divided` and the mesh had too few cells to partition, it is partitioned as soon as it has enough.
    """
    if not case.mesh.refine:
        return placed(case, mesh)
    fine = mesh
    if mesh.comm is None and not is_prepared(mesh, case.fibres):
        fine = on_root(comm, lambda: prepare_for_partition(mesh, case.mesh, case.fibres))
    fine = with_only_arrays(fine, case.mesh_arrays())
    for _ in range(case.mesh.refine):
        fine = refine_uniformly(fine)
        if divided and comm.size > 1 and fine.comm is None and (levels := fine.levels):
            local_mesh = distribute_mesh(comm, None if comm.rank else fine)
            fine = replace(
                local_mesh, levels=replace(levels, parents=levels.parents[local_mesh.vertex_numbers])
            )
    return placed(case, fine)


def keys_applied(origin: MeshSection, fibres: FibresSection) -> dict[str, Json]:
    """Return the dotted keys that `mesh convert` applies to the mesh that it writes, with their values."""
    keys = {f"mesh.{key}": getattr(origin, key) for key in origin.given("boundary_file", "tag_array", "keep")}
    keys |= {f"mesh.boundaries.{name}": value for name, value in origin.boundaries.items()}
    return keys | {f"fibres.{key}": value for key, value in source_of(fibres).items()}


def _refuse_keys_applied_already(case: Case) -> None:
    """Refuse keys that the conversion applied. A second time, they would fail or swap two names back."""
    applied = open_mesh_file(case.mesh.file or "")[1]["findings"].get("applied", {})
    again = [key for key, value in keys_applied(case.mesh, case.fibres).items() if applied.get(key) == value]
    if again:
        raise InputError(
            f"{', '.join(again)}: applied already, when {case.mesh.file} was made. "
            "Leave that out of the case."
        )
