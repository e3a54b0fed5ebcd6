"""Writers of a mesh with its tags and data, in mm, as Gmsh 2.2, VTU, XDMF or firecardiac's HDF5."""

import base64
import io
import re
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh.io.data_arrays import OWN_NAME
from firecardiac.mesh.io.hdf5 import check_replaceable, is_mesh_file, write_mesh_file
from firecardiac.mesh.meshdata import MeshData

# Each format's type of simplex, by the number of corners.
_GMSH_TYPES = {2: 1, 3: 2, 4: 4}
_VTK_TYPES = np.array([0, 0, 3, 5, 10])
_XDMF_TYPES = {
    2: 'TopologyType="Polyline" NodesPerElement="2"',
    3: 'TopologyType="Triangle"',
    4: 'TopologyType="Tetrahedron"',
}


def _in_3d(values: np.ndarray) -> np.ndarray:
    """Pad two-component vectors with a zero third component. Return anything else unchanged."""
    return np.pad(values, [(0, 0), (0, 1)]) if values.shape[1:] == (2,) else values


def _quoted_for_gmsh(name: str) -> str:
    """Quote a name, replacing the quotes and line breaks that Gmsh's format cannot escape."""
    return '"' + re.sub(r"[\x00-\x1f]", " ", name.replace('"', "'")) + '"'


