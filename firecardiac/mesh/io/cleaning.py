"""Conversion of a file's content into a validated simplicial mesh, with a note of each repair.

Quadrilaterals, pyramids, prisms and hexahedra are split into conforming simplices. Every quadrilateral face
is cut through its lowest-numbered vertex, so that neighbours agree. Every solid becomes the cone from its
lowest-numbered vertex over the faces that do not contain that vertex. Collapsed cells produce simplices with
a repeated vertex, which are dropped.
"""

from dataclasses import replace

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh import simplices
from firecardiac.mesh.io import connectivity
from firecardiac.mesh.io.data_arrays import MAX_TAGS, take_tags_from_data
from firecardiac.mesh.io.raw import SHAPES, Block, RawMesh, integers
from firecardiac.mesh.meshdata import MeshData, Names, disjoint_tags

FACES: dict[str, list[tuple[int, ...]]] = {
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}

# A cell is degenerate if its volume divided by L^d is below this, for its bounding box's longest side L.
FLATNESS = 1e-10
MAX_COORDINATE = 1e30


def _triangles(faces: np.ndarray) -> list[np.ndarray]:
    """Return triangles unchanged, or the two halves of quadrilaterals cut through their lowest vertex."""
    if faces.shape[1] == 3:
        return [faces]
    turned = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return [turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]


