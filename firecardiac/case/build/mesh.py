"""Build the mesh of a case, and test which points lie in a selection of tissue. Firedrake is not needed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from firecardiac.anatomy.boundaries import with_anatomy
from firecardiac.anatomy.landmarks import as_point
from firecardiac.anatomy.submesh import extract_submesh
from firecardiac.case.schema.formula import Formula
from firecardiac.case.schema.mesh import MeshSection, TissueSelection, is_surface_file
from firecardiac.errors import InputError, located
from firecardiac.mesh import units
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.mesh.meshdata import Label, MeshData
from firecardiac.meshing import shapes


def build_mesh(section: MeshSection, any_size: bool = False) -> MeshData:
    """Read or generate the mesh of a [mesh] section, in mm and with its boundaries named.

    With `any_size`, a size that no heart has gives a note and not an error.
    """
    surfaces = {name: value for name, value in section.boundaries.items() if is_surface_file(value)}
    tags = {name: value for name, value in section.boundaries.items() if name not in surfaces}
    if section.file:
        mesh = read_mesh(
            section.file,
            section.unit,
            boundary_file=section.boundary_file,
            surfaces=surfaces,
            tag_array=section.tag_array,
        )
    else:
        mesh = _shape(section)
    if section.keep is not None:
        mesh = _submesh(mesh, section.keep, section.drop_loose_cells, tags)
    else:
        with located("mesh.boundaries"):
            mesh = mesh.with_names(tags)
    # A mesh with `findings` was converted earlier, and has had the remaining checks already.
    if not section.file or mesh.findings:
        return mesh

    mesh = with_anatomy(mesh)
    note = units.size_note(mesh, units.unit_of(section.file, section.unit))
    if not note:
        return mesh
    # Tissue that is no ventricle may have any size, once its unit has been stated.
    must_be_heart_sized = mesh.has("endo") or not section.unit
    if units.is_impossible(mesh) and must_be_heart_sized and not any_size:
        raise InputError(f"mesh.unit: {section.file}: {note}")
    return replace(mesh, notes=(*mesh.notes, note))


def _submesh(mesh: MeshData, keep: Label, drop_loose_cells: bool, names: dict[str, Label]) -> MeshData:
    """Extract the cells of mesh.keep. The user's names may refer to the cuts, and replace detected ones."""
    with located("mesh.keep"):
        mesh = extract_submesh(replace(mesh, findings={}), keep, drop_loose_cells)
    with located("mesh.boundaries"):
        return mesh.with_names(names)


def _shape(section: MeshSection) -> MeshData:
    assert section.spacing
    if section.size:
        return shapes.box(section.size, section.spacing)
    left = (section.spacing, section.endo_radii, section.epi_radii, section.base_height)
    if section.shape == "biventricle":
        from firecardiac.meshing.biventricular import biventricle

        return biventricle(*left, section.rv_width, section.rv_wall)
    return shapes.ellipsoid(*left)


def indicator(place: TissueSelection, mesh: MeshData) -> Callable[[np.ndarray], np.ndarray]:
    """Return the indicator function of a selection, including its surface.

    The function maps points of shape (n, d), in mm, to n booleans.
    """
    margin = 1e-9 * mesh.extent
    tests: list[Callable[[np.ndarray], np.ndarray]] = []
    if place.box:
        with located("box"):
            low = as_point(mesh, place.box[0])
            high = as_point(mesh, place.box[1])
        tests.append(lambda points: ((points >= low - margin) & (points <= high + margin)).all(axis=1))
    if place.sphere:
        with located("sphere.centre"):
            centre = as_point(mesh, place.sphere.centre)
        radius = place.sphere.radius
        tests.append(lambda points: np.linalg.norm(points - centre, axis=1) <= radius + margin)
    if place.where:
        formula = Formula(place.where)
        tests.append(lambda points: formula(0.0, points) > 0)

    def passes_all(points: np.ndarray) -> np.ndarray:
        inside = np.ones(len(points), dtype=bool)
        for test in tests:
            inside &= test(points)
        return inside

    return passes_all
