"""An idealised biventricular geometry made of ellipsoids."""

from collections.abc import Sequence

import numpy as np

from firecardiac.anatomy.boundaries import find_anatomy
from firecardiac.core.installation import import_gmsh
from firecardiac.errors import InputError
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.surfaces.closed import ClosedSurface
from firecardiac.mesh.surfaces.projection import NearestPoints, fit_to_surface
from firecardiac.meshing.gmsh_session import TETRAHEDRON, TRIANGLE, elements, session

gmsh = import_gmsh()

# The offset of the right cavity's ellipsoid, as a fraction of the left epicardium's short radius.
_OFFSET = 0.7
# The y radius of that ellipsoid, as a multiple of the same short radius.
_DEPTH = 1.05
# The z radius of that ellipsoid, as a fraction of the left epicardium's long radius.
_LENGTH = 0.8
# The default width of the right cavity, as a multiple of the left cavity's short radius.
_WIDTH = 1.0
# The default thickness of the right free wall, as a fraction of the left wall's.
_WALL = 0.45
_NUMBERS = {"base": 1, "lv": 2, "epi": 3, "rv": 4}

Solid = list[tuple[int, int]]


def _ellipsoid(x: float, radii: Sequence[float]) -> Solid:
    solid = [(3, gmsh.model.occ.addSphere(x, 0, 0, 1))]
    gmsh.model.occ.dilate(solid, x, 0, 0, *radii)
    return solid


def _add_walls(endo: Sequence[float], epi: Sequence[float], top: float, width: float, wall: float) -> None:
    occ = gmsh.model.occ
    short, long = epi
    centre = -_OFFSET * short
    right = np.array([short + width + centre, _DEPTH * short, _LENGTH * long])
    cavity, _ = occ.cut(_ellipsoid(centre, right.tolist()), _ellipsoid(0, [short, short, long]))
    heart, _ = occ.fuse(_ellipsoid(0, [short, short, long]), _ellipsoid(centre, (right + wall).tolist()))
    size = 4 * (long + short + width + wall)
    above = [(3, occ.addBox(-size, -size, top, 2 * size, 2 * size, size))]
    for removed in (above, cavity, _ellipsoid(0, [endo[0], endo[0], endo[1]])):
        heart, _ = occ.cut(heart, removed)
    occ.synchronize()


def biventricle(
    spacing: float,
    endo_radii: Sequence[float] = (7.0, 17.0),
    epi_radii: Sequence[float] = (10.0, 20.0),
    base_height: float = 5.0,
    rv_width: float | None = None,
    rv_wall: float | None = None,
) -> MeshData:
    """Mesh the left ventricle of `ellipsoid`, joined to a crescent-shaped right ventricle towards −x.

    The boundary facets are fitted to lie on the exact surfaces on average, so that a coarse mesh keeps the
    cavity volumes.

    Args:
        spacing: The target edge length, in mm.
        endo_radii: The short and long radii of the left endocardium, in mm.
        epi_radii: The short and long radii of the left epicardium, in mm.
        base_height: The z coordinate of the basal plane, in mm.
        rv_width: The width of the right cavity, in mm. By default it is the short endocardial radius.
        rv_wall: The thickness of the right free wall, in mm. By default it is 0.45 times the left wall's.

    Returns:
        A mesh with the boundaries base, lv, rv and epi.

    Raises:
        InputError: If Gmsh fails, or if the sizes do not give two cavities that open on the base.
    """
    width = rv_width or _WIDTH * endo_radii[0]
    wall = rv_wall or _WALL * (epi_radii[0] - endo_radii[0])
    advice = "Use a smaller spacing, or a lower base_height."
    with session(spacing / 3, "mesh.spacing: Gmsh cannot mesh these ventricles", advice):
        _add_walls(endo_radii, epi_radii, base_height, width, wall)
        gmsh.model.mesh.generate(2)
        fine_points, triangles, _ = elements(TRIANGLE)
        gmsh.model.mesh.clear()
        gmsh.option.setNumber("Mesh.MeshSizeMax", spacing)
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        gmsh.model.mesh.generate(3)
        points, cells, _ = elements(TETRAHEDRON)
    mesh = MeshData.untagged(points, cells)
    found = find_anatomy(mesh)
    if not found or "rv" not in found:
        raise InputError(f"mesh: these sizes do not give two cavities that open on the base. {advice}")
    # Roundness alone might mistake a wide right ventricle for the left.
    if points[mesh.facets[found["lv"]], 0].mean() < points[mesh.facets[found["rv"]], 0].mean():
        found["lv"], found["rv"] = found["rv"], found["lv"]
    mesh = mesh.with_surfaces({number: found[name] for name, number in _NUMBERS.items()}, _NUMBERS)
    true_surface = ClosedSurface(fine_points, triangles, np.zeros(len(triangles), dtype=int))
    fitted = fit_to_surface(mesh, NearestPoints(true_surface)).points.copy()
    fitted[mesh.facets[found["base"]], 2] = base_height
    return mesh.with_points(fitted)
