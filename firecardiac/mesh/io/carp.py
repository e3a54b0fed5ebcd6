"""The reader of openCARP's files: .pts, .elem, .lon and .surf, and the binary .bpts, .belem and .blon.

The binary files are those that meshtool writes. Each begins with 1,024 bytes of text that give the counts,
the byte order and a check number. Each value takes four bytes.
"""

import re
from pathlib import Path

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh.io.parsing import TRUNCATED, ByteCursor, companion, numbers, read_bytes, words_per_line
from firecardiac.mesh.io.raw import SHAPES, Block, RawMesh
from firecardiac.mesh.meshdata import MeshData

_HEADER_BYTES = 1024
_BINARY_CODES = {0: "tetra", 1: "hexahedron", 3: "pyramid", 4: "wedge", 5: "quad", 6: "triangle", 7: "line"}

_CODES = {
    b"Ln": "line",
    b"Cx": "line",
    b"Tr": "triangle",
    b"Qd": "quad",
    b"Tt": "tetra",
    b"Py": "pyramid",
    b"Pr": "wedge",
    b"Hx": "hexahedron",
}
# openCARP orders the top face of these shapes in the opposite direction to most formats.
_REVERSED_TOP = {"wedge": [0, 1, 2, 3, 5, 4], "hexahedron": [0, 1, 2, 3, 4, 7, 6, 5]}
# The binary counterpart of each text file.
_BINARY = {".pts": ".bpts", ".elem": ".belem", ".lon": ".blon"}
CARP_SUFFIXES = (*_BINARY, *_BINARY.values())
# The prefix of the note that says that bath elements were removed.
BATH = "left out the bath"


