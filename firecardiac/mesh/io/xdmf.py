"""The reader of XDMF, as legacy FEniCS, DOLFINx, meshio and ParaView write it.

Element and attribute names match in any letter case.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from firecardiac.core.memory import check_memory
from firecardiac.core.text import MAX_NESTING
from firecardiac.errors import InputError
from firecardiac.mesh.io.parsing import TRUNCATED, ByteCursor, numbers, read_bytes
from firecardiac.mesh.io.raw import SHAPES, Block, RawMesh, as_rows, integers, joined
from firecardiac.mesh.simplices import find_rows

# The shape of a topology, by the prefix of its name.
_PREFIXES = {
    "polyv": "vertex",
    "polyl": "line",
    "edge": "line",
    "tri": "triangle",
    "quad": "quad",
    "tet": "tetra",
    "pyr": "pyramid",
    "wed": "wedge",
    "hex": "hexahedron",
}
# In a mixed topology: each code's shape and node count. None means that the count follows the code.
_MIXED: dict[int, tuple[str, int | None]] = {
    1: ("vertex", None),
    2: ("line", None),
    4: ("triangle", 3),
    5: ("quad", 4),
    6: ("tetra", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quad", 9),
    36: ("triangle", 6),
    37: ("quad", 8),
    38: ("tetra", 10),
    39: ("pyramid", 13),
    40: ("wedge", 15),
    41: ("wedge", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}
# Cells of one shape: its name, their nodes, and their rows in the grid's cell data.
_Cells = tuple[str, np.ndarray, np.ndarray]


def _mixed(values: np.ndarray) -> Iterator[_Cells]:
    """Split a mixed topology by shape. Each cell's nodes are preceded by the code of its shape."""
    groups: dict[tuple[str, int], list[tuple[int, int]]] = {}
    codes = values.data  # a memoryview is quicker to index one item at a time
    at = 0
    index = 0
    while at < len(values):
        shape, count = _MIXED[codes[at]]
        first = at + (1 if count else 2)
        count = count or max(codes[at + 1], 1)
        groups.setdefault((shape, count), []).append((index, first))
        at = first + count
        index += 1
    if at != len(values):
        raise InputError(TRUNCATED)
    for (shape, count), members in groups.items():
        indices, firsts = np.array(members).T
        yield shape, values[firsts[:, None] + np.arange(count)], indices


def topology_cells(topology: Element, values: np.ndarray) -> list[_Cells]:
    """Return the cells of a Topology element, whose attributes are in lower case, given its array."""
    name = topology.get("topologytype", topology.get("type", "")).lower()
    values = integers(values) - int(topology.get("baseoffset", 0))
    if name == "mixed":
        return list(_mixed(values.ravel()))
    shape = next((shape for prefix, shape in _PREFIXES.items() if name.startswith(prefix)), None)
    if shape is None:
        raise InputError(f"has a topology of type '{name}'. Save it as an unstructured grid.")
    count = topology.get("nodesperelement") or name.partition("_")[2] or SHAPES[shape][1]
    nodes = values.reshape(-1, int(count))
    return [(shape, nodes, np.arange(len(nodes)))]


