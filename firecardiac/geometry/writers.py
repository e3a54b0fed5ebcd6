"""Write a mesh, in mm, with its tags and its data: as Gmsh 2.2, VTU or XDMF."""

import base64
import io
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from firecardiac.errors import InputError
from firecardiac.geometry.meshdata import MeshData


def _in_3d(values: np.ndarray) -> np.ndarray:
    return np.pad(values, [(0, 0), (0, 1)]) if values.shape[1:] == (2,) else values


def _tagged_facets(mesh: MeshData) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """A facet is listed once for each numbered boundary that holds it."""
    numbers, names = mesh.numbered_boundaries()
    places = list(numbers.values())
    chosen = np.concatenate([np.empty(0, dtype=int), *places])
    return mesh.facets[chosen], np.repeat(list(numbers), list(map(len, places))).astype(int), names


def _names(mesh: MeshData, boundaries: dict[str, int]) -> list[tuple[int, int, str]]:
    regions = [
        (mesh.dimension, tags[0], name)
        for name, tags in mesh.regions.items()
        if len(tags) == 1 and not name.isdecimal()
    ]
    return [*((mesh.dimension - 1, tag, name) for name, tag in boundaries.items()), *regions]


def _rows(*columns: np.ndarray, first: int = 1) -> str:
    text = io.StringIO()
    np.savetxt(text, np.column_stack([first + np.arange(len(columns[0])), *columns]), fmt="%.17g")
    return text.getvalue()


def _gmsh(mesh: MeshData) -> str:
    facets, tags, boundaries = _tagged_facets(mesh)
    names = [
        f'{dimension} {tag} "{" ".join(name.replace(chr(34), chr(39)).split())}"\n'
        for dimension, tag, name in _names(mesh, boundaries)
    ]
    elements = ""
    for nodes, groups, first in ((mesh.cells, mesh.cell_tags, 1), (facets, tags, len(mesh.cells) + 1)):
        head = np.tile([{2: 1, 3: 2, 4: 4}[nodes.shape[1]], 2], (len(nodes), 1))
        elements += _rows(head, groups, np.abs(groups) + 1, nodes + 1, first=first)
    sections = [
        ("MeshFormat", "2.2 0 8\n"),
        ("PhysicalNames", f"{len(names)}\n{''.join(names)}"),
        ("Nodes", f"{len(mesh.points)}\n{_rows(_in_3d(mesh.points))}"),
        ("Elements", f"{len(mesh.cells) + len(facets)}\n{elements}"),
    ]
    for title, data in (("NodeData", mesh.point_data), ("ElementData", mesh.cell_data)):
        for name, values in data.items():
            columns = _in_3d(values.reshape(len(values), -1))
            sections.append(
                (title, f'1\n"{name}"\n1\n0\n3\n0\n{columns.shape[1]}\n{len(values)}\n{_rows(columns)}')
            )
    return "".join(f"${title}\n{body}$End{title}\n" for title, body in sections)


def _vtu_array(name: str, values: np.ndarray) -> str:
    values = _in_3d(values).astype("<f8" if values.dtype.kind == "f" else "<i8")
    content = base64.b64encode(np.array(values.nbytes, "<u8").tobytes() + values.tobytes()).decode()
    return (
        f'<DataArray type="{"Float64" if values.dtype.kind == "f" else "Int64"}" '
        f'Name={quoteattr(name)} format="binary" '
        f'NumberOfComponents="{int(np.prod(values.shape[1:]))}" '
        f'NumberOfTuples="{len(values)}">{content}</DataArray>\n'
    )


def _vtu(mesh: MeshData) -> str:
    facets, tags, boundaries = _tagged_facets(mesh)
    sizes = np.repeat([mesh.dimension + 1, mesh.dimension], [len(mesh.cells), len(facets)])
    cell_data = {
        name: np.concatenate([v, np.zeros((len(facets), *v.shape[1:]))]) for name, v in mesh.cell_data.items()
    }
    groups: dict[str, dict[str, np.ndarray]] = {
        "Points": {"Points": mesh.points},
        "Cells": {
            "connectivity": np.append(mesh.cells, facets),
            "offsets": sizes.cumsum(),
            "types": np.array([0, 0, 3, 5, 10])[sizes],
        },
        "PointData": mesh.point_data,
        "CellData": cell_data | {"tags": np.append(mesh.cell_tags, tags)},
    }
    piece = "".join(
        f"<{title}>\n{''.join(_vtu_array(*item) for item in arrays.items())}</{title}>\n"
        for title, arrays in groups.items()
    )
    names = "".join(
        _vtu_array(name, np.array([tag, dimension])) for dimension, tag, name in _names(mesh, boundaries)
    )
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n'
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f"<UnstructuredGrid>\n<FieldData>\n{names}</FieldData>\n"
        f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{len(sizes)}">\n{piece}</Piece>\n'
        "</UnstructuredGrid>\n</VTKFile>\n"
    )


def _inline(values: np.ndarray) -> str:
    text, values = io.StringIO(), _in_3d(values)
    np.savetxt(text, values.reshape(len(values), -1), fmt="%.17g")
    kind = "Float" if values.dtype.kind == "f" else "Int"
    shape = " ".join(map(str, values.shape))
    return (
        f'<DataItem Dimensions="{shape}" NumberType="{kind}" Precision="8" '
        f'Format="XML">\n{text.getvalue()}</DataItem>'
    )


def _xdmf(mesh: MeshData) -> str:
    facets, tags, boundaries = _tagged_facets(mesh)
    parts = [("mesh", mesh.cells, mesh.cell_data | {"tags": mesh.cell_tags}, mesh.point_data)]
    grids = ""
    for title, cells, by_cell, by_point in parts + [("boundaries", facets, {"tags": tags}, {})] * bool(
        len(facets)
    ):
        topology = {2: 'Polyline" NodesPerElement="2', 3: "Triangle", 4: "Tetrahedron"}[cells.shape[1]]
        connectivity = _inline(cells.ravel()).replace(
            f'Dimensions="{cells.size}"', f'Dimensions="{len(cells)} {cells.shape[1]}"'
        )
        grids += (
            f'<Grid Name="{title}" GridType="Uniform">\n<Geometry '
            f'GeometryType="XYZ">{_inline(mesh.points)}</Geometry>\n'
        )
        grids += (
            f'<Topology TopologyType="{topology}" NumberOfElements="{len(cells)}">{connectivity}</Topology>\n'
        )
        for centre, data in (("Cell", by_cell), ("Node", by_point)):
            for name, values in data.items():
                kind = "Scalar" if values.ndim == 1 else "Vector"
                grids += (
                    f'<Attribute Name={quoteattr(name)} AttributeType="{kind}" '
                    f'Center="{centre}">{_inline(values)}</Attribute>\n'
                )
        grids += "</Grid>\n"
    names = "".join(
        f'<Information Name={quoteattr(name)} Value="{tag} {dimension}"/>\n'
        for dimension, tag, name in _names(mesh, boundaries)
    )
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf '
        f'Version="3.0">\n<Domain>\n{grids}{names}</Domain>\n</Xdmf>\n'
    )


WRITERS = {".msh": _gmsh, ".vtu": _vtu, ".xdmf": _xdmf}


def check_writable(path: Path) -> None:
    if path.suffix.lower() not in WRITERS:
        raise InputError(f"{path}: meshes are written as {', '.join(WRITERS)}; change the ending.")


def write_mesh(mesh: MeshData, path: str | Path) -> None:
    path = Path(path)
    check_writable(path)
    path.write_text(WRITERS[path.suffix.lower()](mesh), encoding="utf-8")
