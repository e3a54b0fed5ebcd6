"""The reader of Gmsh's MSH format, in versions 2.2 and 4.1, as text or binary.

A file of version 1, 3 or 4.0 is first converted to version 4.1 by Gmsh itself.
"""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from firecardiac.core.installation import import_gmsh
from firecardiac.errors import InputError
from firecardiac.mesh.io import gmsh_sections
from firecardiac.mesh.io.parsing import (
    TRUNCATED,
    ByteCursor,
    TextCursor,
    numbers,
    read_bytes,
    words_per_line,
)
from firecardiac.mesh.io.raw import Block, FileNumbering, RawMesh, integers

# Gmsh runs any file that it does not recognise by its first bytes as a script, so it is given only these.
_OUTDATED = re.compile(rb"\$NOD\r?\n|\$MeshFormat\r?\n(3|3\.0|4|4\.0) ")
_SCRIPT = """
import sys, gmsh
gmsh.initialize(readConfigFiles=False)
gmsh.open(sys.argv[1])
for option, value in (("MshFileVersion", 4.1), ("Binary", 1), ("SaveAll", 1)):
    gmsh.option.setNumber("Mesh." + option, value)
gmsh.write(sys.argv[2])
"""

# For each shape: Gmsh's type numbers, and their node counts.
_TYPES = {
    number: (shape, count)
    for shape, counts in {
        "vertex": {15: 1},
        "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
        "triangle": {2: 3, 9: 6, 21: 10, 23: 15, 25: 21},
        "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36},
        "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
        "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216},
        "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126},
        "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91},
    }.items()
    for number, count in counts.items()
}


# Elements of one type: their shape, their own labels, their nodes' labels, and their physical tags.
_Elements = tuple[str, np.ndarray, np.ndarray, np.ndarray]


def is_outdated(raw: bytes) -> bool:
    """Return whether a file's content is in a version that has to be converted first."""
    return _OUTDATED.match(raw) is not None


def upgraded(raw: bytes) -> bytes:
    """Convert a file's content to version 4.1, keeping its physical groups but not its data arrays.

    Gmsh runs in a separate process, since a damaged file can crash it. It works on a copy, since it would
    also run any .opt file beside the original.
    """
    import_gmsh()  # only for its message, if it cannot be loaded
    with TemporaryDirectory() as folder:
        old = Path(folder, "old.msh")
        new = Path(folder, "new.msh")
        old.write_bytes(raw)
        done = subprocess.run([sys.executable, "-P", "-c", _SCRIPT, old, new], capture_output=True)
        if done.returncode or not new.exists():
            cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2].replace(folder, "")
            raise InputError(
                f"is in an old Gmsh format, and Gmsh could not read it ({cause[:200] or 'it crashed'}). "
                "Export it again, as version 2.2 or 4.1."
            )
        return new.read_bytes()


class _ElementList(NamedTuple):
    """Version 2's elements as a flat integer array, with each element's start, type and number of tags."""

    values: np.ndarray
    starts: np.ndarray
    types: np.ndarray
    tag_counts: np.ndarray


