"""Readers of VTK's XML files, .vtu and .vtp, and of their parallel forms.

Arrays may be text, base64 or appended, and may be compressed.
"""

import base64
import lzma
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import lz4.block
import numpy as np

from firecardiac.core.memory import check_memory
from firecardiac.errors import InputError, located
from firecardiac.mesh.io.parsing import TRUNCATED, ByteCursor, numbers, read_bytes
from firecardiac.mesh.io.raw import RawMesh, as_rows, joined
from firecardiac.mesh.io.vtk_cells import CellList, line_blocks, polydata_blocks, vtk_blocks


def _decompressed(block: bytes, size: int, compressor: str) -> bytes:
    """Decompress one block, which holds at most `size` bytes."""
    if compressor == "vtkLZ4DataCompressor":
        return lz4.block.decompress(block, uncompressed_size=size)
    if compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
        raise InputError(f"is compressed by {compressor}. Save it with zlib, or uncompressed.")
    stream = zlib.decompressobj() if compressor == "vtkZLibDataCompressor" else lzma.LZMADecompressor()
    content = stream.decompress(block, size + 1)
    if not stream.eof:
        raise InputError(TRUNCATED)
    return content


def _from_base64(text: bytes) -> bytes:
    """Decode base64. Writers may encode a header and its data separately, with padding in between."""
    return b"".join(base64.b64decode(part) for part in re.findall(rb"[^=]+=*", b"".join(text.split())))


