"""The less usual things that VTK writes. meshio writes the grid, and the rest follows VTK's own layout."""

import base64
from pathlib import Path

import lz4.block
import meshio
import numpy as np
import pytest
from mesh_files import area, assert_two_halves, centre, rows, survives_mutation, two_halves, volume

from firecardiac import InputError
from firecardiac.mesh.io.reading import read_mesh

CUBE = two_halves()
POINTS = len(CUBE.points)
CELLS = len(CUBE.cells)


def numbers(values, dtype, binary):
    return values.astype(dtype).tobytes() + b"\n" if binary else rows(values).encode()


def tags(binary):
    return b"SCALARS elemTag int\nLOOKUP_TABLE default\n" + numbers(CUBE.cell_tags, ">i4", binary)


def byte_tags(binary):
    values = (
        CUBE.cell_tags.astype("u1").tobytes() if binary else rows(np.round(CUBE.cell_tags / 255, 8)).encode()
    )
    return b"COLOR_SCALARS elemTag 1\n" + values + b"\n"


def bits(binary):
    mask = np.arange(POINTS) % 3 == 0
    values = np.packbits(mask).tobytes() if binary else rows(mask).encode()
    return b"FIELD FieldData 1\nextra 1 %d bit\n%b\n" % (POINTS, values), mask


def name_with_a_digit_first(binary):
    values = np.arange(POINTS) % 17
    array = b" 1 %d int\n" % POINTS + numbers(values, ">i4", binary)
    return b"FIELD FieldData 2\nextra" + array + b"17segments" + array, values


def one_named_component(binary):
    metadata = b"METADATA\nCOMPONENT_NAMES\n\nsecond\n\nINFORMATION 0\n\n"
    return b"NORMALS extra double\n" + numbers(CUBE.points, ">f8", binary) + metadata, CUBE.points


def strings(binary):
    # In binary, the top two bits of a length say that it takes one byte or two.
    short = b"\xc3a b" if binary else b"a%20b\n"
    long = (b"\x80\x64" + 100 * b"x") if binary else (100 * b"x" + b"\n")
    text = b"FIELD FieldData 2\nlabel 1 %d string\n" % POINTS + long + short * (POINTS - 1) + b"\n"
    values = CUBE.points[:, 0]
    return text + b"extra 1 %d double\n" % POINTS + numbers(values, ">f8", binary), values


def symmetric_tensors(binary):
    values = np.tile(CUBE.points, 2)
    return b"TENSORS6 extra float\n" + numbers(values, ">f4", binary), values


def legacy(version, binary, by_cell, by_point=b""):
    meshio.write("cube.vtk", meshio.Mesh(CUBE.points, [("tetra", CUBE.cells)]), version, binary=binary)
    with open("cube.vtk", "ab") as file:
        file.write(b"CELL_DATA %d\n%bPOINT_DATA %d\n%b" % (CELLS, by_cell, POINTS, by_point))
        file.write(b"VECTORS fibre double\n" + numbers(CUBE.point_data["fibre"], ">f8", binary))
    return "cube.vtk"


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["vtk42", "vtk"])
@pytest.mark.parametrize(
    "extra", [bits, name_with_a_digit_first, one_named_component, strings, symmetric_tensors]
)
def test_an_unusual_array_loses_nothing_after_it(extra, version, binary):
    text, values = extra(binary)
    mesh = read_mesh(legacy(version, binary, tags(binary), text))
    assert_two_halves(mesh)
    assert np.array_equal(mesh.point_data["extra"], values)
    assert any("'label', which holds text" in note for note in mesh.notes) == (extra is strings)


@pytest.mark.parametrize("binary", [False, True])
def test_tags_of_one_byte_which_vtk_writes_as_colours(binary):
    assert_two_halves(read_mesh(legacy("vtk42", binary, byte_tags(binary))))