def _quoted_for_xml(name: str) -> str:
    """Quote a name, replacing the control characters that XML cannot hold."""
    return quoteattr(re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", " ", name))


def _tagged_facets(mesh: MeshData) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """Return facets, their numbers and each name's number. A facet is repeated for each of its boundaries."""
    numbers, names = mesh.numbered_boundaries()
    places = list(numbers.values())
    chosen = np.concatenate([np.empty(0, dtype=int), *places])
    tags = np.repeat(list(numbers), list(map(len, places))).astype(int)
    return mesh.facets[chosen], tags, names


def _names(mesh: MeshData, boundaries: dict[str, int]) -> list[tuple[int, int, str]]:
    """Return the dimension, tag and name of each boundary and region. A region is repeated for each tag."""
    regions = [
        (mesh.dimension, tag, name)
        for name, tags in mesh.regions.items()
        for tag in tags
        if list(map(str, tags)) != [name]
    ]
    surfaces = [(mesh.dimension - 1, tag, name) for name, tag in boundaries.items()]
    return surfaces + regions


def _cell_data(mesh: MeshData) -> dict[str, np.ndarray]:
    """Return the cell arrays, renaming any whose name clashes with that of the tag array."""
    spare = OWN_NAME
    while spare in mesh.cell_data:
        spare += "_data"
    return {spare if name == OWN_NAME else name: values for name, values in mesh.cell_data.items()}


def _rows(*columns: np.ndarray, first: int = 1) -> str:
    """Format a table as text, with its lines numbered from `first`."""
    text = io.StringIO()
    np.savetxt(text, np.column_stack([first + np.arange(len(columns[0])), *columns]), fmt="%.17g")
    return text.getvalue()


def _gmsh_elements(nodes: np.ndarray, groups: np.ndarray, first: int) -> str:
    """Format elements as lines of a type, a tag count, a physical and a geometrical tag, and nodes from 1."""
    head = np.tile([_GMSH_TYPES[nodes.shape[1]], 2], (len(nodes), 1))
    return _rows(head, groups, np.abs(groups) + 1, nodes + 1, first=first)


def _gmsh(mesh: MeshData) -> str:
    facets, tags, boundaries = _tagged_facets(mesh)
    names = [
        f"{dimension} {tag} {_quoted_for_gmsh(name)}\n" for dimension, tag, name in _names(mesh, boundaries)
    ]
    elements = _gmsh_elements(mesh.cells, mesh.cell_tags, first=1)
    elements += _gmsh_elements(facets, tags, first=len(mesh.cells) + 1)
    sections = [
        ("MeshFormat", "2.2 0 8\n"),
        ("PhysicalNames", f"{len(names)}\n{''.join(names)}"),
        ("Nodes", f"{len(mesh.points)}\n{_rows(_in_3d(mesh.points))}"),
        ("Elements", f"{len(mesh.cells) + len(facets)}\n{elements}"),
    ]
    for title, data in (("NodeData", mesh.point_data), ("ElementData", mesh.cell_data)):
        for name, values in data.items():
            columns = _in_3d(values.reshape(len(values), -1))
            # One string: the name. One real: the time. Three integers: the step, the width and the rows.
            header = f"1\n{_quoted_for_gmsh(name)}\n1\n0\n3\n0\n{columns.shape[1]}\n{len(values)}\n"
            sections.append((title, header + _rows(columns)))
    return "".join(f"${title}\n{body}$End{title}\n" for title, body in sections)


def _vtu_array(name: str, values: np.ndarray) -> str:
    values = _in_3d(values).astype("<f8" if values.dtype.kind == "f" else "<i8")
    content = base64.b64encode(np.array(values.nbytes, "<u8").tobytes() + values.tobytes()).decode()
    kind = "Float64" if values.dtype.kind == "f" else "Int64"
    return (
        f'<DataArray type="{kind}" '
        f'Name={_quoted_for_xml(name)} format="binary" '
        f'NumberOfComponents="{int(np.prod(values.shape[1:]))}" '
        f'NumberOfTuples="{len(values)}">{content}</DataArray>\n'
    )


def _vtu(mesh: MeshData) -> str:
    facets, tags, boundaries = _tagged_facets(mesh)
    sizes = np.repeat([mesh.dimension + 1, mesh.dimension], [len(mesh.cells), len(facets)])
    # To VTK the facets are cells too, so they need rows in every cell array.
    cell_data = {}
    for name, values in _cell_data(mesh).items():
        on_facets = np.zeros((len(facets), *values.shape[1:]))
        cell_data[name] = np.concatenate([values, on_facets])
    groups: dict[str, dict[str, np.ndarray]] = {
        "Points": {"Points": mesh.points},
        "Cells": {
            "connectivity": np.append(mesh.cells, facets),
            "offsets": sizes.cumsum(),
            "types": _VTK_TYPES[sizes],
        },
        "PointData": mesh.point_data,
        "CellData": cell_data | {OWN_NAME: np.append(mesh.cell_tags, tags)},
    }
    piece = ""
    for title, arrays in groups.items():
        body = "".join(_vtu_array(name, values) for name, values in arrays.items())
        piece += f"<{title}>\n{body}</{title}>\n"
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
    """Return an XDMF DataItem that holds its numbers as text."""
    values = _in_3d(values)
    text = io.StringIO()
    np.savetxt(text, values.reshape(len(values), -1), fmt="%.17g")
    kind = "Float" if values.dtype.kind == "f" else "Int"
    shape = " ".join(map(str, values.shape))
    return (
        f'<DataItem Dimensions="{shape}" NumberType="{kind}" Precision="8" '
        f'Format="XML">\n{text.getvalue()}</DataItem>'
    )


def _xdmf_grid(
    title: str,
    points: np.ndarray,
    cells: np.ndarray,
    by_cell: dict[str, np.ndarray],
    by_point: dict[str, np.ndarray],
) -> str:
    count, corners = cells.shape
    # Pass it flat, or the two ends of a segment would be padded like a 2D vector.
    flat = _inline(cells.ravel())
    connectivity = flat.replace(f'Dimensions="{cells.size}"', f'Dimensions="{count} {corners}"')
    text = (
        f'<Grid Name="{title}" GridType="Uniform">\n'
        f'<Geometry GeometryType="XYZ">{_inline(points)}</Geometry>\n'
        f'<Topology {_XDMF_TYPES[corners]} NumberOfElements="{count}">{connectivity}</Topology>\n'
    )
    for centre, data in (("Cell", by_cell), ("Node", by_point)):
        for name, values in data.items():
            kind = "Scalar" if values.ndim == 1 else "Vector"
            text += (
                f'<Attribute Name={_quoted_for_xml(name)} AttributeType="{kind}" '
                f'Center="{centre}">{_inline(values)}</Attribute>\n'
            )
    return text + "</Grid>\n"


def _xdmf(mesh: MeshData) -> str:
    facets, tags, boundaries = _tagged_facets(mesh)
    cell_data = _cell_data(mesh) | {OWN_NAME: mesh.cell_tags}
    grids = _xdmf_grid("mesh", mesh.points, mesh.cells, cell_data, mesh.point_data)
    if len(facets):
        grids += _xdmf_grid("boundaries", mesh.points, facets, {OWN_NAME: tags}, {})
    names = "".join(
        f'<Information Name={_quoted_for_xml(name)} Value="{tag} {dimension}"/>\n'
        for dimension, tag, name in _names(mesh, boundaries)
    )
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n'
        f'<Xdmf Version="3.0">\n<Domain>\n{grids}{names}</Domain>\n</Xdmf>\n'
    )


WRITERS = {".msh": _gmsh, ".vtu": _vtu, ".xdmf": _xdmf}


def check_writable(path: Path) -> None:
    """Raise an InputError unless the path's ending names a format that can be written."""
    if is_mesh_file(path):
        check_replaceable(path)
    elif path.suffix.lower() not in WRITERS:
        raise InputError(f"{path}: meshes are written as {', '.join(WRITERS)}, .h5; change the ending.")


def write_mesh(mesh: MeshData, path: str | Path) -> None:
    """Save a mesh in mm as one file, with its boundaries, regions and data.

    Args:
        mesh: The mesh.
        path: The file, whose suffix selects the format: .msh, .vtu, .xdmf or .h5.

    Raises:
        InputError: If the suffix is unknown, or an existing .h5 file is not a firecardiac mesh.
    """
    path = Path(path)
    check_writable(path)
    if is_mesh_file(path):
        write_mesh_file(mesh, path)
    else:
        path.write_text(WRITERS[path.suffix.lower()](mesh), encoding="utf-8")
