"""Parsers of the auxiliary sections of a Gmsh file: entities, partitions, parametric nodes and data."""

from collections import defaultdict

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh.io.parsing import TRUNCATED, ByteCursor, TextCursor, numbers, words_per_line
from firecardiac.mesh.io.raw import FileNumbering, RawMesh, integers

# From an entity's dimension and tag to its physical groups.
Groups = dict[tuple[int, int], list[int]]
_Cursor = ByteCursor | TextCursor


def _counted(cursor: _Cursor, size_type: str) -> np.ndarray:
    return cursor.take(cursor.take(1, size_type)[0], "i4")


def _physical_groups(cursor: _Cursor, dimension: int, size_type: str) -> list[int]:
    """Read the rest of an entity, from its bounding box onwards, and return its physical groups."""
    cursor.take(6 if dimension else 3, "f8")  # its bounding box, or a point's position
    groups = _counted(cursor, size_type)
    if dimension:
        _counted(cursor, size_type)  # the entities that bound it
    return np.abs(groups).tolist()


def entities(cursor: _Cursor, size_type: str) -> Groups:
    """Read the physical groups in $Entities. `size_type` is the NumPy type of the file's counts."""
    groups = {}
    for dimension, count in enumerate(cursor.take(4, size_type)):
        for _ in range(count):
            (tag,) = cursor.take(1, "i4").tolist()
            groups[dimension, tag] = _physical_groups(cursor, dimension, size_type)
    return groups


class Partitions:
    """The entities of a partitioned mesh. A file that holds only one partition still lists them all."""

    def __init__(self) -> None:
        self._of_entity: dict[tuple[int, int], list[int]] = {}
        self._filled: set[int] = set()

    def read(self, cursor: _Cursor, size_type: str) -> Groups:
        """Read the physical groups in $PartitionedEntities."""
        cursor.take(1, size_type)  # the number of partitions
        cursor.take(2 * cursor.take(1, size_type)[0], "i4")  # ghost entities, and their partitions
        groups = {}
        for dimension, count in enumerate(cursor.take(4, size_type)):
            for _ in range(count):
                tag, parent_dimension, _ = cursor.take(3, "i4").tolist()
                partitions = _counted(cursor, size_type).tolist()
                own = _physical_groups(cursor, dimension, size_type)
                # An interface between partitions may inherit the physical groups of the entity that it cuts.
                is_cut = parent_dimension != dimension
                groups[dimension, tag] = [] if is_cut else own
                if len(partitions) == 1:
                    self._of_entity[dimension, tag] = partitions
        return groups

    def mark_filled(self, dimension: int, entity: int) -> None:
        """Record that the file has an entity's elements."""
        self._filled.update(self._of_entity.get((dimension, entity), ()))

    def notes(self) -> list[str]:
        """Return a note if the file lacks the elements of some partitions."""
        listed = {partition for own in self._of_entity.values() for partition in own}
        if self._filled == listed:
            return []
        return [f"holds only {len(self._filled)} of {len(listed)} partitions; save them in one file"]


def parametric_nodes(file: ByteCursor, binary: bool, end: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Read the labels and points of version 2's $ParametricNodes.

    Each node is followed by its entity's dimension and tag, and by one parameter on a curve or two on a
    surface.
    """
    count = int(file.line())
    if binary:
        record = [("label", "i4"), ("point", "f8", (3,)), ("dimension", "i4"), ("entity", "i4")]
        found = []
        for _ in range(count):
            found.append(file.take(1, record))
            file.take(found[-1]["dimension"][0] % 3, "f8")
        nodes = np.concatenate(found)
        return nodes["label"].astype(int), nodes["point"].astype(float)
    text = file.until(end)
    lengths = words_per_line(text)
    if len(lengths) != count or (lengths < 6).any():
        raise InputError(TRUNCATED)
    rows = numbers(text)[(np.cumsum(lengths) - lengths)[:, None] + np.arange(4)]
    return integers(rows[:, 0]), rows[:, 1:]


class Views:
    """The arrays of $NodeData and $ElementData. An array may have a section for each partition and time."""

    def __init__(self) -> None:
        self._sections: dict[tuple[bool, str], list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)

    def add(self, at_nodes: bool, name: str, labels: np.ndarray, values: np.ndarray) -> None:
        """Record a section's rows of `values`, which replace any earlier rows with the same labels."""
        sections = self._sections[at_nodes, name]
        if sections and sections[0][1].shape[1] != values.shape[1]:
            sections.clear()
        if len(labels):
            sections.append((labels, values))

    def attach(self, mesh: RawMesh, node_labels: np.ndarray, element_labels: list[np.ndarray]) -> None:
        """Give the mesh each array that covers all its nodes, and each block those that cover it."""
        for (at_nodes, name), sections in self._sections.items():
            if not sections:
                continue
            latest_first = sections[::-1]
            labels, rows = np.unique(np.concatenate([own for own, _ in latest_first]), return_index=True)
            values = np.concatenate([own for _, own in latest_first])[rows]
            if values.shape[1] == 1:
                values = values[:, 0]
            if at_nodes:
                owners = [(mesh.point_data, node_labels)]
            else:
                owners = [(block.data, own) for block, own in zip(mesh.blocks, element_labels)]
            covered = [(data, own) for data, own in owners if np.isin(own, labels).all()]
            numbering = FileNumbering(labels)
            for data, own in covered:
                data[name] = values[numbering(own)]
            if not covered:
                mesh.notes.append(f"left out the array '{name}', which covers only a part of the mesh")
