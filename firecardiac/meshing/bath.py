"""Meshes of the space around some tissue, which share its boundary's vertices."""

import math
from collections.abc import Sequence

import numpy as np

from firecardiac.core.memory import check_memory
from firecardiac.errors import InputError
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.simplices import find_rows
from firecardiac.mesh.surfaces.closed import ClosedSurface
from firecardiac.meshing import shapes

_BYTES_FOR_A_CUBE = 2000
# The sides of a bath around a curved tissue have about this many edges along the longest.
_EDGES_ON_A_SIDE = 8


def only(mesh: MeshData, chosen: np.ndarray) -> MeshData:
    """Some of a mesh's cells, with their tags and what they have of its boundaries."""
    used, cells = np.unique(mesh.cells[chosen], return_inverse=True)
    cells = cells.reshape(-1, mesh.dimension + 1)
    part = MeshData.untagged(mesh.points[used], cells, cell_tags=mesh.cell_tags[chosen], regions=mesh.regions)
    return _with_boundaries_of(part, mesh, find_rows(used[part.facets], mesh.facets))


def _with_boundaries_of(part: MeshData, other: MeshData, twins: np.ndarray) -> MeshData:
    """`twins` has each facet's place among the other mesh's, or −1."""
    surfaces, names = other.numbered_boundaries()
    left = {number: np.flatnonzero(np.isin(twins, places)) for number, places in surfaces.items()}
    left = {number: places for number, places in left.items() if len(places)}
    return part.with_surfaces(left, {name: number for name, number in names.items() if number in left})


def bath_around_box(size: Sequence[float], spacing: float, widths: Sequence[float]) -> MeshData:
    """Layers of about the box's own spacing, `widths` mm deep on both sides of each axis.

    Its outer sides are named as a box's are.
    """
    cubes = math.prod((length + 2 * width) / spacing for length, width in zip(size, widths))
    check_memory(
        _BYTES_FOR_A_CUBE * cubes, f"width: a bath of {cubes:.3g} cubes", "Give a smaller one, in mm."
    )
    lines = []
    for length, width in zip(size, widths):
        inner = np.unique(shapes.box([length, spacing], spacing).points[:, 0])
        outer = np.linspace(0, width, 1 + int(np.ceil(width / spacing - 1e-9)))[1:]
        lines.append(np.concatenate([-outer[::-1], inner, length + outer]))
    bricks = shapes.box([len(line) - 1 for line in lines], 1.0)
    steps = bricks.points.round().astype(int).T
    whole = bricks.with_points(np.column_stack([line[step] for line, step in zip(lines, steps)]))
    is_outside = (whole.centroids < 0) | (whole.centroids > size)
    return only(whole, np.asarray(is_outside.any(axis=1)))


def bath_around(tissue: MeshData, widths: Sequence[float]) -> MeshData:
    """A box that reaches `widths` mm beyond any 3D tissue, and fills its open cavities. Gmsh meshes it."""
    from firecardiac.meshing.gmsh_session import tetrahedra

    if tissue.dimension != 3 or min(widths) <= 0:
        raise InputError("width: around anything but a box, it needs a 3D mesh and a width on every side.")
    skin = tissue.skin
    used, triangles = np.unique(skin.facets, return_inverse=True)
    size = np.ptp(skin.points, axis=0) + 2 * np.array(widths)
    spacing = size.max() / _EDGES_ON_A_SIDE
    tank = shapes.box(size.tolist(), spacing)
    on_the_tank, sides = np.unique(tank.facets, return_inverse=True)
    corner = skin.points.min(axis=0) - widths
    points = np.vstack([skin.points[used], corner + tank.points[on_the_tank]])
    triangles = np.vstack([triangles.reshape(-1, 3), len(used) + sides.reshape(-1, 3)])
    surface = ClosedSurface(points, triangles, np.zeros(len(triangles), dtype=int))
    bath = tetrahedra(surface, spacing, remesh=False)
    walls = {}
    for name in filter(str.isidentifier, tank.boundaries):
        axis = "xyz".index(name[0])
        gaps = bath.points[bath.facets, axis] - corner[axis] - int(name[1]) * size[axis]
        walls[name] = np.flatnonzero(np.abs(gaps).max(axis=1) < 1e-9 * size.max())
    return MeshData.untagged(bath.points, bath.cells).with_more_surfaces(walls)