def lz4_vtu(storage):
    def array(name, values):
        content = values.astype("<f8").tobytes()
        blocks = [
            lz4.block.compress(content[at : at + 256], store_size=False) for at in range(0, len(content), 256)
        ]
        header = np.array([len(blocks), 256, len(content) % 256, *map(len, blocks)], "<u4").tobytes()
        packed = (base64.b64encode(header) + base64.b64encode(b"".join(blocks))).decode()
        text = rows(values) if storage == "ascii" else packed
        return f'<DataArray type="Float64" Name="{name}" format="{storage}">{text}</DataArray>'

    cells = {"connectivity": CUBE.cells, "offsets": 4 * np.arange(1, CELLS + 1), "types": np.full(CELLS, 10)}
    Path("cube.vtu").write_text(
        '<VTKFile type="UnstructuredGrid" compressor="vtkLZ4DataCompressor"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="{POINTS}" NumberOfCells="{CELLS}">'
        f"<Points>{array('Points', CUBE.points)}</Points>"
        f"<Cells>{''.join(array(*item) for item in cells.items())}</Cells>"
        f"<PointData>{array('fibre', CUBE.point_data['fibre'])}</PointData>"
        f"<CellData>{array('elemTag', CUBE.cell_tags)}</CellData>"
        "</Piece></UnstructuredGrid></VTKFile>"
    )
    return "cube.vtu"


@pytest.mark.parametrize("storage", ["binary", "ascii"])
def test_lz4(storage):
    assert_two_halves(read_mesh(lz4_vtu(storage)))
    assert survives_mutation("cube.vtu", lambda: read_mesh("cube.vtu"), 40)


def pvtu(overlap):
    """Two pieces, cut across the tags. With an overlap, each has ghost cells of the other."""
    height = CUBE.centroids[:, 2]
    for number, chosen in enumerate([height < 5 + overlap, height > 5 - overlap]):
        used, cells = np.unique(CUBE.cells[chosen], return_inverse=True)
        piece = meshio.Mesh(
            CUBE.points[used],
            [("tetra", cells.reshape(-1, 4))],
            point_data={"fibre": CUBE.point_data["fibre"][used]},
            cell_data={"region": [CUBE.cell_tags[chosen].astype("u1")]},
        )
        meshio.write(f"cube_{number}.vtu", piece)
    Path("cube.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>'
        '<Piece Source="cube_0.vtu"/><Piece Source="elsewhere/cube_1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    return "cube.pvtu"


@pytest.mark.parametrize("overlap", [0, 2])
def test_parallel_pieces_are_joined(overlap):
    mesh = read_mesh(pvtu(overlap))
    assert_two_halves(mesh)
    assert (len(mesh.points), len(mesh.cells)) == (POINTS, CELLS)


def test_a_parallel_file_with_a_missing_or_damaged_piece():
    assert survives_mutation(pvtu(0), lambda: read_mesh("cube.pvtu"), 40)
    Path("cube_1.vtu").unlink()
    with pytest.raises(InputError, match="cube.pvtu: .*cube_1.vtu.*Check the path"):
        read_mesh("cube.pvtu")


def test_a_face_of_six_nodes_names_the_side_of_a_second_order_cell():
    corners = 5 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1.0]])
    middles = corners[[(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]].mean(axis=1)
    meshio.write("cell.vtk", meshio.Mesh(np.vstack([corners, middles]), [("tetra10", [np.arange(10)])]))
    Path("face.vtp").write_text(
        '<VTKFile type="PolyData"><PolyData><Piece NumberOfPoints="6" NumberOfPolys="1"><Points>'
        f'<DataArray type="Float64">{rows(np.vstack([corners[:3], middles[:3]]))}</DataArray></Points>'
        '<Polys><DataArray type="Int32" Name="connectivity">0 1 2 3 4 5</DataArray>'
        '<DataArray type="Int32" Name="offsets">6</DataArray></Polys></Piece></PolyData></VTKFile>'
    )
    mesh = read_mesh("cell.vtk", surfaces={"floor": "face.vtp"})
    assert (volume(mesh), area(mesh, "floor")) == pytest.approx((125 / 6, 12.5))
    assert centre(mesh, "floor") == pytest.approx([2.5, 2.5, 0])
