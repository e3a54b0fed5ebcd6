"""Readers of Medit's .mesh and .meshb files, as Mmg, CGAL, TetGen and Gmsh write them.

Medit's reference numbers become the tags.
"""

import re
from pathlib import Path

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh.io.parsing import TRUNCATED, numbers, read_bytes
from firecardiac.mesh.io.raw import Block, RawMesh, integers

# The shape and the number of nodes in each section of cells.
_SECTIONS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quad", 4),
    "quadrilateralsq2": ("quad", 9),
    "tetrahedra": ("tetra", 4),
    "tetrahedrap2": ("tetra", 10),
    "pyramids": ("pyramid", 5),
    "prisms": ("wedge", 6),
    "pentahedra": ("wedge", 6),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
}


def _table(text: bytes, width: int) -> np.ndarray:
    """Parse a count followed by that many rows of `width` numbers."""
    values = numbers(text)
    if len(values) != 1 + values[0] * width:
        raise InputError(TRUNCATED)
    return values[1:].reshape(-1, width)


def read_medit(path: Path) -> RawMesh:
    """Read a .mesh file. meshio is not used, since it rejects sections that it does not know."""
    text = re.sub(rb'#.*|"[^"\n]*"', b"", read_bytes(path))
    _, *parts = re.split(rb"\b([A-Za-z]{3}\w*)", text)
    sections = [(keyword.decode().lower(), body) for keyword, body in zip(parts[::2], parts[1::2])]
    by_keyword = dict(sections)
    if "meshversionformatted" not in by_keyword:
        raise InputError("is not a Medit file: it lacks MeshVersionFormatted. Save it as .vtu or .msh.")
    dimension = int(by_keyword["dimension"])
    mesh = RawMesh(_table(by_keyword["vertices"], dimension + 1)[:, :dimension], [])
    for keyword, body in sections:
        if keyword in _SECTIONS:
            shape, size = _SECTIONS[keyword]
            rows = integers(_table(body, size + 1))
            mesh.blocks.append(Block(shape, rows[:, :size] - 1, rows[:, size]))
    return mesh


def read_medit_binary(path: Path) -> RawMesh:
    """Read a binary .meshb file."""
    import meshio

    read_bytes(path)  # refuses a file that is missing, empty or too large
    try:
        # Not meshio.read, which ends the program when it fails.
        content = meshio.medit.read(str(path))
    except meshio.ReadError as error:
        raise InputError(f"is not a Medit file, or is damaged ({error}). Save it as .mesh.") from None
    blocks = [
        Block(cells.type, integers(cells.data), integers(tags))
        for cells, tags in zip(content.cells, content.cell_data["medit:ref"])
    ]
    return RawMesh(content.points.astype(float).reshape(len(content.points), -1), blocks)