class _Document:
    """An XDMF file's XML tree, in lower case, with methods that follow references and read arrays."""

    def __init__(self, path: Path) -> None:
        self.folder = path.parent
        self.root = ElementTree.fromstring(read_bytes(path))
        for element in self.root.iter():
            element.tag = element.tag.rpartition("}")[2].lower()
            element.attrib = {key.lower(): value for key, value in element.attrib.items()}

    def _follow(self, pointer: str) -> list[Element]:
        """Return the elements that an XPath from the root selects."""
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip())
        # Names go to lower case, as in the tree, but quoted values stay as they are.
        path = re.sub(r"""("[^"]*"|'[^']*')|\w+""", lambda m: m[1] or m[0].lower(), path)
        # ElementTree lacks this predicate, so select every child and filter them below.
        path, either = re.subn(r"/\*\[self::topology or self::geometry\]$", "/*", path)
        found = self.root.findall("." + path.removeprefix("/xdmf"))
        if not found:
            raise InputError(f"refers to {pointer.strip()[:80]}, which it does not contain.")
        return [element for element in found if not either or element.tag in ("topology", "geometry")]

    def children(self, parent: Element, tag: str) -> list[Element]:
        """Return the children that have a tag, following inclusions and references."""
        found = []
        for child in parent:
            if child.tag == "include" and child.get("href"):
                raise InputError(
                    f"includes {child.get('href')}. Save the mesh and its tags in one XDMF file."
                )
            included = self._follow(child.attrib["xpointer"]) if child.tag == "include" else [child]
            found += [self._referred(element) for element in included if element.tag == tag]
        return found

    def _referred(self, element: Element) -> Element:
        """Return the element at the end of a chain of references."""
        for _ in range(MAX_NESTING):
            reference = element.get("reference")
            if not reference:
                return element
            pointer = element.text if reference.lower() == "xml" else reference
            element = self._follow(pointer)[0]  # type: ignore[arg-type]  # `reading` reports a missing text
        raise InputError("its references form a cycle.")

    def grids(self, parent: Element, depth: int = 0) -> Iterator[Element]:
        """Yield the grids below an element that have a topology. A time series yields only its first."""
        if depth > MAX_NESTING:
            raise InputError(f"its grids are nested more than {MAX_NESTING} deep.")
        inner = [child for child in parent if child.tag in ("domain", "grid")]
        if parent.get("collectiontype", "").lower() == "temporal":
            inner = inner[:1]
        for grid in inner:
            if self.children(grid, "topology"):
                yield grid
            else:
                yield from self.grids(grid, depth + 1)

    def arrays(self, parent: Element) -> list[np.ndarray]:
        """Return the values of an element's DataItems, from the text, an HDF5 file or a binary file."""
        return [self._array(item) for item in self.children(parent, "dataitem")]

    def _array(self, item: Element) -> np.ndarray:
        storage = item.get("format", "xml").lower()
        text = (item.text or "").strip()
        shape = [int(size) for size in item.get("dimensions", "").split()]
        if storage in ("hdf", "hdf5"):
            values = self._from_hdf5(*text.rsplit(":", 1))
        elif storage == "binary":
            kind = item.get("numbertype", item.get("datatype", "float")).lower()[0].replace("c", "i")
            byte_order = ">" if item.get("endian", "").lower() == "big" else "<"
            cursor = ByteCursor(self._companion(text).read_bytes(), 0, byte_order)
            values = cursor.take(int(np.prod(shape)), kind + item.get("precision", "4"))
        else:
            values = numbers(text)
        if shape and values.size != np.prod(shape):
            raise InputError(TRUNCATED)
        return values.reshape(shape or values.shape)

    def _companion(self, name: str) -> Path:
        # A path from the machine that wrote the file is invalid once both files have been copied.
        for path in (self.folder / name, self.folder / name.replace("\\", "/").rpartition("/")[2]):
            if path.is_file():
                return path
        raise InputError(f"its data file {name} is missing. Put it in the same folder.")

    def _from_hdf5(self, name: str, dataset: str) -> np.ndarray:
        import h5py

        try:
            with self._companion(name).open("rb") as stream, h5py.File(stream, "r") as file:
                check_memory(32 * file[dataset].size, f"the array {dataset}")
                values = np.asarray(file[dataset][()])
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(f"cannot read {dataset} from {name}, which may be truncated: {error}") from None
        return values.astype(np.int64 if values.dtype.kind in "iub" else float)


def _grid(document: _Document, grid: Element) -> RawMesh:
    geometry = document.children(grid, "geometry")[0]
    parts = document.arrays(geometry)
    layout = geometry.get("geometrytype", geometry.get("type", "xyz")).lower()
    if "_" in layout:  # as in x_y_z, with an array for each coordinate
        points = np.stack([part.ravel() for part in parts], axis=1)
    else:
        points = parts[0].reshape(-1, len(layout))
    topology = document.children(grid, "topology")[0]
    cells = topology_cells(topology, document.arrays(topology)[0])
    counts = {"node": len(points), "cell": sum(len(nodes) for _, nodes, _ in cells)}
    data: dict[str, dict[str, np.ndarray]] = {"node": {}, "cell": {}}
    notes = []
    for attribute in document.children(grid, "attribute"):
        centre = attribute.get("center", "node").lower()
        name = attribute.get("name", "")
        if centre in data and not attribute.get("itemtype"):
            data[centre][name] = as_rows(document.arrays(attribute)[0], counts[centre], name)
        else:
            notes.append(f"left out the array '{name}', which is not by node or by cell")
    blocks = [
        Block(shape, nodes, data={k: v[rows] for k, v in data["cell"].items()})
        for shape, nodes, rows in cells
    ]
    return RawMesh(points, blocks, point_data=data["node"], notes=notes)


def _folded_into(earlier: Block, block: Block) -> bool:
    """Copy a block's data to an earlier block if that has all its cells, and return whether it did."""
    if earlier.shape != block.shape or earlier.nodes.shape[1] != block.nodes.shape[1]:
        return False
    places = find_rows(np.abs(block.nodes), np.abs(earlier.nodes))
    if not (places >= 0).all():
        return False
    for name, values in block.data.items():
        whole = earlier.data.setdefault(name, np.zeros((len(earlier.nodes), *values.shape[1:])))
        whole[places] = values
    return True


def _fold_repeats(blocks: list[Block]) -> list[Block]:
    """Merge the blocks in which a later grid lists cells again in order to attach data to them."""
    top = max(block.dimension for block in blocks)
    kept: list[Block] = []
    for block in blocks:
        for earlier in kept:
            if block.dimension == top and _folded_into(earlier, block):
                break
        else:
            kept.append(block)
    return kept


def read_xdmf(path: Path) -> RawMesh:
    """Read the grids of an XDMF file as one mesh, with their attributes and the names of their tags."""
    document = _Document(path)
    mesh = joined([_grid(document, grid) for grid in document.grids(document.root)])
    mesh.blocks = _fold_repeats(mesh.blocks)
    for note in document.root.iter("information"):
        # meshio nests a second XML document here.
        for name, dimension, tag in re.findall(r'<map key="([^"]*)" dim="(\d)">(\d+)<', note.text or ""):
            mesh.add_name(int(dimension), name, int(tag))
        if found := re.fullmatch(r"(-?\d+) (\d)", note.get("value", "")):
            mesh.add_name(int(found[2]), note.get("name", ""), int(found[1]))
    return mesh