def _content(path: Path, counts: int, kind: str) -> tuple[int, np.ndarray]:
    """Return the first of the `counts` counts in a binary file's header, and all the values that follow."""
    raw = read_bytes(path)
    words = raw[:_HEADER_BYTES].partition(b"\0")[0].split()
    byte_order = ">" if words[counts : counts + 1] == [b"1"] else "<"
    values = ByteCursor(raw, _HEADER_BYTES, byte_order).take((len(raw) - _HEADER_BYTES) // 4, kind)
    return int(words[0]), values


def read_points(path: Path) -> np.ndarray:
    """Read the points of a .bpts file, of shape (points, 3)."""
    count, values = _content(path, 1, "f4")
    if len(values) != 3 * count:
        raise InputError(f"{path.name} {TRUNCATED}")
    return values.reshape(count, 3)


def read_fibres(path: Path) -> tuple[int, np.ndarray]:
    """Read a .blon file, and return the number of vectors for each element and all their components."""
    return _content(path, 2, "f4")


def read_elements(path: Path) -> list[tuple[Block, np.ndarray]]:
    """Read a .belem file, and return each block with the positions of its elements in the file."""
    count, values = _content(path, 1, "i4")
    lengths = {code: SHAPES[shape][1] + 2 for code, shape in _BINARY_CODES.items()}
    codes = values.data  # a memoryview is quicker to index one item at a time
    found = []
    at = 0
    while at < len(values):
        found.append(at)
        at += lengths[codes[at]]
    if at != len(values) or len(found) != count:
        raise InputError(f"{path.name} {TRUNCATED}")
    starts = np.array(found, dtype=int)
    blocks = []
    # Use the same order as the text reader, so that both give the same mesh.
    for code in sorted(_BINARY_CODES, key=lambda code: SHAPES[_BINARY_CODES[code]]):
        places = np.flatnonzero(values[starts] == code)
        if len(places):
            rows = values[starts[places, None] + np.arange(1, lengths[code])]
            blocks.append((Block(_BINARY_CODES[code], rows[:, :-1], rows[:, -1]), places))
    return blocks


def _counted(path: Path) -> tuple[int, bytes]:
    """Return the number on a file's first line, and the text after that line."""
    head, _, body = read_bytes(path).lstrip().partition(b"\n")
    return int(head.split()[0]), body


def _elements(text: bytes) -> list[tuple[Block, np.ndarray]]:
    """Return each block with its line numbers. A line has a type code, nodes and an optional tag."""
    # Replace the type codes by numbers, so that the whole text can be parsed at once.
    for number, code in enumerate(_CODES):
        text = text.replace(code, b"%d" % number)
    shapes = dict(enumerate(_CODES.values()))
    values = numbers(text, int)
    lengths = words_per_line(text)
    starts = np.cumsum(lengths) - lengths
    blocks = []
    for number in np.unique(values[starts]):
        shape = shapes[number]
        size = SHAPES[shape][1]
        lines = np.flatnonzero(values[starts] == number)
        spare = lengths[lines] - 1 - size
        if not np.isin(spare, (0, 1)).all():
            raise InputError(
                f"a {shape} has the wrong number of nodes; the file is damaged. Export it again."
            )
        nodes = values[starts[lines, None] + 1 + np.arange(size)]
        last_words = values[starts[lines] + size + spare]
        tags = np.where(spare == 1, last_words, 0)
        blocks.append((Block(shape, nodes, tags), lines))
    return blocks


def _untwisted(block: Block, points: np.ndarray) -> np.ndarray:
    """Return the nodes in the order that gives the shorter side edges, since converters differ in order."""
    if block.shape not in _REVERSED_TOP or block.nodes.min() < 0 or block.nodes.max() >= len(points):
        return block.nodes

    def squared_uprights(nodes: np.ndarray) -> float:
        bottom, top = np.split(points[nodes], 2, axis=1)
        return np.square(bottom - top).sum()

    reversed_top = block.nodes[:, _REVERSED_TOP[block.shape]]
    return min(block.nodes, reversed_top, key=squared_uprights)


def _is_binary(path: Path) -> bool:
    return path.suffix.lower() in _BINARY.values()


def carp_file(path: Path, suffix: str) -> Path:
    """Return the mesh's .pts, .elem or .lon file or its binary counterpart, preferring the form of `path`."""
    choices = [companion(path, suffix), companion(path, _BINARY[suffix])]
    if _is_binary(path):
        choices.reverse()
    return next((choice for choice in choices if choice.exists()), choices[0])


def read_fibre_rows(path: Path, count: int) -> dict[str, np.ndarray]:
    """Read "fibre" from a .lon file, and "sheet" if it has two vectors a line, each of shape (count, 3)."""
    if _is_binary(path):
        vectors, values = read_fibres(path)
    else:
        text = read_bytes(path).lstrip()
        first_line = text.partition(b"\n")[0].split()
        if len(first_line) in (3, 6):  # older files have no heading
            vectors = len(first_line) // 3
        else:
            vectors, text = _counted(path)
        values = numbers(text)
    if vectors not in (1, 2) or len(values) != 3 * vectors * count:
        raise InputError(
            f"{path.name} should begin with 1 or 2, and then have a line for each of {count} elements."
        )
    return dict(zip(("fibre", "sheet"), values.reshape(count, vectors, 3).transpose(1, 0, 2)))


def _read_points(path: Path) -> np.ndarray:
    if _is_binary(path):
        return read_points(path)
    count, body = _counted(path)
    points = numbers(body)
    if len(points) != 3 * count:
        raise InputError(TRUNCATED)
    return points.reshape(-1, 3)


def _read_elements(path: Path) -> list[tuple[Block, np.ndarray]]:
    if _is_binary(path):
        return read_elements(path)
    count, body = _counted(path)
    blocks = _elements(body)
    if sum(len(lines) for _, lines in blocks) != count:
        raise InputError(TRUNCATED)
    return blocks


def _drop_bath(mesh: RawMesh) -> None:
    """Remove the bath elements, which openCARP marks by a zero fibre, unless every fibre is zero."""
    dimension = max(block.dimension for block in mesh.blocks)
    solids = [block for block in mesh.blocks if block.dimension == dimension]
    in_tissue = [block.data["fibre"].any(axis=1) for block in solids]
    is_tissue = np.concatenate(in_tissue)
    if is_tissue.all() or not is_tissue.any():
        return
    tags = np.concatenate([np.asarray(block.tags) for block in solids])
    listed = ", ".join(map(str, np.unique(tags[~is_tissue])[:20]))
    mesh.notes.append(f"{BATH}: {np.count_nonzero(~is_tissue)} elements whose fibre is zero, tagged {listed}")
    for block, kept in zip(solids, in_tissue):
        block.nodes = block.nodes[kept]
        block.tags = np.asarray(block.tags)[kept]
        block.data = {name: values[kept] for name, values in block.data.items()}


def bath_note(mesh: MeshData) -> str:
    """Return a sentence for the error about a position outside the mesh if bath was removed, or else ""."""
    return "".join(f" Reading the mesh {note}." for note in mesh.notes if note.startswith(BATH))


def read_carp(path: Path, fibre_file: Path | None = None) -> RawMesh:
    """Read the .pts and .elem files with this stem, omitting the bath elements.

    The fibres come from `fibre_file`, or else from the .lon file with the same stem if there is one.
    """
    points = _read_points(carp_file(path, ".pts"))
    blocks = _read_elements(carp_file(path, ".elem"))
    lon = fibre_file or carp_file(path, ".lon")
    count = sum(len(lines) for _, lines in blocks)
    fibres = read_fibre_rows(lon, count) if fibre_file or lon.exists() else {}
    for block, lines in blocks:
        block.nodes = _untwisted(block, points)
        block.data = {name: values[lines] for name, values in fibres.items()}
    mesh = RawMesh(points, [block for block, _ in blocks])
    if fibres:
        _drop_bath(mesh)
    return mesh


def read_surf(path: Path, points: np.ndarray) -> RawMesh:
    """Read the facets of a .surf file, whose indices refer to the `points` of its mesh."""
    text = read_bytes(path)
    count_line = re.compile(rb"^[ \t]*(\d+).*$", re.MULTILINE)
    blocks = [block for block, _ in _elements(count_line.sub(b"", text))]
    declared = sum(map(int, count_line.findall(text)))
    found = sum(len(block.nodes) for block in blocks)
    if declared not in (0, found):
        raise InputError(TRUNCATED)
    return RawMesh(points, blocks)
