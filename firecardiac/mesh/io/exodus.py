"""The reader of Exodus II files. Element blocks are regions, and side sets and node sets are boundaries.

SciPy or h5py reads the netCDF arrays. meshio is not used, since it drops side sets and the blocks' numbers.
"""

import io
import re
from pathlib import Path

import numpy as np

from firecardiac.core.memory import check_memory
from firecardiac.errors import InputError
from firecardiac.mesh.io.parsing import read_bytes
from firecardiac.mesh.io.raw import SIDE_SHAPES, Block, RawMesh, integers

_Arrays = dict[str, np.ndarray]

# The shape of an element type, by its first three letters.
_SHAPES = {
    "TET": "tetra",
    "PYR": "pyramid",
    "WED": "wedge",
    "HEX": "hexahedron",
    "TRI": "triangle",
    "QUA": "quad",
    "SHE": "quad",
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "line"),
    **dict.fromkeys(("SPH", "CIR"), "vertex"),
}
# The corners of sides 1, 2, ...
_SIDES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)],
    "pyramid": [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)],
    "wedge": [(0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)],
    "hexahedron": [(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)],
}


def _variables(path: Path) -> tuple[_Arrays, dict[str, bytes | str]]:
    """Return a netCDF file's arrays, and the element type with which each is marked, if any."""
    import h5py
    from scipy.io import netcdf_file

    raw = read_bytes(path)
    if raw[:4] in (b"CDF\x01", b"CDF\x02"):
        with netcdf_file(io.BytesIO(raw), mmap=False) as file:
            arrays = {name: np.array(item.data) for name, item in file.variables.items()}
            return arrays, {name: getattr(item, "elem_type", "") for name, item in file.variables.items()}
    if not raw.startswith(b"\x89HDF"):
        raise InputError("is neither classic netCDF nor netCDF-4. Convert it with: nccopy -k nc4 OLD NEW")
    try:
        with h5py.File(io.BytesIO(raw), "r") as file:
            own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
            items = {name: file[name] for name in own if isinstance(file[name], h5py.Dataset)}
            check_memory(32 * sum(item.size for item in items.values()), "its arrays")
            arrays = {name: np.asarray(item[()]) for name, item in items.items()}
            return arrays, {name: item.attrs.get("elem_type", "") for name, item in items.items()}
    except (OSError, RuntimeError) as error:
        raise InputError(f"is truncated or damaged ({error}). Export it again.") from None


def _texts(arrays: _Arrays, name: str) -> list[str]:
    rows = arrays.get(name, ())
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]


def _groups(arrays: _Arrays, prefix: str, kind: str) -> list[tuple[int, int, str]]:
    """Return the position (from 1), ID and name of each block or set of a `kind` with an array `prefix`."""
    places = sorted(int(found[1]) for name in arrays if (found := re.fullmatch(rf"{prefix}(\d+)", name)))
    numbers = dict(enumerate(arrays.get(f"{kind}_prop1", np.empty(0)).tolist(), 1))
    names = dict(enumerate(_texts(arrays, f"{kind}_names"), 1))
    return [(place, int(numbers.get(place, place)), names.get(place, "")) for place in places]


def _with_vectors(scalars: _Arrays) -> _Arrays:
    """Combine scalars named like fibre_x, fibre_y and fibre_z into vectors, which Exodus does not have."""
    data = dict(scalars)
    for name in scalars:
        for letters in ("xyz", "XYZ"):
            parts = [name[:-1] + letter for letter in letters if name[:-1] + letter in data]
            if name.endswith(letters[0]) and len(parts) > 1:
                data[name[:-1].rstrip("_") or letters] = np.column_stack([data.pop(part) for part in parts])
    return data


def _first_step(arrays: _Arrays, names: str, pattern: str) -> _Arrays:
    """Return the variables listed in the array `names`, at the first time. `pattern` formats an index."""
    found = {}
    for place, name in enumerate(_texts(arrays, names), 1):
        steps = arrays.get(pattern.format(place), np.empty(0))
        if len(steps):
            found[name] = np.asarray(steps[0], dtype=float)
    return _with_vectors(found)


