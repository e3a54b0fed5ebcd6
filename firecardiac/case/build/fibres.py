"""Build the fibre field of a case: stored in a file, rule-based or uniform."""

import numpy as np

from firecardiac.anatomy.landmarks import as_point
from firecardiac.anatomy.rule_based_fibres import along_the_wall, rule_fibres, with_rv_angles
from firecardiac.case.build.fibre_files import read_fibres, uses_stored_fibres
from firecardiac.case.build.mesh_distribution import is_prepared
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.mesh import FibresSection
from firecardiac.core.parallel import on_root
from firecardiac.errors import InputError, located
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import Fibres, StoredFibres, UniformFibres, edge_corners
from firecardiac.mesh.io.data_arrays import unused_vector_notes
from firecardiac.mesh.io.fibre_files import fibre_vectors
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.reductions import global_sum
from firecardiac.mesh.simplices import facets_of, find_rows

# Two vectors whose cosine is below this differ by a change of sign, and not by a rotation.
_REVERSED = -0.8
# The fraction of the cells above which wide rotations, or changes of sign, are significant.
_NOTABLE_SHARE = 0.05


def _sheets_lie_in_the_wall(fibres: Fibres, mesh: MeshData) -> bool:
    """Return whether the sheet direction crosses the epicardium less than the sheet normal does."""
    if mesh.dimension == 2 or not mesh.has("epi"):
        return False
    on_epi = mesh.on("epi")
    four_to_a_cell = facets_of(mesh.cells).reshape(-1, 3)
    cells = find_rows(mesh.facets[on_epi], four_to_a_cell) // 4
    fibre, sheet = fibres.directions(cells, mesh.centroids[cells])
    normal = np.cross(fibre, sheet)
    crossings = np.zeros((len(mesh.cells), 2))
    np.add.at(crossings, cells, np.abs(np.einsum("kci,ci->ck", [sheet, normal], mesh.area_vectors[on_epi])))
    of_sheet, of_normal = global_sum(mesh, crossings)
    return bool(of_sheet < of_normal)


def _share_turning_widely(mesh: MeshData, fibre: np.ndarray) -> float:
    """Return the fraction of cells with an obtuse angle between the fibres at two of their vertices.

    It is 0 if that fraction is small, or if the fibres' signs look random.
    """
    first, second = edge_corners(mesh.dimension)
    cosines = np.einsum("cei,cei->ce", fibre[mesh.cells[:, first]], fibre[mesh.cells[:, second]])
    is_reversed = cosines < _REVERSED
    is_obtuse = ((cosines < -0.1) & ~is_reversed).any(axis=1)
    obtuse, reversed_ = (
        global_sum(mesh, np.column_stack([is_obtuse, is_reversed.mean(axis=1)])) / mesh.cell_count
    )
    return float(obtuse) if obtuse > _NOTABLE_SHARE > reversed_ else 0.0


def build_fibres(case: Case, domain: Domain, warnings: list[str]) -> Fibres:
    """Build the fibres that a case asks for. Any warnings about them are added to `warnings`.

    The default is the mesh's own fibres. Without those, a ventricle gets rule-based fibres from 60° to −60°
    across the wall, and any other mesh gets fibres along x.
    """
    section = case.fibres
    mesh = domain.data
    if uses_stored_fibres(section, mesh):
        return _stored_fibres(case, domain, warnings)
    if not section.given("angles", "direction"):
        unused = mesh.findings["unused_vectors"] if mesh.findings else unused_vector_notes(mesh)
        warnings += [f"the fibres are the default ones: {note}." for note in unused]
    return _computed_fibres(section, domain)


def _stored_fibres(case: Case, domain: Domain, warnings: list[str]) -> StoredFibres:
    section = case.fibres
    mesh = domain.data
    if is_prepared(mesh, section):
        fibre, sheet, at_vertices = fibre_vectors(mesh)
        file_warnings = mesh.findings["fibres"]
    else:
        fibre, sheet, at_vertices, file_warnings = on_root(
            domain.comm, lambda: read_fibres(section, case.mesh, mesh)
        )
    if section.sheet_is_normal and sheet is not None and mesh.dimension == 3:
        sheet = np.cross(sheet, fibre)
    stored = StoredFibres(mesh, fibre, sheet, at_vertices, section.keep_signs)
    if section.keep_signs and case.mesh.refine:
        raise InputError("fibres.keep_signs: mesh.refine ignores the signs. Remove one of the two.")
    if at_vertices and not section.keep_signs and (share := _share_turning_widely(mesh, stored.vectors[0])):
        warnings.append(
            f"in {share:.0%} of the cells the file's fibres turn by over 90°, and are taken the shorter way "
            "round. If their signs are meant, as in a thin wall, set fibres.keep_signs = true."
        )
    if case.mechanics and case.mechanics.activation == "strain" and _sheets_lie_in_the_wall(stored, mesh):
        warnings.append(
            "the sheets lie in the wall's plane, "
            "so active strain will thin the wall and widen the cavity. "
            "Set fibres.sheet_is_normal = true to exchange sheet and normal."
        )
    warnings += file_warnings
    return stored


def _computed_fibres(section: FibresSection, domain: Domain) -> Fibres:
    mesh = domain.data
    for key in section.given("direction", "sheet", "long_axis"):
        with located(f"fibres.{key}"):
            as_point(mesh, getattr(section, key))  # refuses the wrong number of coordinates
    for key in filter(vars(section).get, ("sheet_is_normal", "keep_signs")):
        raise InputError(f"fibres.{key}: goes with fibres that are read from a file.")
    if section.direction:
        if section.sheet and np.linalg.matrix_rank([section.direction, section.sheet]) < 2:
            raise InputError("fibres.sheet: is parallel to the direction; give one across it.")
        return UniformFibres(section.direction, section.sheet)
    if section.angles is None and not mesh.has("endo", "epi"):
        return UniformFibres(np.eye(mesh.dimension)[0].tolist())
    angles = section.angles or (60.0, -60.0)
    kinds = (section.laplace == "mixed", section.laplace == "quadratic")
    with located("fibres.angles"):
        fibres = rule_fibres(domain, angles, section.sheet_angles, section.long_axis, *kinds)
    if section.along == "wall":
        with located("fibres.along"):
            fibres = along_the_wall(fibres, domain)
    if section.rv_angles:
        with located("fibres.rv_angles"):
            fibres = with_rv_angles(fibres, section.rv_angles)
    return fibres
