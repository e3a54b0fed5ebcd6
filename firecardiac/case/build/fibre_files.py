"""Read, repair and check the fibres in a case's files, while one process holds the whole mesh."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from firecardiac.case.schema.mesh import FibresSection, MeshSection
from firecardiac.errors import located
from firecardiac.mesh.fibres import StoredFibres
from firecardiac.mesh.io.data_arrays import has_fibres
from firecardiac.mesh.io.fibre_files import fibre_vectors
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.simplices import unit
from firecardiac.mesh.units import SMALL, millimetres_in, unit_of

_SOURCE_KEYS = ("file", "field", "sheet_file", "sheet_field")


class FileFibres(NamedTuple):
    """Unit fibre and sheet vectors, at a mesh's vertices or in its cells, and any warnings about them."""

    fibre: np.ndarray
    sheet: np.ndarray | None
    at_vertices: bool
    warnings: list[str]


def source_of(section: FibresSection) -> dict[str, str]:
    """Return the keys of [fibres] that say where the fibres are stored. A mesh's own fibres need none."""
    return {key: getattr(section, key) for key in section.given(*_SOURCE_KEYS)}


def uses_stored_fibres(section: FibresSection, mesh: MeshData) -> bool:
    """Return whether the section names stored fibres, or names no others while the mesh has its own."""
    return bool(source_of(section)) or (has_fibres(mesh) and not section.given("angles", "direction"))


def read_fibres(section: FibresSection, origin: MeshSection, mesh: MeshData) -> FileFibres:
    """Read the fibres that a section asks for. `mesh` is the whole mesh, built from the section `origin`."""
    scale = millimetres_in(unit_of(origin.file or "", origin.unit))
    reader_warnings: list[str] = []
    with located("fibres"):
        fibre, sheet, at_vertices = fibre_vectors(
            mesh,
            section.file,
            scale,
            section.field,
            section.sheet_field,
            sheet_path=section.sheet_file,
            mesh_file=origin.file,
            warnings=reader_warnings,
        )
        stored = StoredFibres(mesh, fibre, sheet, at_vertices)
    warnings = []
    if stored.repaired:
        warnings.append(
            f"{stored.repaired} fibre vectors were zero or NaN, and took a neighbour's direction. "
            "If they mark bath, choose the tissue's tags with mesh.keep."
        )
    if placeholder := placeholder_warning(mesh, fibre):
        warnings.append(placeholder)
    fibres, sheets = stored.vectors
    return FileFibres(fibres, None if sheet is None else sheets, at_vertices, warnings + reader_warnings)


def _is_heart(mesh: MeshData) -> bool:
    """Return whether the mesh has a curved endocardium or, if it names none, is hollow and heart-sized."""
    if mesh.has("endo"):
        areas = mesh.area_vectors[mesh.on("endo")]
        return bool(np.linalg.norm(areas.sum(axis=0)) < 0.9 * np.linalg.norm(areas, axis=1).sum())
    if mesh.dimension == 2 or mesh.extent < SMALL:
        return False
    return bool(mesh.volumes.sum() < 0.75 * ConvexHull(mesh.points[np.unique(mesh.facets)]).volume)


def placeholder_warning(mesh: MeshData, fibre: np.ndarray) -> str | None:
    """Return a warning if a heart's stored fibres are all parallel, which is a converter's placeholder."""
    directions = unit(fibre[np.isfinite(fibre).all(axis=1) & fibre.any(axis=1)])
    if np.abs(directions @ directions[0]).min() < 1 - 1e-6 or not _is_heart(mesh):
        return None
    along = ", ".join(f"{x:.3g}" for x in directions[0])
    return (
        f"the file's fibres are all ({along}), which no heart's are. "
        "Set fibres.angles = [60, -60] for rule-based ones, or give fibres.file."
    )
