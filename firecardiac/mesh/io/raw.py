"""What a reader returns: a file's content, before any repair."""

from dataclasses import dataclass, field

import numpy as np

from firecardiac.errors import InputError

# Dimension and number of corners. Every format lists a cell's corners before its other nodes.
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
    """Cells of one shape, which is a key of SHAPES.

    `nodes`, `tags` and the arrays of `data` have a row for each cell. `nodes` counts from 0 into the points.
    Each polyline of a file has become `pieces` lines.
    """

    shape: str
    nodes: np.ndarray
    tags: np.ndarray | None = None
    data: dict[str, np.ndarray] = field(default_factory=dict)
    pieces: int = 1

    @property
    def dimension(self) -> int:
        """That of the shape itself, from 0 for a vertex to 3 for a solid, whatever space it lies in."""
        return SHAPES[self.shape][0]


@dataclass
class RawMesh:
    """Points in the file's own unit, and cells of any shapes and dimensions.

    `node_sets` gives the points of each name, for formats that mark a boundary by its nodes. `notes` say
    what the reader left out or had to choose.
    """

    points: np.ndarray
    blocks: list[Block]
    # From (dimension, name) to tag.
    names: dict[tuple[int, str], int] = field(default_factory=dict)
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # The further tags of a name that has several.
    more_tags: dict[tuple[int, str], list[int]] = field(default_factory=dict)

    def add_name(self, dimension: int, name: str, tag: int) -> None:
        """Name a tag. A name that is given to several tags stands for them all."""
        if self.names.setdefault((dimension, name), tag) != tag:
            self.more_tags.setdefault((dimension, name), []).append(tag)

    def tags_by_name(self, dimension: int) -> dict[str, tuple[int, ...]]:
        """All the tags of each name, for cells of one dimension."""
        return {
            name: tuple(dict.fromkeys([tag, *self.more_tags.get((of, name), [])]))
            for (of, name), tag in self.names.items()
            if of == dimension
        }


def integers(values: np.ndarray, what: str = "an index") -> np.ndarray:
    """The values as 64-bit integers. Floats must be whole, and `what` names them in the error if not."""
    if values.dtype.kind == "f" and not ((np.abs(values) < 2**53) & (values == np.rint(values))).all():
        raise InputError(f"{what} is not a whole number; the file is damaged. Export it again.")
    return values.astype(np.int64, copy=False)


def as_rows(values: np.ndarray, count: int, name: str) -> np.ndarray:
    """One value, or one row of them, for each of `count` items."""
    if values.size % max(count, 1) or (values.size == 0) != (count == 0):
        raise InputError(
            f"its array '{name}' has {values.size} values for {count} items; "
            "the file is damaged. Export it again."
        )
    return values.ravel() if values.size == count else values.reshape(count, -1)


def joined(pieces: list[RawMesh]) -> RawMesh:
    """Pieces as one mesh, with all their names and notes. Their points that coincide become one."""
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
            in_range = FileNumbering(np.arange(len(own)))  # it changes no number, but refuses a stray one
            block.nodes = own[in_range(block.nodes)]
        for name, values in piece.point_data.items():
            whole = mesh.point_data.setdefault(name, np.zeros((len(points), *values.shape[1:])))
            whole[own] = values
    return mesh


class FileNumbering:
    """Turns the labels that a file gives its nodes into positions."""

    def __init__(self, labels: np.ndarray) -> None:
        if not len(labels):
            raise InputError("holds no nodes.")
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        if (np.diff(self._sorted) == 0).any():
            raise InputError("two nodes have the same number.")

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        """The position of each label, in an array of the same shape. An unknown one is an InputError."""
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