class _Arrays:
    """A file's XML tree, in `root`, with methods that decode its DataArray elements."""

    def __init__(self, raw: bytes) -> None:
        head, found, tail = raw.partition(b"<AppendedData")
        if found:
            # Raw appended data are not XML, so the document is closed before them.
            head += b"</VTKFile>"
        self.root = ElementTree.fromstring(head)
        attributes, _, body = tail.partition(b">")
        if found and b"</AppendedData>" not in body:
            raise InputError(TRUNCATED)
        self._appended = body[body.find(b"_") + 1 : body.rfind(b"</AppendedData>")]
        self._encoded = b"base64" in attributes
        self._offsets = sorted(int(array.get("offset", 0)) for array in self.root.iter("DataArray"))
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = self.root.get("header_type", "UInt32").lower()
        self._compressor = self.root.get("compressor")

    def values(self, array: Element) -> np.ndarray:
        """Return the numbers of one DataArray as a flat array, however they are stored."""
        is_bits = array.attrib["type"] == "Bit"
        kind = np.dtype("u1" if is_bits else array.attrib["type"].lower())
        storage = array.get("format", "ascii")
        # VTK's metadata for an array are child elements, which may come before or after the numbers.
        text = " ".join([array.text or "", *(child.tail or "" for child in array)])
        if storage == "ascii":
            return numbers(text, float if kind.kind == "f" else int)
        if storage == "appended":
            start = int(array.attrib["offset"])
            end = next((offset for offset in self._offsets if offset > start), None)
            chunk = self._appended[start:end]
            chunk = _from_base64(chunk) if self._encoded else chunk
        else:
            chunk = _from_base64(text.encode())
        content = self._content(ByteCursor(chunk, 0, self._order))
        if is_bits:
            return np.unpackbits(np.frombuffer(content, np.uint8)).astype(int)
        return ByteCursor(content, 0, self._order).take(len(content) // kind.itemsize, kind)

    def _content(self, cursor: ByteCursor) -> bytes:
        """Return an array's decompressed bytes, without the leading header of sizes."""
        if not self._compressor:
            return cursor.take_bytes(cursor.take(1, self._header)[0])
        count, size, _ = cursor.take(3, self._header).tolist()
        sizes = cursor.take(count, self._header)
        check_memory(4 * count * size, "one of its arrays")
        return b"".join(_decompressed(cursor.take_bytes(length), size, self._compressor) for length in sizes)

    def named(self, parent: Element, group: str, count: int | None = None) -> dict[str, np.ndarray]:
        """Return the numeric arrays of a group, such as PointData, by name: flat, or in `count` rows."""
        found = {}
        for array in parent.findall(f"{group}/DataArray"):
            if array.get("type") == "String":
                continue
            name = array.get("Name", "")
            values = self.values(array)
            if count is not None and array.get("type") == "Bit":  # the last byte is padded
                values = values[: count * int(array.get("NumberOfComponents", 1))]
            found[name] = values if count is None else as_rows(values, count, name)
        return found


def _cell_list(arrays: _Arrays, piece: Element, group: str) -> CellList | None:
    if not int(piece.get(f"NumberOf{group}", 0)):
        return None
    cells = arrays.named(piece, group)
    return cells["connectivity"], cells["offsets"]


def _piece(arrays: _Arrays, piece: Element) -> RawMesh:
    (points,) = arrays.named(piece, "Points", int(piece.attrib["NumberOfPoints"])).values()
    if piece.find("Cells") is not None:
        cells = arrays.named(piece, "Cells")
        data = arrays.named(piece, "CellData", int(piece.attrib["NumberOfCells"]))
        if len(cells["types"]) != int(piece.attrib["NumberOfCells"]):
            raise InputError(TRUNCATED)
        blocks = vtk_blocks(cells["connectivity"], cells["offsets"], cells["types"], data, points)
    else:
        counts = [int(piece.get(f"NumberOf{kind}", 0)) for kind in ("Verts", "Lines", "Polys", "Strips")]
        # The rows of vertices and lines come before those of the polygons.
        of_all = arrays.named(piece, "CellData", sum(counts))
        data = {name: values[counts[0] + counts[1] :] for name, values in of_all.items()}
        polygons = _cell_list(arrays, piece, "Polys")
        strips = _cell_list(arrays, piece, "Strips")
        blocks = polydata_blocks(polygons, strips, data, points)
        blocks = blocks or line_blocks(_cell_list(arrays, piece, "Lines"), of_all, counts[0])
    texts = piece.findall("*/*[@type='String']")
    notes = [f"left out the array '{array.get('Name')}', which holds text" for array in texts]
    return RawMesh(points, blocks, point_data=arrays.named(piece, "PointData", len(points)), notes=notes)


def _pieces(path: Path) -> list[RawMesh]:
    """Read the non-empty Piece elements of a file, and give each the file's names for tags."""
    arrays = _Arrays(read_bytes(path))
    grid = next((child for child in arrays.root if child.tag in ("UnstructuredGrid", "PolyData")), None)
    if grid is None:
        raise InputError("holds no UnstructuredGrid or PolyData. Save it as one .vtu file.")
    filled = [piece for piece in grid.findall("Piece") if int(piece.attrib["NumberOfPoints"])]
    pieces = [_piece(arrays, piece) for piece in filled]
    for array in grid.findall("FieldData/DataArray"):
        if "Int" not in array.get("type", ""):
            continue
        values = arrays.values(array)
        if len(values) == 2:  # a tag and its dimension, as meshio and we write a name
            for piece in pieces:
                piece.add_name(int(values[1]), array.get("Name", ""), int(values[0]))
    return pieces


def read_vtk_xml(path: Path) -> RawMesh:
    """Read all the pieces of a .vtu or .vtp file as one mesh, with its point and cell arrays."""
    return joined(_pieces(path))


def read_vtk_parallel(path: Path) -> RawMesh:
    """Read the files that a .pvtu or .pvtp file lists, as one mesh."""
    pieces = []
    for piece in ElementTree.fromstring(read_bytes(path)).iter("Piece"):
        source = Path(piece.attrib["Source"].replace("\\", "/"))
        # A path from the machine that wrote the file is invalid once the files have been copied.
        if not (path.parent / source).is_file():
            source = Path(source.name)
        with located(source):
            pieces += _pieces(path.parent / source)
    return joined(pieces)
