"""openCARP's text files: .pts, .elem, .lon and .surf."""

import re
from pathlib import Path

import numpy as np

from firecardiac.errors import InputError
from firecardiac.geometry.readers.raw import SHAPES, Block, RawMesh
from firecardiac.geometry.readers.scanning import TRUNCATED, companion, numbers, read_bytes, words_per_line

_CODES = {
    b"Ln": "line",
    b"Tr": "triangle",
    b"Qd": "quad",
    b"Tt": "tetra",
    b"Py": "pyramid",
    b"Pr": "wedge",
    b"Hx": "hexahedron",
}
# openCARP goes round the top of these the other way from most formats.
_REVERSED_TOP = {"wedge": [0, 1, 2, 3, 5, 4], "hexahedron": [0, 1, 2, 3, 4, 7, 6, 5]}


def _counted(path: Path) -> tuple[int, bytes]:
    head, _, body = read_bytes(path).lstrip().partition(b"\n")
    return int(head.split()[0]), body


def _elements(text: bytes) -> list[tuple[Block, np.ndarray]]:
    """The blocks, and the lines that each came from."""
    for number, code in enumerate(_CODES):
        text = text.replace(code, b"%d" % number)
    values, lengths = numbers(text, int), words_per_line(text)
    starts, blocks = np.cumsum(lengths) - lengths, []
    for number in np.unique(values[starts]):
        shape, lines = dict(enumerate(_CODES.values()))[number], np.flatnonzero(values[starts] == number)
        spare, size = lengths[lines] - 1 - SHAPES[shape][1], SHAPES[shape][1]
        if not np.isin(spare, (0, 1)).all():
            raise InputError(f"a {shape} has the wrong number of nodes; the file is truncated or damaged.")
        nodes = values[starts[lines, None] + 1 + np.arange(size)]
        blocks.append((Block(shape, nodes, spare * values[starts[lines] + size + spare]), lines))
    return blocks


def _untwisted(block: Block, points: np.ndarray) -> np.ndarray:
    """Converters differ in which order they write, so take the one whose upright edges are the shorter."""
    if block.shape not in _REVERSED_TOP or block.nodes.min() < 0 or block.nodes.max() >= len(points):
        return block.nodes
    choices = block.nodes, block.nodes[:, _REVERSED_TOP[block.shape]]
    return min(choices, key=lambda nodes: np.square(np.subtract(*np.split(points[nodes], 2, axis=1))).sum())


def read_fibre_rows(path: Path, count: int) -> dict[str, np.ndarray]:
    vectors, body = _counted(path)
    values = numbers(body)
    if vectors not in (1, 2) or len(values) != 3 * vectors * count:
        raise InputError(
            f"{path.name} should begin with 1 or 2, and then have a line for each of {count} elements."
        )
    return dict(zip(("fibre", "sheet"), values.reshape(count, vectors, 3).transpose(1, 0, 2)))


def read_carp(path: Path) -> RawMesh:
    count, body = _counted(companion(path, ".pts"))
    points = numbers(body)
    cell_count, body = _counted(companion(path, ".elem"))
    blocks = _elements(body)
    if len(points) != 3 * count or sum(len(lines) for _, lines in blocks) != cell_count:
        raise InputError(TRUNCATED)
    fibres = read_fibre_rows(lon, cell_count) if (lon := companion(path, ".lon")).exists() else {}
    for block, lines in blocks:
        block.nodes = _untwisted(block, points.reshape(-1, 3))
        block.data = {name: values[lines] for name, values in fibres.items()}
    return RawMesh(points.reshape(-1, 3), [block for block, _ in blocks])


def read_surf(path: Path, points: np.ndarray) -> RawMesh:
    """Its numbers refer to the points of the mesh that it belongs to."""
    text, counts = read_bytes(path), re.compile(rb"^[ \t]*(\d+).*$", re.MULTILINE)
    blocks = [block for block, _ in _elements(counts.sub(b"", text))]
    if sum(map(int, counts.findall(text))) not in (0, sum(len(block.nodes) for block in blocks)):
        raise InputError(TRUNCATED)
    return RawMesh(points, blocks)
