"""The reader of TetGen's .node, .ele and .face files, and of related formats.

Triangle uses .edge instead of .face, CardioMechanics uses .sur, and Chaste has a binary form of each.
"""

import re
from pathlib import Path

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh.io.parsing import TRUNCATED, ByteCursor, companion, numbers, read_bytes
from firecardiac.mesh.io.raw import SIDE_SHAPES, Block, FileNumbering, RawMesh, integers

_SHAPES = {3: "triangle", 6: "triangle", 4: "tetra", 10: "tetra"}


def _binary_rows(path: Path, header: list[int], body: bytes) -> np.ndarray:
    """Read Chaste's binary rows, which have no labels and so are numbered from 0. A comment may follow."""
    count, second, third, *_ = header
    suffix = path.suffix.lower()
    if suffix == ".node":
        layouts = [("f8", second, "f8", third)]
    else:
        size, attributes = {".ele": (second, third), ".face": (3, second), ".edge": (2, second)}[suffix]
        # Older files store the attributes as integers.
        layouts = [("u4", size, "f8", attributes), ("u4", size, "u4", attributes)]
    for kind, size, attribute_kind, attributes in layouts:
        record = np.dtype([("main", kind, (size,)), ("attributes", attribute_kind, (attributes,))])
        end = count * record.itemsize
        if end <= len(body) and body[end:].lstrip()[:1] in (b"", b"#"):
            rows = ByteCursor(body).take(count, record)
            return np.column_stack([np.arange(count), rows["main"], rows["attributes"]]).astype(float)
    raise InputError(f"{path.name} {TRUNCATED}")


def _table(path: Path, only_if_marked: bool = False) -> tuple[list[int], np.ndarray]:
    """Return a file's header and rows. The header is padded with zeros, since its last fields are optional.

    With `only_if_marked`, no rows are returned if the header says that the facets have no markers.
    """
    file = ByteCursor(read_bytes(path))
    while (line := file.line()).startswith("#"):
        pass
    words = line.partition("#")[0].split()
    header = [int(word) for word in words if word != "BIN"] + [0, 0]
    body = file.raw[file.position :]
    if only_if_marked and not header[1]:
        return header, np.empty((0, 0))
    if "BIN" in words:
        return header, _binary_rows(path, header, body)
    body = re.sub(rb"#.*", b"", body)
    values = numbers(body)
    width = len(body.lstrip().partition(b"\n")[0].split())
    if len(values) != header[0] * width or (header[0] and not width):
        raise InputError(f"{path.name} {TRUNCATED}")
    return header, values.reshape(header[0], width)


def _attributes(columns: np.ndarray) -> dict[str, np.ndarray]:
    return {f"attribute_{number}": values for number, values in enumerate(columns.T, 1)}


def read_sur(path: Path, numbering: FileNumbering) -> Block:
    """Read the triangles of a .sur file. Each row has a label, nodes, a material and the surface's tag."""
    (count, size, attributes, *_), rows = _table(path)
    if not count:
        return Block("triangle", np.empty((0, 3), dtype=int))
    if size not in (3, 6) or rows.shape[1] != 1 + size + attributes:
        raise InputError(f"the header of {path.name} does not fit its rows. It needs triangles.")
    tags = integers(rows[:, -1], "a tag") if attributes else None
    return Block("triangle", numbering(integers(rows[:, 1:4])), tags)


def _marked_facets(path: Path, dimension: int, size: int, numbering: FileNumbering) -> Block | None:
    """Read the facets of a .face or .edge file, if it exists and has markers. Cells have `size` nodes."""
    if not path.exists():
        return None
    facets = _table(path, only_if_marked=True)[1]
    if not len(facets):
        return None
    # The marker follows the nodes, of which a second-order face may list six.
    marker = 7 if size == 10 and facets.shape[1] >= 8 else dimension + 1
    corners = numbering(integers(facets[:, 1 : 1 + dimension]))
    return Block(SIDE_SHAPES[dimension], corners, integers(facets[:, marker]))


def read_tetgen(path: Path) -> RawMesh:
    """Read the TetGen files that share this stem. Facets are read only if they have markers."""
    (_, dimension, *_), nodes = _table(companion(path, ".node"))
    numbering = FileNumbering(integers(nodes[:, 0]))
    (_, size, attributes, *_), cells = _table(companion(path, ".ele"))
    if cells.shape[1] != 1 + size + attributes or dimension not in (2, 3):
        raise InputError("the header of the .node or .ele file does not fit its rows.")
    data = {"region": cells[:, -1], **_attributes(cells[:, 1 + size : -1])} if attributes else {}
    solid = Block(_SHAPES[size], numbering(integers(cells[:, 1 : 1 + size])), data=data)
    mesh = RawMesh(nodes[:, 1 : 1 + dimension], [solid], point_data=_attributes(nodes[:, 1 + dimension :]))

    faces = companion(path, ".face" if dimension == 3 else ".edge")
    sides = _marked_facets(faces, dimension, size, numbering)
    sur = companion(path, ".sur")
    if path == sur or (sur.exists() and not sides):
        sides = read_sur(sur, numbering)
    elif sur.exists():
        mesh.notes.append(f"took the boundaries from {faces.name}; give {sur.name} as the mesh for its own")
    if sides:
        mesh.blocks.append(sides)
    for fibres in (companion(path, ".ortho"), companion(path, ".axi")):
        if fibres.exists():
            mesh.notes.append(f"the fibres in {fibres.name} are used only if fibres.file names it")
    return mesh
