"""XDMF descriptions of HDF5 arrays, which ParaView opens."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from firecardiac.core.distributed_arrays import DistributedArray

# The XDMF topology for each number of nodes in a cell.
_TOPOLOGIES = {
    2: 'TopologyType="Polyline" NodesPerElement="2"',
    3: 'TopologyType="Triangle"',
    4: 'TopologyType="Tetrahedron"',
}
# The XDMF attribute type for each shape of one row of a field.
_KINDS = {(): "Scalar", (1,): "Scalar", (2,): "Vector", (3,): "Vector", (9,): "Tensor"}


@dataclass(frozen=True)
class Item:
    """The description of an array in an HDF5 file. ParaView shows it as `shown_as`, or else as `name`."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    shown_as: str = ""

    @classmethod
    def listing(cls, arrays: Mapping[str, np.ndarray | DistributedArray]) -> dict[str, "Item"]:
        """Return an item for each array, by name. The items keep no reference to the values."""
        return {name: cls(name, values.shape, values.dtype) for name, values in arrays.items()}

    def xml(self, file: str) -> str:
        """Return the DataItem element for this array in `file`, a path relative to the XDMF file."""
        kind = "Float" if self.dtype.kind == "f" else "Int"
        dimensions = " ".join(map(str, self.shape))
        address = escape(f"{file}:/{self.name}")
        return (
            f'<DataItem Dimensions="{dimensions}" NumberType="{kind}" '
            f'Precision="{self.dtype.itemsize}" Format="HDF">{address}</DataItem>'
        )


def in_3d(values: np.ndarray) -> np.ndarray:
    """Pad vectors and tensors to three dimensions and flatten the tensors, as ParaView expects."""
    padding = [(0, 3 - size) for size in values.shape[1:]]
    padded = np.pad(values, [(0, 0), *padding])
    return padded.reshape(len(values), 9) if values.ndim > 2 else padded


def grid(
    mesh_file: str, points: Item, cells: Item, fields: Sequence[tuple[str, Item]], time: float | None = None
) -> str:
    """Return the Grid element of a mesh at one time in ms, with `fields` given as (file, item).

    A field named .../cells/NAME belongs to the cells; any other belongs to the nodes.
    """
    topology = _TOPOLOGIES[cells.shape[1]]
    axes = "XYZ"[: points.shape[1]]
    lines = ['<Grid Name="tissue" GridType="Uniform">']
    if time is not None:
        lines.append(f'<Time Value="{time:.12g}"/>')
    count = cells.shape[0]
    lines.append(f'<Topology {topology} NumberOfElements="{count}">{cells.xml(mesh_file)}</Topology>')
    lines.append(f'<Geometry GeometryType="{axes}">{points.xml(mesh_file)}</Geometry>')
    for file, item in fields:
        *groups, name = (item.shown_as or item.name).split("/")
        centre = "Cell" if "cells" in groups else "Node"
        kind = _KINDS.get(item.shape[1:], "Matrix")
        lines.append(
            f'<Attribute Name={quoteattr(name)} AttributeType="{kind}" '
            f'Center="{centre}">{item.xml(file)}</Attribute>'
        )
    return "\n".join([*lines, "</Grid>"])


def document(grids: Sequence[str], series: bool) -> str:
    """Return the text of an XDMF file that holds the grids, as a time series if `series` is true."""
    body = "\n".join(grids)
    if series:
        body = f'<Grid Name="series" GridType="Collection" CollectionType="Temporal">\n{body}\n</Grid>'
    declaration = '<?xml version="1.0" encoding="utf-8"?>'
    return f'{declaration}\n<Xdmf Version="3.0">\n<Domain>\n{body}\n</Domain>\n</Xdmf>\n'
