"""Readers of the files that Chaste uses: .tri surfaces, .axi and .ortho fibres, and Memfem's meshes."""

import re
from pathlib import Path

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh import simplices
from firecardiac.mesh.io.carp import carp_file
from firecardiac.mesh.io.parsing import (
    TRUNCATED,
    ByteCursor,
    companion,
    numbers,
    read_bytes,
    words_per_line,
)
from firecardiac.mesh.io.raw import Block, RawMesh, integers


def _rows(path: Path, least: int) -> np.ndarray:
    """Read rows of `least` or more numbers, skipping comments and a first line that counts the rows."""
    text = re.sub(rb"#.*", b"", read_bytes(path))
    lengths = words_per_line(text)
    values = numbers(text)
    count = len(lengths)
    if count and lengths[0] == 1:
        count = values[0]
        lengths = lengths[1:]
        values = values[1:]
    if count != len(lengths) or len(np.unique(lengths)) != 1 or lengths[0] < least:
        raise InputError(f"{path.name} {TRUNCATED}")
    return values.reshape(len(lengths), -1)


def _block(shape: str, rows: np.ndarray, corners: int) -> Block:
    """Make a block from rows of corners, each of which may be followed by a tag."""
    tags = integers(rows[:, corners], "a tag") if rows.shape[1] == corners + 1 else None
    return Block(shape, integers(rows[:, :corners]), tags)


def tri_readings(path: Path, point_count: int) -> list[Block]:
    """Return the triangles of a .tri file, once for each index base, 0 or 1, that is consistent with it."""
    block = _block("triangle", _rows(path, 3), 3)
    stated = re.search(rb"(?m)^# from ([01])\s*$", read_bytes(path))
    firsts = [int(stated[1])] if stated else [0, 1]
    possible = [first for first in firsts if block.nodes.max() - point_count < first <= block.nodes.min()]
    return [Block("triangle", block.nodes - first, block.tags) for first in possible]


def is_memfem(path: Path) -> bool:
    """Return whether this is a .pts file that belongs with a .tetras file and not with openCARP's
    elements.
    """
    if path.suffix.lower() != ".pts":
        return False
    return companion(path, ".tetras").exists() and not carp_file(path, ".elem").exists()


def read_memfem(path: Path) -> RawMesh:
    """Read Memfem's .pts and .tetras files with this stem, and the tags of the .tri file if there is one."""
    if path.suffix.lower() == ".tri" and not companion(path, ".tetras").exists():
        raise InputError("holds only a surface. Name it in mesh.boundaries, or with --boundary.")
    points = _rows(companion(path, ".pts"), 3)[:, :3]
    solid = _block("tetra", _rows(companion(path, ".tetras"), 4), 4)
    if solid.nodes.min() > 0:
        solid.nodes = solid.nodes - 1
    mesh = RawMesh(points, [solid])
    tri = companion(path, ".tri")
    if not tri.exists():
        return mesh
    faces = simplices.facets_of(np.abs(solid.nodes)).reshape(-1, 3)
    # Memfem counts these from 1, and Meshalyzer from 0.
    for sides in tri_readings(tri, len(points))[::-1]:
        if (simplices.find_rows(sides.nodes, faces) >= 0).all():
            mesh.blocks.append(sides)
            return mesh
    raise InputError(f"the triangles of {tri.name} are not faces of its cells. Remove it, or export again.")


def read_directions(path: Path, count: int, dimension: int) -> dict[str, np.ndarray]:
    """Read "fibre" for `count` elements from an .axi file, or "fibre" and "sheet" from an .ortho file."""
    width = dimension if path.suffix.lower() == ".axi" else dimension**2
    file = ByteCursor(read_bytes(path))
    heading = file.line().split()
    if "BIN" in heading:
        rows = file.take(int(heading[0]) * width, "f8").reshape(-1, width)
    else:
        rows = _rows(path, dimension)
    if rows.shape != (count, width):
        raise InputError(f"should have {width} numbers for each of the mesh's {count} elements.")
    return dict(zip(("fibre", "sheet"), np.split(rows, width // dimension, axis=1)))
