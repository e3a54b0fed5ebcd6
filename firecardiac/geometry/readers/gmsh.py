"""Gmsh's MSH format: versions 2.2 and 4.1, text and binary."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from firecardiac.errors import InputError
from firecardiac.geometry.readers.raw import Block, Numbering, RawMesh, integers
from firecardiac.geometry.readers.scanning import (
    TRUNCATED,
    ByteCursor,
    TextCursor,
    numbers,
    read_bytes,
    words_per_line,
)

# For each shape: Gmsh's type numbers, and their node counts.
_TYPES = {
    number: (shape, count)
    for shape, counts in {
        "vertex": {15: 1},
        "line": {1: 2, 8: 3, 26: 4},
        "triangle": {2: 3, 9: 6, 21: 10},
        "quad": {3: 4, 10: 9, 16: 8, 36: 16},
        "tetra": {4: 4, 11: 10, 29: 20},
        "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64},
        "wedge": {6: 6, 13: 18, 18: 15},
        "pyramid": {7: 5, 14: 14, 19: 13},
    }.items()
    for number, count in counts.items()
}


def _shape(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise InputError(f"has elements of Gmsh type {number}. Save first- or second-order elements.")
    return _TYPES[number]


def read_gmsh(path: Path) -> RawMesh:
    return _Parser(read_bytes(path)).parse()


class _Parser:
    def __init__(self, raw: bytes) -> None:
        self.file = ByteCursor(raw)
        self.version, self.binary, self.size_type = 0, False, "u8"
        self.mesh = RawMesh(np.empty((0, 3)), [])
        self.labels = np.empty(0, dtype=int)
        self.element_labels: list[np.ndarray] = []
        self.groups: dict[tuple[int, int], list[int]] = {}

    def parse(self) -> RawMesh:
        while title := self.file.line():
            if not title.startswith("$") or (not self.version and title not in ("$MeshFormat", "$Comments")):
                raise InputError(
                    "is not a Gmsh file, or is damaged: a section such as $MeshFormat is missing."
                )
            end = b"$End" + title[1:].encode()
            start = self.file.position
            self._section(title[1:], end)
            self.file.position = max(start, self.file.position - len(end))
            self.file.until(end)
        numbering = Numbering(self.labels)
        for block in self.mesh.blocks:
            block.nodes = numbering(block.nodes)
        return self.mesh

    def _section(self, name: str, end: bytes) -> None:
        if name == "MeshFormat":
            self._format()
        elif name == "PhysicalNames":
            text = self.file.until(end).decode(errors="replace")
            for dimension, tag, group in re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"', text, re.MULTILINE):
                self.mesh.names[int(dimension), group] = int(tag)
        elif name == "Entities":
            self._entities(self._cursor(end))
        elif name == "Nodes" and self.version == 4:
            self._nodes_4(self._cursor(end))
        elif name == "Nodes":
            self._nodes_2(end)
        elif name == "Elements":
            found = self._elements_4(self._cursor(end, int)) if self.version == 4 else self._elements_2(end)
            for shape, labels, nodes, tags in found:
                self.mesh.blocks.append(Block(shape, nodes, tags))
                self.element_labels.append(labels)
        elif name in ("NodeData", "ElementData"):
            self._data(name == "NodeData", end)

    def _cursor(self, end: bytes, dtype: type = float) -> ByteCursor | TextCursor:
        return self.file if self.binary else TextCursor(self.file.until(end), dtype)

    def _format(self) -> None:
        version, binary, size = self.file.line().split()
        if not version.startswith("2") and version != "4.1":
            raise InputError(f"is in Gmsh format {version}. Save it as version 2.2 or 4.1.")
        self.version, self.binary, self.size_type = int(version[0]), binary == "1", f"u{size}"
        if self.binary and self.file.take(1, "i4")[0] != 1:
            self.file.byte_order = ">"

    def _entities(self, cursor: ByteCursor | TextCursor) -> None:
        for dimension, count in enumerate(cursor.take(4, self.size_type)):
            for _ in range(count):
                (tag,) = cursor.take(1, "i4")
                cursor.take(6 if dimension else 3, "f8")
                groups = cursor.take(cursor.take(1, self.size_type)[0], "i4")
                self.groups[dimension, int(tag)] = np.abs(groups).tolist()
                if dimension:
                    cursor.take(cursor.take(1, self.size_type)[0], "i4")

    def _labelled_rows(self, count: int, width: int, end: bytes) -> tuple[np.ndarray, np.ndarray]:
        if self.binary:
            rows = self.file.take(count, [("label", "i4"), ("values", "f8", (width,))])
            return rows["label"].astype(int), rows["values"].astype(float)
        rows = self._cursor(end).take(count * (width + 1), "f8").reshape(count, width + 1)
        return integers(rows[:, 0]), rows[:, 1:]

    def _nodes_2(self, end: bytes) -> None:
        self.labels, self.mesh.points = self._labelled_rows(int(self.file.line()), 3, end)

    def _nodes_4(self, cursor: ByteCursor | TextCursor) -> None:
        labels, points = [self.labels], [self.mesh.points]
        for _ in range(cursor.take(4, self.size_type)[0]):
            dimension, _, parametric = cursor.take(3, "i4").tolist()
            count, width = int(cursor.take(1, self.size_type)[0]), 3 + (dimension if parametric else 0)
            labels.append(cursor.take(count, self.size_type))
            points.append(cursor.take(count * width, "f8").reshape(count, width)[:, :3])
        self.labels, self.mesh.points = np.concatenate(labels), np.concatenate(points)

    def _elements_4(self, cursor: ByteCursor | TextCursor) -> Iterator[tuple]:
        for _ in range(cursor.take(4, self.size_type)[0]):
            dimension, entity, number = cursor.take(3, "i4").tolist()
            count, (shape, size) = int(cursor.take(1, self.size_type)[0]), _shape(number)
            rows = cursor.take(count * (size + 1), self.size_type).reshape(count, size + 1)
            for group in self.groups.get((dimension, entity)) or [0]:
                yield shape, rows[:, 0], rows[:, 1:], np.full(count, group)

    def _elements_2(self, end: bytes) -> Iterator[tuple]:
        count = int(self.file.line())
        values, starts, types, tag_counts = (self._runs if self.binary else self._lines)(count, end)
        first_tag = 1 if self.binary else 3
        for number in np.unique(types):
            (shape, size), chosen = _shape(int(number)), types == number
            at, skipped = starts[chosen], tag_counts[chosen]
            nodes = values[(at + first_tag + skipped)[:, None] + np.arange(size)]
            yield shape, values[at], nodes, np.where(skipped > 0, values[at + first_tag], 0)

    def _lines(self, count: int, end: bytes) -> tuple[np.ndarray, ...]:
        text = self.file.until(end)
        values, lengths = numbers(text, int), words_per_line(text)
        if len(lengths) != count or lengths.sum() != len(values) or (lengths < 4).any():
            raise InputError(TRUNCATED)
        starts = np.cumsum(lengths) - lengths
        types, tag_counts = values[starts + 1], values[starts + 2]
        for number in np.unique(types):
            if (lengths - tag_counts - 3 != _shape(int(number))[1])[types == number].any():
                raise InputError("an element has the wrong number of nodes for its type.")
        return values, starts, types, tag_counts

    def _runs(self, count: int, end: bytes) -> tuple[np.ndarray, ...]:
        body = self.file.until(end)
        values = ByteCursor(body, 0, self.file.byte_order).take(len(body) // 4, "i4")
        runs, at = [], 0
        while count > 0:
            number, length, tag_count = values[at : at + 3].tolist()
            width = 1 + tag_count + _shape(number)[1]
            if length < 1 or tag_count < 0 or at + 3 + length * width > len(values):
                raise InputError(TRUNCATED)
            runs.append((at + 3, length, width, number, tag_count))
            at, count = at + 3 + length * width, count - length
        table = np.array(runs, dtype=int).reshape(-1, 5)
        first, _, width, types, tag_counts = np.repeat(table, table[:, 1], axis=0).T
        within = np.arange(len(first)) - np.repeat(np.cumsum(table[:, 1]) - table[:, 1], table[:, 1])
        return values, first + within * width, types, tag_counts

    def _data(self, at_nodes: bool, end: bytes) -> None:
        names, _, sizes = (
            [self.file.line() for _ in range(min(int(self.file.line()), 99))] for _ in range(3)
        )
        labels, values = self._labelled_rows(int(sizes[2]), int(sizes[1]), end)
        name, numbering = names[0].strip('"'), Numbering(labels)
        if at_nodes and len(labels) == len(self.labels):
            self.mesh.point_data[name] = values[numbering(self.labels)]
        for block, elements in zip(self.mesh.blocks, self.element_labels):
            if not at_nodes and np.isin(elements, labels).all():
                block.data[name] = values[numbering(elements)]
