"""XDMF descriptions of HDF5 arrays, which ParaView opens."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from firecardiac.core.distributed_arrays import DistributedArray

# By the number of a cell's nodes.
_TOPOLOGIES = {
    2: 'TopologyType="Polyline" NodesPerElement="2"',
    3: 'TopologyType="Triangle"',
    4: 'TopologyType="Tetrahedron"',
}
# By the shape of one row of a field.
_KINDS = {(): "Scalar", (1,): "Scalar", (2,): "Vector", (3,): "Vector", (9,): "Tensor"}


@dataclass(frozen=True)
class Item:
    """An array in an HDF5 file. As a field it goes by its name there, unless it is `shown_as` another."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    shown_as: str = ""

    @classmethod
    def listing(cls, arrays: Mapping[str, np.ndarray | DistributedArray]) -> dict[str, "Item"]:
        """An item for each array, by name. It keeps none of their values."""
        return {name: cls(name, values.shape, values.dtype) for name, values in arrays.items()}

    def xml(self, file: str) -> str:
        """The DataItem that points to this array in `file`, a path from the XDMF file."""
        kind = "Float" if self.dtype.kind == "f" else "Int"
        dimensions = " ".join(map(str, self.shape))
        address = escape(f"{file}:/{self.name}")
        return (
            f'<DataItem Dimensions="{dimensions}" NumberType="{kind}" '
            f'Precision="{self.dtype.itemsize}" Format="HDF">{address}</DataItem>'
        )


def in_3d(values: np.ndarray) -> np.ndarray:
    """Vectors and tensors padded to three dimensions, and tensors flattened, as ParaView wants them."""
    padding = [(0, 3 - size) for size in values.shape[1:]]
    padded = np.pad(values, [(0, 0), *padding])
    return padded.reshape(len(values), 9) if values.ndim > 2 else padded


def grid(
    mesh_file: str, points: Item, cells: Item, fields: Sequence[tuple[str, Item]], time: float | None = None
) -> str:
    """The Grid of a mesh at one time in ms, with `fields` given as (file, array).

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
    """The text of an XDMF file that holds the grids, as frames in time if they are a `series`."""
    body = "\n".join(grids)
    if series:
        body = f'<Grid Name="series" GridType="Collection" CollectionType="Temporal">\n{body}\n</Grid>'
    declaration = '<?xml version="1.0" encoding="utf-8"?>'
    return f'{declaration}\n<Xdmf Version="3.0">\n<Domain>\n{body}\n</Domain>\n</Xdmf>\n'
