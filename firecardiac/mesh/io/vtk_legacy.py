"""The reader of VTK's legacy files, as text or binary, with the cell layout of version 4 or 5."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh.io.parsing import TRUNCATED, ByteCursor, numbers, read_bytes
from firecardiac.mesh.io.raw import RawMesh, as_rows, integers
from firecardiac.mesh.io.vtk_cells import line_blocks, polydata_blocks, vtk_blocks

_KINDS = {
    "char": "i1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "float": "f4",
    "double": "f8",
    "vtkidtype": "i4",
    "unsigned_char": "u1",
    "unsigned_short": "u2",
    "unsigned_int": "u4",
    "unsigned_long": "u8",
    "signed_char": "i1",
    "long_long": "i8",
    "unsigned_long_long": "u8",
    "vtktypefloat32": "f4",
    "vtktypefloat64": "f8",
    "bit": "u1",
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
_TEXT_KINDS = ("string", "utf8_string", "variant")
_WIDTHS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}


class _VtkParser:
    """A parser of VTK sections. Each is a heading line, followed by text or big-endian binary numbers."""

    def __init__(self, raw: bytes) -> None:
        self.file = ByteCursor(raw, 0, ">")
        version = re.match(r"#\s*vtk DataFile Version (\d+)", self.file.next_line(), re.IGNORECASE)
        if not version:
            raise InputError(
                "is not a legacy VTK file: its first line should be '# vtk DataFile Version ...'."
            )
        self.has_offsets = int(version[1]) >= 5
        self.file.next_line()  # the title, which may be blank
        self.binary = self.file.line().upper() == "BINARY"
        self.points = np.empty((0, 3))
        self.types: np.ndarray | None = None
        self.lists: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self.data: dict[str, dict[str, np.ndarray]] = {"POINT_DATA": {}, "CELL_DATA": {}, "": {}}
        # Whether the next arrays belong to the points, the cells or neither, and their number of rows.
        self.owner = ""
        self.count = 0
        self.width = 0  # the components of the latest array, which its METADATA may name
        self.notes: list[str] = []

    def array(self, count: int, kind: str) -> np.ndarray:
        """Read the next `count` numbers, of the type that VTK calls `kind`."""
        dtype = np.dtype(_KINDS[kind.lower()])
        if self.binary and kind.lower() == "bit":
            packed = np.frombuffer(self.file.take_bytes((count + 7) // 8), np.uint8)
            return np.unpackbits(packed, count=count).astype(int)
        if self.binary:
            return self.file.take(count, dtype)
        values = numbers(self.file.take_words(count), float if dtype.kind == "f" else int)
        if len(values) != count:
            raise InputError(TRUNCATED)
        return values

    def skip_texts(self, count: int, kind: str) -> None:
        """Skip strings or variants. Each takes a line, except that a binary string follows its length."""
        for _ in range(count):
            if self.file.position >= len(self.file.raw):
                raise InputError(TRUNCATED)
            if self.binary and kind != "variant":
                # The first two bits say how many bytes the length takes up.
                first = self.file.take_bytes(1)[0]
                rest = self.file.take_bytes((7, 3, 1, 0)[first >> 6])
                self.file.take_bytes(int.from_bytes(bytes([first & 0x3F]) + rest, "big"))
            else:
                self.file.next_line()

    def words(self) -> list[str]:
        """Read the words of the next heading, or [] at the end. METADATA, up to a blank line, is skipped."""
        words = self.file.line().split()
        while words[:1] == ["METADATA"]:
            while line := self.file.next_line():
                if line == "COMPONENT_NAMES":
                    # A component that has no name has a blank line, which does not end the section.
                    for _ in range(min(self.width, len(self.file.raw))):
                        self.file.next_line()
            words = self.file.line().split()
        return words

    def cell_list(self, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Read a list of cells, and return the connectivity array and each cell's end offset."""
        if self.has_offsets:
            ends = self.array(count, self.words()[1])[1:]
            return self.array(size, self.words()[1]), ends
        # Before version 5, each cell's nodes are preceded by their count.
        values = integers(self.array(size, "int"))
        lengths = values.data  # a memoryview is quicker to index one item at a time
        heads = []
        at = 0
        for _ in range(min(count, size)):
            heads.append(at)
            at += max(lengths[at], 0) + 1
        if at != size or len(heads) != count:
            raise InputError(TRUNCATED)
        return np.delete(values, heads), values[heads].cumsum()

    def keep(self, name: str, count: int, width: int, kind: str) -> None:
        """Read an array of `count` rows, and store it with the points or cells that now own the data."""
        self.width = width
        if kind.lower() in _TEXT_KINDS:
            self.skip_texts(count * width, kind.lower())
            if self.owner:
                self.notes.append(f"left out the array '{unquote(name)}', which holds text")
            return
        values = self.array(count * width, kind)
        if self.owner and count:
            self.data[self.owner][unquote(name)] = as_rows(values, self.count or count, name)

    def colours(self, name: str, width: int) -> None:
        """Read COLOR_SCALARS, which may be tags: VTK writes all one-byte scalars so, in text over 255."""
        self.width = width
        values = self.array(self.count * width, "unsigned_char" if self.binary else "float")
        if width == 1:
            self.data[self.owner][unquote(name)] = values if self.binary else integers(np.rint(255 * values))

    def section(self, key: str, words: list[str]) -> None:
        """Read one section, given its keyword and the other words of its heading."""
        if key == "DATASET" and words[0].upper() not in ("UNSTRUCTURED_GRID", "POLYDATA"):
            raise InputError(f"holds a {words[0]}. Save it as an unstructured grid.")
        elif key == "POINTS":
            self.points = self.array(3 * int(words[0]), words[1]).reshape(-1, 3)
            self.width = 3
        elif key in ("CELLS", "POLYGONS", "LINES", "VERTICES", "TRIANGLE_STRIPS"):
            self.lists[key] = self.cell_list(int(words[0]), int(words[1]))
        elif key == "CELL_TYPES":
            self.types = self.array(int(words[0]), "int")
        elif key in ("POINT_DATA", "CELL_DATA"):
            self.owner = key
            self.count = int(words[0])
        elif key == "SCALARS":
            if re.match(rb"\s*LOOKUP_TABLE", self.file.raw[self.file.position : self.file.position + 80]):
                self.file.line()
            width = int(words[2]) if len(words) > 2 else 1
            self.keep(words[0], self.count, width, words[1])
        elif key in _WIDTHS:
            self.keep(words[0], self.count, _WIDTHS[key], words[1])
        elif key == "TEXTURE_COORDINATES":
            self.width = int(words[1])
            self.array(self.count * self.width, words[2])
        elif key == "COLOR_SCALARS":
            self.colours(words[0], int(words[1]))
        elif key == "LOOKUP_TABLE":
            self.array(4 * int(words[1]), "char" if self.binary else "float")
        elif key == "FIELD":
            for _ in range(int(words[1])):
                heading = self.words()
                if heading != ["NULL_ARRAY"]:
                    name, components, count, kind = heading
                    self.keep(name, int(count), int(components), kind)
        elif key != "DATASET":
            raise InputError(f"has a section {key[:30]!r} that is unknown or damaged.")

    def parse(self) -> RawMesh:
        """Read every section, and make blocks of the cells or polygons."""
        while words := self.words():
            self.section(words[0].upper(), words[1:])
        if "CELLS" in self.lists and self.types is None:
            raise InputError(TRUNCATED)
        # In polygonal data, the rows of vertices and lines come before those of the polygons.
        skipped = sum(len(self.lists[key][1]) for key in ("VERTICES", "LINES") if key in self.lists)
        data = {name: values[skipped:] for name, values in self.data["CELL_DATA"].items()}
        if "CELLS" in self.lists:
            blocks = vtk_blocks(*self.lists["CELLS"], self.types, data, self.points)
        else:
            strips = self.lists.get("TRIANGLE_STRIPS")
            blocks = polydata_blocks(self.lists.get("POLYGONS"), strips, data, self.points)
            vertices = len(self.lists["VERTICES"][1]) if "VERTICES" in self.lists else 0
            blocks = blocks or line_blocks(self.lists.get("LINES"), self.data["CELL_DATA"], vertices)
        return RawMesh(self.points, blocks, point_data=self.data["POINT_DATA"], notes=self.notes)


def read_vtk_legacy(path: Path) -> RawMesh:
    """Read the unstructured grid or PolyData in a .vtk file, with its point and cell arrays."""
    return _VtkParser(read_bytes(path)).parse()