def _element_block(arrays: _Arrays, place: int, number: int, kind: bytes | str) -> Block:
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if kind.upper()[:3] not in _SHAPES:
        raise InputError(f"has elements of type {kind[:20]}. Convert them to tetrahedra or hexahedra.")
    nodes = integers(arrays[f"connect{place}"]) - 1
    shape = _SHAPES[kind.upper()[:3]]
    if shape == "quad" and nodes.shape[1] in (3, 6):  # a SHELL may be either
        shape = "triangle"
    data = _first_step(arrays, "name_elem_var", f"vals_elem_var{{}}eb{place}")
    if f"attrib{place}" in arrays:
        names = dict(enumerate(_texts(arrays, f"attrib_name{place}"), 1))
        columns = enumerate(arrays[f"attrib{place}"].astype(float).T, 1)
        data |= _with_vectors({names.get(k) or f"attribute_{k}": values for k, values in columns})
    return Block(shape, nodes, np.full(len(nodes), number), data)


def _is_shell(block: Block, kind: bytes | str, coordinates: int) -> bool:
    """Return whether a block is a shell, whose sides 1 and 2 are its faces and whose edges count from 3."""
    name = (kind.decode() if isinstance(kind, bytes) else kind).upper()
    return block.dimension == 2 and ("SHELL" in name or (name.startswith("TRI") and coordinates == 3))


def _side_set(
    blocks: list[Block],
    shells: list[bool],
    elements: np.ndarray,
    sides: np.ndarray,
    tag: int,
    notes: list[str],
) -> list[Block]:
    """Return the given sides of the given elements, which are numbered from 0 through all the blocks."""
    dimension = max(block.dimension for block in blocks)
    found = []
    for block, is_shell in zip(blocks, shells):
        inside = (elements >= 0) & (elements < len(block.nodes))
        for side in np.unique(sides[inside]):
            nodes = block.nodes[elements[inside & (sides == side)]]
            shape = block.shape
            number = side - 2 if is_shell else side
            if block.dimension < dimension:  # on a solid, a shell's face is a boundary
                if is_shell and number > 0:
                    notes.append(f"left out {len(nodes)} edges of shells in side set {tag}")
                    continue
            elif number <= 0 and is_shell:
                notes.append(
                    f"left out {len(nodes)} faces of shells in side set {tag}; their edges count from 3"
                )
                continue
            elif not 0 < number <= len(_SIDES[shape]):
                raise InputError(f"side set {tag} names side {side}, which a {shape} does not have.")
            else:
                corners = _SIDES[shape][number - 1]
                nodes = nodes[:, corners]
                shape = SIDE_SHAPES[len(corners)]
            found.append(Block(shape, nodes, np.full(len(nodes), tag)))
        elements = elements - len(block.nodes)
    return found


def read_exodus(path: Path) -> RawMesh:
    """Read an Exodus file, with its variables at their first time step."""
    arrays, kinds = _variables(path)
    axes = arrays.get("coord", [arrays[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in arrays])
    mesh = RawMesh(np.column_stack(list(axes)).astype(float), [])
    if "vals_nod_var" in arrays:  # older files hold all variables in one array
        for place, steps in enumerate(arrays["vals_nod_var"].swapaxes(0, 1), 1):
            arrays[f"vals_nod_var{place}"] = steps
    mesh.point_data = _first_step(arrays, "name_nod_var", "vals_nod_var{}")
    shells = []
    for place, number, name in _groups(arrays, "connect", "eb"):
        mesh.blocks.append(_element_block(arrays, place, number, kinds[f"connect{place}"]))
        shells.append(_is_shell(mesh.blocks[-1], kinds[f"connect{place}"], mesh.points.shape[1]))
        if name:
            mesh.add_name(mesh.blocks[-1].dimension, name, number)

    elements = list(mesh.blocks)
    dimension = max(block.dimension for block in elements)
    side_sets = _groups(arrays, "elem_ss", "ss")
    # Some writers number a 2D shell's edges from 1 anyway. No side number then exceeds the edge count.
    sides = np.concatenate([[], *(arrays[f"side_ss{place}"] for place, _, _ in side_sets)])
    if (
        dimension == 2
        and len(sides)
        and sides.min() < 3
        and sides.max() <= max(len(_SIDES.get(own.shape, ())) for own in elements)
    ):
        shells = [False] * len(shells)
    for place, number, name in side_sets:
        if number == 0:  # the tag 0 would mean untagged
            number = max(other for _, other, _ in side_sets) + 1
            mesh.notes.append(f"side set 0 is boundary {number}")
        owners = integers(arrays[f"elem_ss{place}"]) - 1
        mesh.blocks += _side_set(
            elements, shells, owners, integers(arrays[f"side_ss{place}"]), number, mesh.notes
        )
        if name:
            mesh.add_name(dimension - 1, name, number)
    for place, number, name in _groups(arrays, "node_ns", "ns"):
        mesh.node_sets[name or f"nodeset_{number}"] = integers(arrays[f"node_ns{place}"]) - 1
    return mesh
