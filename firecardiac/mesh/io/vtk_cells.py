"""VTK's cell types, which its XML and legacy formats share."""

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh.io.raw import SHAPES, Block, integers
from firecardiac.mesh.simplices import area_vectors

_TYPES = {
    number: shape
    for shape, numbers in {
        "vertex": (1, 2),
        "line": (3, 4, 21, 35, 68, 75),
        "triangle": (5, 22, 34, 69, 76),
        "quad": (8, 9, 23, 28, 30, 70, 77),
        "tetra": (10, 24, 71, 78),
        "hexahedron": (11, 12, 25, 29, 33, 72, 79),
        "wedge": (13, 26, 31, 32, 73, 80),
        "pyramid": (14, 27, 37, 74, 81),
    }.items()
    for number in numbers
}
_POLYLINE = 4
_TRIANGLE = 5
_STRIP = 6
_POLYGON = 7
_QUAD = 9
# The types that have corners and no other nodes.
_LINEAR = (5, 8, 9, 10, 11, 12, 13, 14)
# Pixels and voxels list their corners in another order.
_REORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
# The shape of a second-order face, by its number of nodes.
_SECOND_ORDER = {6: "triangle", 7: "triangle", 8: "quad", 9: "quad"}
# A list of cells in VTK's layout: the connectivity array, and the end offset of each cell in it.
CellList = tuple[np.ndarray, np.ndarray]


def _is_second_order(places: np.ndarray, corners: int) -> bool:
    """Return whether faces list their corners and then their edges' midpoints, as SimVascular's do."""
    starts = places[:, :corners]
    ends = np.roll(starts, -1, axis=1)
    offsets = np.linalg.norm(places[:, corners : 2 * corners] - (starts + ends) / 2, axis=2)
    return bool((offsets < 0.4 * np.linalg.norm(ends - starts, axis=2)).all())


def _faces(number: int, nodes: np.ndarray, points: np.ndarray | None) -> tuple[str, np.ndarray]:
    """Convert strips or polygons of one size to a shape, and nodes of shape (cells, parts, nodes)."""
    size = nodes.shape[1]
    if size < 3:
        raise InputError(f"a face has {size} nodes; the file is damaged. Export it again.")
    if number == _STRIP:
        return "triangle", nodes[:, np.arange(size - 2)[:, None] + np.arange(3)]
    fans = nodes[:, [(0, k, k + 1) for k in range(1, size - 1)]]
    if points is None:
        return "triangle", fans
    if size in _SECOND_ORDER and _is_second_order(points[nodes], SHAPES[_SECOND_ORDER[size]][1]):
        return _SECOND_ORDER[size], nodes[:, None]
    areas = area_vectors(points[fans.reshape(-1, 3)]).reshape(len(nodes), -1, 3)
    whole = areas.sum(axis=1, keepdims=True)
    if ((areas * whole).sum(axis=2) < -1e-6 * (whole**2).sum(axis=2)).any():
        raise InputError(f"has polygons of {size} corners that are not convex. Triangulate it first.")
    return "triangle", fans


def polydata_blocks(
    polygons: CellList | None, strips: CellList | None, data: dict[str, np.ndarray], points: np.ndarray
) -> list[Block]:
    """Return the blocks of VTK PolyData. The rows of `data` belong to the polygons and then the strips."""
    blocks = []
    for cells, number in ((polygons, _POLYGON), (strips, _STRIP)):
        if cells:
            count = len(cells[1])
            blocks += vtk_blocks(*cells, np.full(count, number), data, points)
            data = {name: values[count:] for name, values in data.items()}
    return blocks


def line_blocks(lines: CellList | None, data: dict[str, np.ndarray], first_row: int) -> list[Block]:
    """Return the blocks of VTK PolyData that has no faces. The lines' rows of `data` start at `first_row`."""
    if not lines:
        return []
    own = {name: values[first_row:] for name, values in data.items()}
    return vtk_blocks(*lines, np.full(len(lines[1]), _POLYLINE), own)


def vtk_blocks(
    connectivity: np.ndarray,
    ends: np.ndarray,
    types: np.ndarray | None,
    data: dict[str, np.ndarray],
    points: np.ndarray | None = None,
) -> list[Block]:
    """Group VTK cells into one block for each type and size.

    Args:
        connectivity: The nodes of all the cells.
        ends: The end offset of each cell in `connectivity`.
        types: The VTK type of each cell, or None if all are polygons.
        data: Arrays by name, with a row for each cell.
        points: The coordinates, which distinguish a second-order face from a polygon with as many nodes.
    """
    connectivity = integers(connectivity.ravel())
    ends = integers(ends.ravel())
    sizes = np.diff(ends, prepend=0)
    types = np.full(len(ends), _POLYGON) if types is None else integers(types.ravel())
    if len(types) != len(ends) or (sizes < 1).any() or sizes.sum() != len(connectivity):
        raise InputError(
            "its cells' offsets, types and connectivity do not fit together; "
            "the file is damaged. Export it again."
        )
    by_size = np.select([sizes == 3, sizes == 4], [_TRIANGLE, _QUAD], _POLYGON)
    types = np.where(types == _POLYGON, by_size, types)
    blocks = []
    for number in np.unique(types):
        if number not in (*_TYPES, _STRIP, _POLYGON):
            raise InputError(f"has cells of VTK type {number}. Convert them to triangles or tetrahedra.")
        for size in np.unique(sizes[types == number]):
            if number in _LINEAR and size != SHAPES[_TYPES[number]][1]:
                raise InputError(
                    f"a {_TYPES[number]} has {size} nodes; the file is damaged. Export it again."
                )
            chosen = np.flatnonzero((types == number) & (sizes == size))
            nodes = connectivity[(ends[chosen] - size)[:, None] + _REORDER.get(number, np.arange(size))]
            if number == _POLYLINE:
                shape = "line"
                nodes = nodes[:, np.arange(size - 1)[:, None] + np.arange(2)].reshape(-1, 2)
                chosen = np.repeat(chosen, size - 1)
            elif number in _TYPES:
                shape = _TYPES[number]
            else:
                shape, parts = _faces(number, nodes, points)
                nodes = parts.reshape(-1, parts.shape[2])
                chosen = np.repeat(chosen, parts.shape[1])
            their_data = {name: values[chosen] for name, values in data.items()}
            pieces = int(size) - 1 if number == _POLYLINE else 1
            blocks.append(Block(shape, nodes, data=their_data, pieces=pieces))
    return blocks