def to_simplices(shape: str, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split cells of one shape into simplices. Return the simplices and the parent cell of each."""
    corners = nodes[:, : SHAPES[shape][1]]
    if shape == "quad":
        parts = _triangles(corners)
    elif shape in FACES:
        apex = corners.min(axis=1, keepdims=True)
        parts = [np.hstack([apex, side]) for face in FACES[shape] for side in _triangles(corners[:, face])]
    else:
        return corners, np.arange(len(corners))
    stacked = np.stack(parts, axis=1)
    proper = (np.diff(np.sort(stacked, axis=2), axis=2) > 0).all(axis=2)
    return stacked[proper], np.nonzero(proper)[0]


def check_blocks(raw: RawMesh) -> list[Block]:
    """Check that each block's cells have enough nodes and valid indices, and return the non-empty blocks."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    for block in blocks:
        if block.nodes.shape[1] < SHAPES[block.shape][1]:
            raise InputError(f"a {block.shape} has only {block.nodes.shape[1]} nodes.")
        outside = (block.nodes < 0) | (block.nodes >= len(raw.points))
        if outside.any():
            raise InputError(
                f"a cell uses vertex {block.nodes[outside][0]}, which is out of range: "
                f"there are {len(raw.points)}."
            )
    return blocks


def merged(blocks: list[Block]) -> Block:
    """Merge blocks of one dimension into a single block of simplices, with the arrays that they all have."""
    nodes = []
    tags = []
    data: dict[str, list[np.ndarray]] = {
        name: [] for name in blocks[0].data if all(name in block.data for block in blocks)
    }
    for block in blocks:
        parts, parents = to_simplices(block.shape, block.nodes)
        nodes.append(parts)
        if block.tags is None:
            tags.append(np.zeros(len(parents), int))
        else:
            tags.append(integers(block.tags, "a tag")[parents])
        for name, pieces in data.items():
            pieces.append(block.data[name][parents])
    shape = ("vertex", "line", "triangle", "tetra")[blocks[0].dimension]
    whole = {name: np.concatenate(pieces) for name, pieces in data.items()}
    return Block(shape, np.concatenate(nodes), np.concatenate(tags), whole)


def clean(raw: RawMesh, scale: float = 1.0, tag_array: str | None = None) -> MeshData:
    """Convert a file's content into a MeshData, whose `notes` list the repairs that were made.

    The blocks of the highest dimension become the cells, and those one dimension lower mark the boundaries.

    Args:
        raw: The file's content.
        scale: The length of the file's unit, in mm.
        tag_array: The name of the cell array that holds the tags. By default it is guessed.

    Raises:
        InputError: If the mesh has a defect that cannot be repaired.
    """
    blocks = check_blocks(raw)
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < 2:
        raise InputError("holds no triangles or tetrahedra. Mesh the volume, and save its cells.")
    notes = raw.notes + _shape_notes([block for block in blocks if block.dimension == dimension])
    take_tags_from_data(blocks, tag_array, notes)
    mesh, used = _untagged(raw, dimension, scale)
    twins = connectivity.duplicate_vertices(mesh)
    if joins := np.count_nonzero(twins != np.arange(len(twins))):
        notes.append(f"joined parts that touch, by merging {joins} doubled vertices")
        # Split the cells again, since the diagonal of a face depends on its vertex numbers.
        raw = _with_points_merged(raw, np.flatnonzero(used), twins)
        mesh, used = _untagged(raw, dimension, scale)
    notes += mesh.notes
    if unused := np.count_nonzero(~used) - joins:
        notes.append(f"dropped {unused} vertices that are no cell's corner")
    notes += connectivity.check_connections(mesh)
    lower = sum(len(block.nodes) for block in blocks if block.dimension < dimension - 1)
    if lower:
        notes.append(f"dropped {lower} lower-dimensional cells")
    mesh = _with_boundaries(mesh, raw, _renumbering(used), notes)
    return replace(mesh, notes=tuple(dict.fromkeys(notes)))


def _blocks_of(raw: RawMesh, dimension: int) -> list[Block]:
    return [block for block in raw.blocks if block.dimension == dimension and len(block.nodes)]


def _renumbering(used: np.ndarray) -> np.ndarray:
    """Return the new index of each of the file's points. A dropped point gets an index that no facet has."""
    return np.where(used, np.cumsum(used) - 1, len(used))


def _with_points_merged(raw: RawMesh, vertices: np.ndarray, twins: np.ndarray) -> RawMesh:
    """Return the content with the point `vertices[i]` replaced by `vertices[twins[i]]`."""
    kept = np.arange(len(raw.points))
    kept[vertices] = vertices[twins]
    blocks = [replace(block, nodes=kept[block.nodes]) for block in raw.blocks]
    node_sets = {name: kept[nodes] for name, nodes in raw.node_sets.items()}
    return replace(raw, blocks=blocks, node_sets=node_sets)


def _untagged(raw: RawMesh, dimension: int, scale: float) -> tuple[MeshData, np.ndarray]:
    """Return the cells as a mesh with regions and data but no boundaries, and a mask of the points used."""
    notes: list[str] = []
    solids = _blocks_of(raw, dimension)
    solid, regions = _without_repeats(merged(solids), raw.tags_by_name(dimension), notes)
    assert solid.tags is not None
    for name in sorted({name for block in solids for name in block.data} - set(solid.data)):
        notes.append(f"left out the array '{name}', which some cells lack")

    used = np.zeros(len(raw.points), dtype=bool)
    used[solid.nodes] = True
    points = _checked_points(raw.points, used, dimension) * scale
    cells = _renumbering(used)[solid.nodes]
    _check_volumes(points, cells, notes)
    mesh = MeshData.untagged(
        points,
        cells,
        cell_tags=solid.tags,
        regions=regions,
        point_data={name: values[used] for name, values in raw.point_data.items()},
        cell_data=solid.data,
        notes=tuple(notes),
    )
    if not len(mesh.facets):
        raise InputError("has no boundary: its cells overlap.")
    return mesh, used


def _with_boundaries(mesh: MeshData, raw: RawMesh, renumbered: np.ndarray, notes: list[str]) -> MeshData:
    """Tag the mesh from the file's facets and node sets. `renumbered` maps the file's points to vertices."""
    surfaces: dict[int, np.ndarray] = {}
    names = {name: tag for (of, name), tag in raw.names.items() if of == mesh.dimension - 1}
    if sides := _blocks_of(raw, mesh.dimension - 1):
        side = merged(sides)
        places = simplices.find_rows(renumbered[side.nodes], mesh.facets)
        tags = np.asarray(side.tags)
        surfaces = {tag: places[(tags == tag) & (places >= 0)] for tag in _distinct(tags[places >= 0])}
        stray = tags[(places < 0) & (tags != 0)]
        if len(stray):
            listed = ", ".join(map(str, np.unique(stray)[:20]))
            notes.append(f"left out {len(stray)} facets that are not on the boundary, tagged {listed}")
            inside = {tag: renumbered[side.nodes[(tags == tag) & (places < 0)]] for tag in _distinct(stray)}
            named = {name: tag for name, tag in names.items() if tag in inside}
            mesh = replace(mesh, interfaces=inside, interface_names=named)
    without_facets = []
    for name, nodes in raw.node_sets.items():
        if name not in names and len(nodes) < len(raw.points):
            names[name] = max([0, *surfaces, *raw.names.values()]) + 1
            surfaces[names[name]] = np.flatnonzero(np.isin(mesh.facets, renumbered[nodes]).all(axis=1))
            if not len(surfaces[names[name]]):
                without_facets.append(name)
    if without_facets:
        notes.append(f"left out the node sets that span no boundary facet: {', '.join(without_facets[:20])}")
    mesh = mesh.with_surfaces(surfaces, names)
    shared = {name: tags for name, tags in raw.tags_by_name(mesh.dimension - 1).items() if len(tags) > 1}
    return replace(mesh, boundaries=mesh.boundaries | _through_numbers(shared, mesh.boundaries))


def _through_numbers(names: Names, numbered: Names) -> Names:
    """Map each name's numbers in the file to tags in the mesh. A name that has no tags is omitted."""
    found = {
        name: tuple(dict.fromkeys(tag for number in numbers for tag in numbered.get(str(number), ())))
        for name, numbers in names.items()
    }
    return {name: tags for name, tags in found.items() if tags}


def _shape_notes(blocks: list[Block]) -> list[str]:
    notes = []
    curved = sum(len(block.nodes) for block in blocks if block.nodes.shape[1] > SHAPES[block.shape][1])
    if curved:
        notes.append(f"reduced {curved} second-order cells to their corners")
    for shape in ("quad", "pyramid", "wedge", "hexahedron"):
        count = sum(len(block.nodes) for block in blocks if block.shape == shape)
        if count:
            parts = "triangles" if shape == "quad" else "tetrahedra"
            notes.append(f"split {count} {shape} cells into {parts}")
    return notes


def _without_repeats(block: Block, names: Names, notes: list[str]) -> tuple[Block, Names]:
    """Return the distinct cells and the regions. Files repeat a cell for each group that contains it."""
    assert block.tags is not None
    if not len(block.nodes):
        raise InputError("all its cells are flat.")
    if not simplices.may_repeat(block.nodes):
        return block, names
    numbers = simplices.number_rows(np.sort(block.nodes, axis=1))
    kept = np.sort(np.unique(numbers, return_index=True)[1])
    notes.append(f"merged {len(numbers) - len(kept)} repeated cells")
    sets = {tag: numbers[block.tags == tag] for tag in _distinct(block.tags)}
    tags, numbered = disjoint_tags(len(kept), sets, {}, untagged=0)
    regions = _through_numbers(names, numbered) | numbered
    data = {name: values[kept] for name, values in block.data.items()}
    return Block(block.shape, block.nodes[kept], tags[numbers[kept]], data), regions


def _distinct(tags: np.ndarray) -> list[int]:
    numbers = np.unique(tags[tags != 0]).tolist()
    if len(numbers) > MAX_TAGS:
        raise InputError(f"has {len(numbers)} different tags; the limit is {MAX_TAGS}.")
    return numbers


def _checked_points(points: np.ndarray, used: np.ndarray, dimension: int) -> np.ndarray:
    """Return the used points, with `dimension` coordinates. Triangles must lie in a plane of constant z."""
    broken = used & ~(np.abs(points) < MAX_COORDINATE).all(axis=1)
    if broken.any():
        raise InputError(f"vertex {broken.argmax()} has a NaN or infinite coordinate.")
    points = np.array(points[used], dtype=float)
    if points.shape[1] < dimension:
        raise InputError(f"has {dimension}D cells but {points.shape[1]} coordinates for each vertex.")
    if dimension == 2 and points.shape[1] > 2 and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points):
        raise InputError("holds only a surface, with no volume cells. Fill it with tetrahedra first.")
    return np.ascontiguousarray(points[:, :dimension])


def _check_volumes(points: np.ndarray, cells: np.ndarray, notes: list[str]) -> None:
    """Raise InputError for degenerate cells, and note how many cells are inverted."""

    def fullness(part: np.ndarray) -> np.ndarray:
        corners = points[part]
        by_corner = np.ascontiguousarray(corners.T)  # reductions are far faster along the leading axes
        return simplices.signed_volumes(corners) / np.ptp(by_corner, axis=1).max(axis=0) ** points.shape[1]

    volumes = simplices.in_chunks(fullness, cells)
    flat = ~(np.abs(volumes) > FLATNESS)
    if flat.any():
        place = ", ".join(f"{x:.4g}" for x in points[cells[flat.argmax()]].mean(axis=0))
        raise InputError(
            f"{flat.sum()} cells are flat (zero volume), the first near [{place}]. Remesh there."
        )
    if inverted := np.count_nonzero(volumes < 0):
        notes.append(f"reoriented {inverted} cells")
