"""The format-independent content of a mesh file, as a reader returns it before any repair."""

from dataclasses import dataclass, field

import numpy as np

from firecardiac.errors import InputError

# Each shape's dimension and number of corners. Every format lists a cell's corners before its other nodes.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
# The shape of a cell's side, by its number of corners.
SIDE_SHAPES = {2: "line", 3: "triangle", 4: "quad"}


@dataclass
class Block:
    """A block of cells of one shape.

    Attributes:
        shape: A key of SHAPES.
        nodes: The indices, from 0, of each cell's points, of shape (cells, nodes).
        tags: The tag of each cell, or None.
        data: Further arrays by name, with a row for each cell.
        pieces: The number of line segments into which each polyline of the file was split.
    """

    shape: str
    nodes: np.ndarray
    tags: np.ndarray | None = None
    data: dict[str, np.ndarray] = field(default_factory=dict)
    pieces: int = 1

    @property
    def dimension(self) -> int:
        """The topological dimension of the shape, from 0 for a vertex to 3 for a solid."""
        return SHAPES[self.shape][0]


@dataclass
class RawMesh:
    """The content of a mesh file: points in the file's own unit, and cells of any shape and dimension.

    Attributes:
        points: The point coordinates, with a row for each point.
        blocks: The cells, in blocks of one shape.
        names: The tag of each (dimension, name).
        point_data: Further arrays by name, with a row for each point.
        node_sets: The points of each named set, for formats that mark a boundary by its nodes.
        notes: Messages about what the reader ignored or had to choose.
        more_tags: The further tags of each (dimension, name) that has several.
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, str], int] = field(default_factory=dict)
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    more_tags: dict[tuple[int, str], list[int]] = field(default_factory=dict)

    def add_name(self, dimension: int, name: str, tag: int) -> None:
        """Name a tag. A name that is given to several tags stands for them all."""
        if self.names.setdefault((dimension, name), tag) != tag:
            self.more_tags.setdefault((dimension, name), []).append(tag)

    def tags_by_name(self, dimension: int) -> dict[str, tuple[int, ...]]:
        """Return all the tags of each name, for cells of one dimension."""
        return {
            name: tuple(dict.fromkeys([tag, *self.more_tags.get((of, name), [])]))
            for (of, name), tag in self.names.items()
            if of == dimension
        }


def integers(values: np.ndarray, what: str = "an index") -> np.ndarray:
    """Convert values to 64-bit integers. Raise InputError, naming them as `what`, if any is not whole."""
    if values.dtype.kind == "f" and not ((np.abs(values) < 2**53) & (values == np.rint(values))).all():
        raise InputError(f"{what} is not a whole number; the file is damaged. Export it again.")
    return values.astype(np.int64, copy=False)


def as_rows(values: np.ndarray, count: int, name: str) -> np.ndarray:
    """Reshape a flat array to one value, or one row of values, for each of `count` items."""
    if values.size % max(count, 1) or (values.size == 0) != (count == 0):
        raise InputError(
            f"its array '{name}' has {values.size} values for {count} items; "
            "the file is damaged. Export it again."
        )
    return values.ravel() if values.size == count else values.reshape(count, -1)


def joined(pieces: list[RawMesh]) -> RawMesh:
    """Join several meshes into one, with all their names and notes. Coincident points are merged."""
    if not pieces:
        raise InputError("holds no mesh.")
    mesh = _joined_arrays(pieces)
    for piece in pieces:
        mesh.names |= piece.names
        mesh.more_tags |= piece.more_tags
        mesh.notes += piece.notes
    return mesh


def _joined_arrays(pieces: list[RawMesh]) -> RawMesh:
    blocks = [block for piece in pieces for block in piece.blocks]
    if all(np.array_equal(piece.points, pieces[0].points) for piece in pieces[1:]):
        point_data = {name: values for piece in pieces for name, values in piece.point_data.items()}
        return RawMesh(pieces[0].points, blocks, point_data=point_data)
    points, place = np.unique(np.concatenate([piece.points for piece in pieces]), axis=0, return_inverse=True)
    mesh = RawMesh(points, blocks)
    ends = np.cumsum([len(piece.points) for piece in pieces])
    for piece, own in zip(pieces, np.split(place.ravel(), ends)):
        for block in piece.blocks:
            in_range = FileNumbering(np.arange(len(own)))  # the identity, with a range check
            block.nodes = own[in_range(block.nodes)]
        for name, values in piece.point_data.items():
            whole = mesh.point_data.setdefault(name, np.zeros((len(points), *values.shape[1:])))
            whole[own] = values
    return mesh


class FileNumbering:
    """The map from a file's node labels to indices from 0."""

    def __init__(self, labels: np.ndarray) -> None:
        if not len(labels):
            raise InputError("holds no nodes.")
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        if (np.diff(self._sorted) == 0).any():
            raise InputError("two nodes have the same number.")

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        """Return the index of each label, in the same shape. Raise InputError for an unknown label."""
        if self._sorted[-1] - self._sorted[0] == len(self._sorted) - 1:
            places = labels - self._sorted[0]  # with no gaps, there is no need to search
        else:
            places = np.searchsorted(self._sorted, labels)
        places = places.clip(0, len(self._sorted) - 1)
        missing = self._sorted[places] != labels
        if missing.any():
            raise InputError(
                f"a cell uses node {labels[missing][0]}, which is out of range: no node has that number."
            )
        return self._order[places]
