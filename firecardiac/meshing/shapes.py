"""Idealised geometries: a box and a truncated ellipsoidal ventricle."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import permutations
from math import ceil

import numpy as np

from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.simplices import find_rows


def box(size: Sequence[float], spacing: float) -> MeshData:
    """Return a structured mesh of a rectangle or a box that has one corner at the origin.

    Args:
        size: The two or three side lengths, in mm.
        spacing: The maximum grid spacing, in mm. Each side is divided into equal intervals.

    Returns:
        A mesh with the boundaries x0, x1, y0, y1 and, in 3D, z0 and z1, which are numbered from 1.
    """
    counts = [max(1, ceil(length / spacing - 1e-9)) for length in size]
    axes = [np.linspace(0, length, count + 1) for length, count in zip(size, counts)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(size))
    index = np.arange(len(points)).reshape([count + 1 for count in counts])
    # Each brick has one cell for each path along its edges between two opposite corners.
    strides = [stride // index.itemsize for stride in index.strides]
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    origins = index[(slice(-1),) * len(size)].ravel()
    mesh = MeshData.untagged(points, (origins[:, None, None] + paths).reshape(-1, len(size) + 1))

    normals = mesh.area_vectors
    axis = np.abs(normals).argmax(axis=1)
    side = 2 * axis + (normals.sum(axis=1) > 0) + 1
    names = {f"{'xyz'[i // 2]}{i % 2}": i + 1 for i in range(2 * len(size))}
    return mesh.with_surfaces({number: np.flatnonzero(side == number) for number in names.values()}, names)


def mapped(mesh: MeshData, move: Callable[[np.ndarray], np.ndarray]) -> MeshData:
    """Return the mesh with its points moved by an orientation-preserving map."""
    return replace(mesh, points=move(mesh.points))


def ellipsoid(
    spacing: float,
    endo_radii: Sequence[float] = (7.0, 17.0),
    epi_radii: Sequence[float] = (10.0, 20.0),
    base_height: float = 5.0,
) -> MeshData:
    """Mesh an idealised left ventricle: a truncated ellipsoid about the z axis, with its apex towards −z.

    Args:
        spacing: The target edge length, in mm.
        endo_radii: The short and long radii of the endocardium, in mm.
        epi_radii: The short and long radii of the epicardium, in mm.
        base_height: The z coordinate of the basal plane, in mm.

    Returns:
        A mesh with the boundaries base, endo and epi.
    """
    return revolved_wall(spacing, endo_radii, epi_radii, base_height, base_height)


def revolved_wall(
    spacing: float, endo_radii: Sequence[float], epi_radii: Sequence[float], endo_top: float, epi_top: float
) -> MeshData:
    """Mesh the wall between two spheroids, which are truncated at z = `endo_top` and z = `epi_top`.

    The other arguments and the boundaries are as for `ellipsoid`.
    """
    from firecardiac.meshing.gmsh_session import TETRAHEDRON, elements, gmsh, session, triangles_on

    with session(spacing, "mesh.spacing: Gmsh cannot mesh this wall", "Use a smaller spacing."):
        geo = gmsh.model.geo
        centre = geo.addPoint(0, 0, 0)
        # The wall's cross-section in the plane y = 0. Each list has the endocardium first.
        apexes = []
        rims = []
        arcs = []
        for (short, long), top in ((endo_radii, endo_top), (epi_radii, epi_top)):
            apexes.append(geo.addPoint(0, 0, -long, spacing))
            rims.append(geo.addPoint(short * np.sqrt(1 - (top / long) ** 2), 0, top, spacing))
            arcs.append(geo.addEllipseArc(apexes[-1], centre, apexes[-1], rims[-1]))
        loop = geo.addCurveLoop([geo.addLine(*apexes), arcs[1], geo.addLine(*rims[::-1]), -arcs[0]])
        section = [(2, geo.addPlaneSurface([loop]))]

        # Four quarter turns. Each gives its end face, its volume, and then its epi, base and endo.
        walls = []
        for _ in range(4):
            swept = geo.revolve(section, 0, 0, 0, 0, 0, 1, np.pi / 2)
            section = swept[:1]
            walls.append([tag for _, tag in swept[2:]])
        geo.synchronize()
        gmsh.model.mesh.generate(3)

        points, cells, used = elements(TETRAHEDRON)
        epi, base, endo = (
            np.vstack([triangles_on(tag, used) for tag in quarters]) for quarters in zip(*walls)
        )
    mesh = MeshData.untagged(points, cells)
    surfaces = {number: find_rows(nodes, mesh.facets) for number, nodes in enumerate((base, endo, epi), 1)}
    return mesh.with_surfaces(surfaces, {"base": 1, "endo": 2, "epi": 3})
