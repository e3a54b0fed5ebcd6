"""Turn a file's content into a checked simplicial mesh, noting each repair."""

from dataclasses import replace

import numpy as np

from firecardiac.errors import InputError
from firecardiac.geometry import simplices
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.readers.raw import SHAPES, Block, RawMesh, integers
from firecardiac.geometry.readers.splitting import to_simplices

# A cell is flat if its volume is below this, in units of its longest edge.
FLATNESS = 1e-10
MAX_COORDINATE = 1e30
MAX_TAGS = 10_000


def check_blocks(raw: RawMesh) -> list[Block]:
    blocks = [block for block in raw.blocks if len(block.nodes)]
    for block in blocks:
        if block.nodes.shape[1] < SHAPES[block.shape][1]:
            raise InputError(f"a {block.shape} has only {block.nodes.shape[1]} nodes.")
        outside = (block.nodes < 0) | (block.nodes >= len(raw.points))
        if outside.any():
            raise InputError(
                f"a cell uses vertex {block.nodes[outside][0]}, which is out of range: there are {len(raw.points)}."
            )
    return blocks


def merged(blocks: list[Block]) -> Block:
    """Blocks of one dimension as a single block of simplices."""
    parts = [(block, *to_simplices(block.shape, block.nodes)) for block in blocks]
    tags = [np.zeros(len(of), int) if b.tags is None else integers(b.tags, "a tag")[of] for b, _, of in parts]
    shared = [name for name in blocks[0].data if all(name in block.data for block in blocks)]
    return Block(
        ("vertex", "line", "triangle", "tetra")[blocks[0].dimension],
        np.concatenate([nodes for _, nodes, _ in parts]),
        np.concatenate(tags),
        {name: np.concatenate([block.data[name][of] for block, _, of in parts]) for name in shared},
    )


def clean(raw: RawMesh, scale: float = 1.0) -> MeshData:
    blocks = check_blocks(raw)
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < 2:
        raise InputError("holds no triangles or tetrahedra. Mesh the volume, and save its cells.")
    solids = [block for block in blocks if block.dimension == dimension]
    notes = _shape_notes(solids)
    solid = _without_repeats(merged(solids), notes)
    assert solid.tags is not None

    used = np.zeros(len(raw.points), dtype=bool)
    used[solid.nodes] = True
    renumbered = np.where(used, np.cumsum(used) - 1, len(used))
    if not used.all():
        notes.append(f"dropped {np.count_nonzero(~used)} vertices that are no cell's corner")
    points, cells = _checked_points(raw.points, used, dimension) * scale, renumbered[solid.nodes]
    _check_volumes(points, cells, notes)
    mesh = MeshData.untagged(
        points,
        cells,
        cell_tags=solid.tags,
        regions={name: (tag,) for (of, name), tag in raw.names.items() if of == dimension},
        point_data={name: values[used] for name, values in raw.point_data.items()},
        cell_data=solid.data,
    )
    if not len(mesh.facets):
        raise InputError("has no boundary: its cells overlap.")
    if lower := sum(len(block.nodes) for block in blocks if block.dimension < dimension - 1):
        notes.append(f"dropped {lower} lower-dimensional cells")
    if sides := [block for block in blocks if block.dimension == dimension - 1]:
        side = merged(sides)
        names = {name: tag for (of, name), tag in raw.names.items() if of == dimension - 1}
        mesh = mesh.with_surfaces(surfaces_of(mesh, renumbered[side.nodes], side.tags), names)
    return replace(mesh, notes=tuple(notes))


def surfaces_of(mesh: MeshData, facets: np.ndarray, tags: np.ndarray | None) -> dict[int, np.ndarray]:
    """For each tag, its places among the mesh's boundary facets. Tag 0 means untagged."""
    if tags is None:
        return {}
    places = simplices.find_rows(facets, mesh.facets)
    numbers = np.unique(tags[(places >= 0) & (tags != 0)])
    if len(numbers) > MAX_TAGS:
        raise InputError(f"has {len(numbers)} boundary tags; the limit is {MAX_TAGS}.")
    return {int(number): places[(tags == number) & (places >= 0)] for number in numbers}


def _shape_notes(blocks: list[Block]) -> list[str]:
    notes = []
    if curved := sum(len(b.nodes) for b in blocks if b.nodes.shape[1] > SHAPES[b.shape][1]):
        notes.append(f"reduced {curved} second-order cells to their corners")
    for shape in ("quad", "pyramid", "wedge", "hexahedron"):
        if count := sum(len(block.nodes) for block in blocks if block.shape == shape):
            notes.append(
                f"split {count} {shape} cells into {'triangles' if shape == 'quad' else 'tetrahedra'}"
            )
    return notes


def _without_repeats(block: Block, notes: list[str]) -> Block:
    """Gmsh repeats a cell for each group that it is in; the smallest group's tag is kept."""
    assert block.tags is not None
    if not len(block.nodes):
        raise InputError("all its cells are flat.")
    numbers = simplices.number_rows(np.sort(block.nodes, axis=1))
    if numbers.max() + 1 == len(numbers):
        return block
    _, group, sizes = np.unique(block.tags, return_inverse=True, return_counts=True)
    order = np.argsort(sizes[group], kind="stable")
    kept = np.sort(order[np.unique(numbers[order], return_index=True)[1]])
    notes.append(f"dropped {len(numbers) - len(kept)} repeated cells")
    return Block(
        block.shape, block.nodes[kept], block.tags[kept], {k: v[kept] for k, v in block.data.items()}
    )


def _checked_points(points: np.ndarray, used: np.ndarray, dimension: int) -> np.ndarray:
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
    corners = points[cells]
    volumes = simplices.signed_volumes(corners)
    flat = np.abs(volumes) <= FLATNESS * np.ptp(corners, axis=1).max(axis=1) ** points.shape[1]
    if flat.any():
        place = ", ".join(f"{x:.4g}" for x in corners[flat.argmax()].mean(axis=0))
        raise InputError(
            f"{flat.sum()} cells are flat (zero volume), the first near [{place}]. Remesh there."
        )
    if inverted := np.count_nonzero(volumes < 0):
        notes.append(f"reoriented {inverted} cells")
