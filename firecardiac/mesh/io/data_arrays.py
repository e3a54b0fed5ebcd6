"""Recognition of a file's tag, fibre and sheet arrays by their names.

VTK and XDMF have no dedicated tags, so an array of integers serves as the tags.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from firecardiac.errors import InputError, suggestion
from firecardiac.mesh.io.raw import Block
from firecardiac.mesh.meshdata import MeshData

MAX_TAGS = 10_000
# The name of the array to which firecardiac writes tags. It takes precedence over any other.
OWN_NAME = "tags"
_TAG_NAMES = r"tag|physical|marker|region|material|entityid|label|boundar|domain|faceid|name_to_read|^f$"
_NOT_TAGS = r"geometrical|^vtk|global|original|rank|partition|quality|angle"

# In order of preference. FIB_DIR is svFSI's name, which gets a number if there are several.
FIBRE_NAMES = (
    *("fibre", "fibres", "fiber", "fibers", "f0", "f_0", "fiberdirection", "fiber_direction", "f"),
    *("fibredirection", "fibre_direction", "fiberorientation", "fiber_orientation", "fib_dir", "fib_dir1"),
)
SHEET_NAMES = (
    *("sheet", "sheets", "s0", "s_0", "sheetdirection", "sheet_direction", "s"),
    *("sheetorientation", "sheet_orientation", "fib_dir2"),
)


def _could_be_tags(name: str, values: np.ndarray) -> bool:
    if values.ndim != 1 or re.search(_NOT_TAGS, name.lower()):
        return False
    if not (values == np.rint(values)).all():
        return False
    return np.abs(values).max() < 2**31 and len(np.unique(values)) <= MAX_TAGS


def _candidates(blocks: list[Block], dimension: int) -> set[str]:
    """Return the arrays that could be tags in every block of this dimension that has them."""
    arrays = [item for block in blocks if block.dimension == dimension for item in block.data.items()]
    unfit = {name for name, values in arrays if not _could_be_tags(name, values)}
    return {name for name, _ in arrays} - unfit


def take_tags_from_data(blocks: list[Block], wanted: str | None, notes: list[str]) -> None:
    """Move the array named `wanted`, or else the likeliest one, from each block's data to its tags."""
    if wanted and not any(wanted in block.data for block in blocks):
        known = {name for block in blocks for name in block.data}
        raise InputError(f"has no cell array '{wanted}'. {suggestion(wanted, known)}")
    untagged = {block.dimension for block in blocks if block.tags is None}
    candidates = {dimension: _candidates(blocks, dimension) for dimension in untagged}
    for block in blocks:
        if wanted and wanted in block.data:
            block.tags = block.data.pop(wanted)
        if block.tags is not None:
            continue
        possible = [name for name in block.data if name in candidates[block.dimension]]
        likely = [name for name in possible if re.search(_TAG_NAMES, name.lower())] or possible
        if not likely:
            continue
        name = OWN_NAME if OWN_NAME in likely else likely[0]
        block.tags = block.data.pop(name)
        if len(likely) > 1 and not wanted:
            notes.append(f"took the tags from '{name}'; mesh.tag_array chooses among {likely}")


def vector_names(data: Mapping[str, np.ndarray]) -> list[str]:
    """Return the names of the arrays that have two or three components."""
    return [name for name, values in data.items() if values.shape[1:] in ((2,), (3,))]


def find_vectors(data: Mapping[str, np.ndarray], wanted: Sequence[str]) -> str | None:
    """Return the name of the first vector array among those `wanted`, in any letter case, or None."""
    names = {name.casefold(): name for name in vector_names(data)}
    return next((names[name.casefold()] for name in wanted if name.casefold() in names), None)


def has_fibres(mesh: MeshData) -> bool:
    """Return whether the mesh's own data include vectors under one of the usual names for fibres."""
    return find_vectors(mesh.point_data | mesh.cell_data, FIBRE_NAMES) is not None


def unused_vector_notes(mesh: MeshData) -> list[str]:
    """Return notes about the mesh's vector arrays that are not used as fibres or sheets by default."""
    data = mesh.point_data if find_vectors(mesh.point_data, FIBRE_NAMES) else mesh.cell_data
    fibre = find_vectors(data, FIBRE_NAMES)
    used = (fibre, find_vectors(data, SHEET_NAMES)) if fibre else ()
    arrays = mesh.point_data | mesh.cell_data
    unused = [name for name in vector_names(arrays) if name not in used]
    notes = []
    if unused:
        listed = ", ".join(f"'{name}'" for name in unused)
        notes.append(f"the vectors {listed} are used only if fibres.field or fibres.sheet_field names them")
    for name, values in arrays.items():
        if name.casefold() in FIBRE_NAMES and values[0].size > 3:
            notes.append(f"'{name}' has {values[0].size} components, and fibres need an array of three")
    return notes