def _shape(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise InputError(f"has elements of Gmsh type {number}. Save first- or second-order elements.")
    return _TYPES[number]


def read_gmsh(path: Path) -> RawMesh:
    """Read a .msh file. Physical groups give the tags and their names."""
    raw = read_bytes(path)
    if not is_outdated(raw):
        return _GmshParser(raw).parse()
    mesh = _GmshParser(upgraded(raw)).parse()
    if re.search(rb"\n\$(Node|Element|ElementNode)Data", raw):
        mesh.notes.append("left out its arrays; to keep them, save it as Gmsh version 2.2 or 4.1")
    return mesh


class _GmshParser:
    """A parser of MSH sections. A method whose name ends in 2 or 4 is for that version of the format."""

    def __init__(self, raw: bytes) -> None:
        self.file = ByteCursor(raw)
        self.version = 0  # until $MeshFormat has been read
        self.binary = False
        self.size_type = "u8"
        self.mesh = RawMesh(np.empty((0, 3)), [])
        self.labels = np.empty(0, dtype=int)
        self.element_labels: list[np.ndarray] = []
        # From an entity's dimension and tag to its physical groups.
        self.groups: gmsh_sections.Groups = {}
        self.partitions = gmsh_sections.Partitions()
        self.views = gmsh_sections.Views()

    def parse(self) -> RawMesh:
        """Read the whole file, skipping unknown sections, and convert node labels into indices."""
        while title := self.file.line():
            if not title.startswith("$") or (not self.version and title not in ("$MeshFormat", "$Comments")):
                raise InputError(
                    "is not a Gmsh file, or is damaged: a section such as $MeshFormat is missing."
                )
            end = b"$End" + title[1:].encode()
            start = self.file.position
            self._section(title[1:], end)
            # A section may or may not have consumed its end marker, so step back before looking for it.
            self.file.position = max(start, self.file.position - len(end))
            self.file.until(end)
        self.mesh.notes += self.partitions.notes()
        numbering = FileNumbering(self.labels)
        self.views.attach(self.mesh, self.labels, self.element_labels)
        for block in self.mesh.blocks:
            block.nodes = numbering(block.nodes)
        return self.mesh

    def _section(self, name: str, end: bytes) -> None:
        if name == "MeshFormat":
            self._format()
        elif name == "PhysicalNames":
            text = self.file.until(b"\n" + end).decode(errors="replace")
            for dimension, tag, group in re.findall(r'^\s*(\d)\s+(-?\d+)\s+"(.*)"', text, re.MULTILINE):
                self.mesh.add_name(int(dimension), group, int(tag))
        elif name == "Entities":
            self.groups |= gmsh_sections.entities(self._cursor(end), self.size_type)
        elif name == "PartitionedEntities":
            self.groups |= self.partitions.read(self._cursor(end), self.size_type)
        elif name == "ParametricNodes":
            self.labels, self.mesh.points = gmsh_sections.parametric_nodes(self.file, self.binary, end)
        elif name == "Nodes" and self.version == 4:
            self._nodes_4(self._cursor(end))
        elif name == "Nodes":
            self.labels, self.mesh.points = self._labelled_rows(int(self.file.line()), 3, end)
        elif name == "Elements":
            found = self._elements_4(self._cursor(end, int)) if self.version == 4 else self._elements_2(end)
            for shape, labels, nodes, tags in found:
                self.mesh.blocks.append(Block(shape, nodes, tags))
                self.element_labels.append(labels)
        elif name in ("NodeData", "ElementData"):
            self._data(name == "NodeData", end)
        elif name == "ElementNodeData":
            self.mesh.notes.append("left out its $ElementNodeData; save arrays at nodes or in elements")

    def _cursor(self, end: bytes, dtype: type = float) -> ByteCursor | TextCursor:
        """Return a cursor over the section's numbers, whether they are binary or text."""
        return self.file if self.binary else TextCursor(self.file.until(end), dtype)

    def _format(self) -> None:
        version, binary, size = self.file.line().split()
        if not version.startswith("2") and version != "4.1":
            raise InputError(f"is in Gmsh format {version}. Save it as version 2.2 or 4.1.")
        self.version = int(version[0])
        self.binary = binary == "1"
        self.size_type = f"u{size}"
        # A binary file holds the integer 1 here, to show its byte order.
        if self.binary and self.file.take(1, "i4")[0] != 1:
            self.file.byte_order = ">"

    def _labelled_rows(self, count: int, width: int, end: bytes) -> tuple[np.ndarray, np.ndarray]:
        """Read rows of an integer label and `width` reals, as labels (count,) and values (count, width)."""
        if self.binary:
            rows = self.file.take(count, [("label", "i4"), ("values", "f8", (width,))])
            return rows["label"].astype(int), rows["values"].astype(float)
        rows = self._cursor(end).take(count * (width + 1), "f8").reshape(count, width + 1)
        return integers(rows[:, 0]), rows[:, 1:]

    def _nodes_4(self, cursor: ByteCursor | TextCursor) -> None:
        labels = [self.labels]
        points = [self.mesh.points]
        for _ in range(cursor.take(4, self.size_type)[0]):
            dimension, _, parametric = cursor.take(3, "i4").tolist()
            count = int(cursor.take(1, self.size_type)[0])
            width = 3 + (dimension if parametric else 0)
            labels.append(cursor.take(count, self.size_type))
            points.append(cursor.take(count * width, "f8").reshape(count, width)[:, :3])
        self.labels = np.concatenate(labels)
        self.mesh.points = np.concatenate(points)

    def _elements_4(self, cursor: ByteCursor | TextCursor) -> Iterator[_Elements]:
        for _ in range(cursor.take(4, self.size_type)[0]):
            dimension, entity, number = cursor.take(3, "i4").tolist()
            count = int(cursor.take(1, self.size_type)[0])
            shape, size = _shape(number)
            rows = cursor.take(count * (size + 1), self.size_type).reshape(count, size + 1)
            self.partitions.mark_filled(dimension, entity)
            for group in self.groups.get((dimension, entity)) or [0]:
                yield shape, rows[:, 0], rows[:, 1:], np.full(count, group)

    def _elements_2(self, end: bytes) -> Iterator[_Elements]:
        count = int(self.file.line())
        if self.binary:
            values, starts, types, tag_counts = self._runs(count, end)
            first_tag = 1
        else:
            values, starts, types, tag_counts = self._lines(count, end)
            first_tag = 3
        for number in np.unique(types):
            shape, size = _shape(int(number))
            chosen = types == number
            at = starts[chosen]
            skipped = tag_counts[chosen]
            nodes = values[(at + first_tag + skipped)[:, None] + np.arange(size)]
            physical = np.where(skipped > 0, values[at + first_tag], 0)
            yield shape, values[at], nodes, physical

    def _lines(self, count: int, end: bytes) -> _ElementList:
        """Read text elements. Each line has a label, a type, the number of tags, the tags and the nodes."""
        text = self.file.until(end)
        values = numbers(text, int)
        lengths = words_per_line(text)
        if len(lengths) != count or lengths.sum() != len(values) or (lengths < 4).any():
            raise InputError(TRUNCATED)
        starts = np.cumsum(lengths) - lengths
        types = values[starts + 1]
        tag_counts = values[starts + 2]
        node_counts = lengths - tag_counts - 3
        for number in np.unique(types):
            _, size = _shape(int(number))
            if (node_counts[types == number] != size).any():
                raise InputError("an element has the wrong number of nodes for its type.")
        return _ElementList(values, starts, types, tag_counts)

    def _runs(self, count: int, end: bytes) -> _ElementList:
        """Read binary elements. A type, a length and a tag count head each run of labels, tags and nodes."""
        body = self.file.until(end)
        values = ByteCursor(body, 0, self.file.byte_order).take(len(body) // 4, "i4")
        runs = []
        at = 0
        while count > 0:
            number, length, tag_count = values[at : at + 3].tolist()
            width = 1 + tag_count + _shape(number)[1]
            if length < 1 or tag_count < 0 or at + 3 + length * width > len(values):
                raise InputError(TRUNCATED)
            runs.append((at + 3, length, width, number, tag_count))
            at += 3 + length * width
            count -= length
        table = np.array(runs, dtype=int).reshape(-1, 5)
        lengths = table[:, 1]
        first, _, width, types, tag_counts = np.repeat(table, lengths, axis=0).T
        within = np.arange(len(first)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        return _ElementList(values, first + within * width, types, tag_counts)

    def _counted_lines(self) -> list[str]:
        count = min(int(self.file.line()), 99)  # bounded, in case the count is damaged
        return [self.file.line() for _ in range(count)]

    def _data(self, at_nodes: bool, end: bytes) -> None:
        """Read one section of $NodeData or $ElementData."""
        names = self._counted_lines()
        self._counted_lines()  # the time
        sizes = self._counted_lines()  # the step, the width and the number of rows
        labels, values = self._labelled_rows(int(sizes[2]), int(sizes[1]), end)
        self.views.add(at_nodes, names[0].strip('"'), labels, values)
