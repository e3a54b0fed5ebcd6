"""The reader of Abaqus input files, either flat or as an assembly of parts.

Element sets name regions. Surfaces, shell sets and node sets name boundaries.
"""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh.io.abaqus_model import SCOPE_STEP, Key, Model
from firecardiac.mesh.io.abaqus_syntax import read_cards
from firecardiac.mesh.io.raw import SHAPES, SIDE_SHAPES, Block, FileNumbering, RawMesh
from firecardiac.mesh.simplices import number_rows

# The corners of faces S1, S2, ...
_FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)],
    "wedge": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "hexahedron": [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
}


def _public_names(members: Mapping[Key, list[np.ndarray]]) -> dict[Key, str]:
    """Return each set's name, prefixed by its instance if several scopes use the name for different sets."""
    contents = defaultdict(set)
    for (_, name), parts in members.items():
        contents[name].add(np.unique(np.concatenate([[], *parts])).tobytes())
    return {
        (scope, name): f"{scope}.{name}" if scope and len(contents[name]) > 1 else name
        for scope, name in members
    }


def _visible_sets(model: Model, kind: str) -> dict[str, np.ndarray]:
    """Return the labels in each "elset" or "nset" that is not internal."""
    sets = {key: parts for key, parts in model.sets[kind].items() if parts and key not in model.hidden}
    return {name: np.concatenate(sets[key]) for key, name in _public_names(sets).items()}


def _add_named(mesh: RawMesh, name: str, shape: str, nodes: np.ndarray) -> None:
    """Add cells under a name, which gets the next tag if it is new in their dimension."""
    if len(nodes):
        block = Block(shape, nodes)
        tag = mesh.names.setdefault((block.dimension, name), len(mesh.names) + 1)
        block.tags = np.full(len(nodes), tag)
        mesh.blocks.append(block)


def _add_faces(mesh: RawMesh, name: str, face: str, owners: Block, dimension: int) -> None:
    """Add one face, such as S1, of some elements. With no `face`, add all their unshared faces."""
    if owners.dimension < dimension:  # a shell is its own face, from either side
        _add_named(mesh, name, owners.shape, owners.nodes)
        return
    faces = _FACES[owners.shape]
    if face[1:].isdecimal():
        corners = faces[int(face[1:]) - 1]
        _add_named(mesh, name, SIDE_SHAPES[len(corners)], owners.nodes[:, corners])
    elif face:
        mesh.notes.append(f"left out the {face} faces of the surface {name}")
    else:
        for size, shape in SIDE_SHAPES.items():
            sides = [owners.nodes[:, corners] for corners in faces if len(corners) == size]
            if sides:
                nodes = np.concatenate(sides)
                numbers = number_rows(np.sort(nodes, axis=1))
                _add_named(mesh, name, shape, nodes[np.bincount(numbers)[numbers] == 1])


def _add_surfaces(mesh: RawMesh, model: Model, elements: list[tuple[str, np.ndarray, np.ndarray]]) -> None:
    dimension = max(SHAPES[shape][0] for shape, _, _ in elements)
    # One number for each face of each element, so that surfaces can be compared.
    faces = {
        key: [10 * members + (int(face[-1]) if face[-1:].isdecimal() else 0) for face, members in pieces]
        for key, pieces in model.surfaces.items()
    }
    for key, name in _public_names(faces).items():
        for face, members in model.surfaces[key]:
            for shape, labels, nodes in elements:
                inside = np.isin(labels, members)
                if inside.any():
                    _add_faces(mesh, name, face, Block(shape, nodes[inside]), dimension)


def _check_complete(model: Model) -> None:
    """Raise InputError unless the model lists all its elements and nodes explicitly."""
    if not model.labels or not model.elements:
        raise InputError("has no *NODE or no *ELEMENT section. Export the mesh with it.")
    used = np.concatenate([table[:, 1:].ravel() for _, table in model.elements])
    missing = used[~np.isin(used, np.concatenate(model.labels))]
    for keyword in model.generators:
        if len(missing) or keyword in ("nmap", "elgen", "elcopy"):
            raise InputError(
                f"generates its mesh with *{keyword.upper()}, which is not supported. "
                "Import it into Abaqus/CAE, and write the input file from there."
            )
    if len(missing):
        label = missing[0] % SCOPE_STEP
        raise InputError(f"a cell uses node {label}, which is out of range: no node has that number.")


def read_abaqus(path: Path) -> RawMesh:
    """Read an .inp file. An element is listed once for each set that contains it."""
    model = Model(list(read_cards(path)))
    _check_complete(model)
    numbering = FileNumbering(np.concatenate(model.labels))
    elements = [(shape, table[:, 0], numbering(table[:, 1:])) for shape, table in model.elements]
    mesh = RawMesh(np.concatenate(model.points), [], notes=model.notes)

    sets = _visible_sets(model, "elset")
    for shape, labels, nodes in elements:
        unnamed = np.ones(len(labels), dtype=bool)
        for name, members in sets.items():
            inside = np.isin(labels, members)
            _add_named(mesh, name, shape, nodes[inside])
            unnamed &= ~inside
        mesh.blocks.append(Block(shape, nodes[unnamed], np.zeros(unnamed.sum(), dtype=int)))
    _add_surfaces(mesh, model, elements)
    known = np.concatenate(model.labels)
    for name, labels in _visible_sets(model, "nset").items():
        mesh.node_sets[name] = numbering(labels[np.isin(labels, known)])
    return mesh
