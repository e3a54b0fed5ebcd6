"""The binary files that meshtool writes for openCARP: .bpts, .belem and .blon.

Each begins with 1,024 bytes of text: counts, the byte order, and a check number. Values take four bytes.
"""

from pathlib import Path

import numpy as np

from firecardiac.errors import InputError
from firecardiac.geometry.readers.raw import SHAPES, Block
from firecardiac.geometry.readers.scanning import TRUNCATED, ByteCursor, read_bytes

_HEADER_BYTES = 1024
_BINARY_CODES = {0: "tetra", 1: "hexahedron", 3: "pyramid", 4: "wedge", 5: "quad", 6: "triangle", 7: "line"}


def _content(path: Path, counts: int, kind: str) -> tuple[int, np.ndarray]:
    """The first of a header's `counts` counts, and all the values after the header."""
    raw = read_bytes(path)
    words = raw[:_HEADER_BYTES].partition(b"\0")[0].split()
    byte_order = ">" if words[counts : counts + 1] == [b"1"] else "<"
    values = ByteCursor(raw, _HEADER_BYTES, byte_order).take((len(raw) - _HEADER_BYTES) // 4, kind)
    return int(words[0]), values


def read_points(path: Path) -> np.ndarray:
    """Shape (points, 3), from a .bpts file."""
    count, values = _content(path, 1, "f4")
    if len(values) != 3 * count:
        raise InputError(f"{path.name} {TRUNCATED}")
    return values.reshape(count, 3)


def read_fibres(path: Path) -> tuple[int, np.ndarray]:
    """How many vectors each element has in a .blon file, and all their components."""
    return _content(path, 2, "f4")


def read_elements(path: Path) -> list[tuple[Block, np.ndarray]]:
    """The blocks of a .belem file, and their places in it. Each element is a code, nodes and a tag."""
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
    # In the order that the text form gives, so that both make the same mesh.
    for code in sorted(_BINARY_CODES, key=lambda code: SHAPES[_CODES[code]]):
        places = np.flatnonzero(values[starts] == code)
        if len(places):
            rows = values[starts[places, None] + np.arange(1, lengths[code])]
            blocks.append((Block(_BINARY_CODES[code], rows[:, :-1], rows[:, -1]), places))
    return blocks
