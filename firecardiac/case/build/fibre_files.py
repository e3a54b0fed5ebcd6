"""Fibres from a case's files. They are read, repaired and judged while one process has the whole mesh."""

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
    """Unit vectors at the vertices or in the cells of a mesh, and what a run should warn of."""

    fibre: np.ndarray
    sheet: np.ndarray | None
    at_vertices: bool
    warnings: list[str]


def source_of(section: FibresSection) -> dict[str, str]:
    """The keys that say where the fibres are stored. There are none for a mesh's own."""
    return {key: getattr(section, key) for key in section.given(*_SOURCE_KEYS)}


def uses_stored_fibres(section: FibresSection, mesh: MeshData) -> bool:
    """Whether it names some, or leaves the choice to a mesh that has its own."""
    return bool(source_of(section)) or (has_fibres(mesh) and not section.given("angles", "direction"))


def read_fibres(section: FibresSection, origin: MeshSection, mesh: MeshData) -> FileFibres:
    """Those that a section asks for, on the whole mesh that came from `origin`."""
    scale = millimetres_in(unit_of(origin.file or "", origin.unit))
    doubts: list[str] = []
    with located("fibres"):
        fibre, sheet, at_vertices = fibre_vectors(
            mesh,
            section.file,
            scale,
            section.field,
            section.sheet_field,
            sheet_path=section.sheet_file,
            mesh_file=origin.file,
            warnings=doubts,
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
    return FileFibres(fibres, None if sheet is None else sheets, at_vertices, warnings + doubts)


def _is_heart(mesh: MeshData) -> bool:
    """Whether the mesh has a curved endocardium; or, if it names none, is hollow and of a heart's size."""
    if mesh.has("endo"):
        areas = mesh.area_vectors[mesh.on("endo")]
        return bool(np.linalg.norm(areas.sum(axis=0)) < 0.9 * np.linalg.norm(areas, axis=1).sum())
    if mesh.dimension == 2 or mesh.extent < SMALL:
        return False
    return bool(mesh.volumes.sum() < 0.75 * ConvexHull(mesh.points[np.unique(mesh.facets)]).volume)


def placeholder_warning(mesh: MeshData, fibre: np.ndarray) -> str | None:
    """A warning if a heart's stored fibres are all parallel, as converters write them when there are none."""
    directions = unit(fibre[np.isfinite(fibre).all(axis=1) & fibre.any(axis=1)])
    if np.abs(directions @ directions[0]).min() < 1 - 1e-6 or not _is_heart(mesh):
        return None
    along = ", ".join(f"{x:.3g}" for x in directions[0])
    return (
        f"the file's fibres are all ({along}), which no heart's are. "
        "Set fibres.angles = [60, -60] for rule-based ones, or give fibres.file."
    )
