"""Binary openCARP, Chaste, CardioMechanics, Medit, Exodus and PLY."""

import struct
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from mesh_files import (
    area,
    as_meshio,
    assert_gmsh_cube,
    assert_two_halves,
    centre,
    gmsh_cube,
    rows,
    survives_mutation,
    two_halves,
)
from scipy.io import netcdf_file

from firecardiac import InputError
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.mesh.io.writing import write_mesh

CUBE = two_halves()
POINTS = len(CUBE.points)
CELLS = len(CUBE.cells)
FACETS = len(CUBE.facets)
TOP = CUBE.facets[CUBE.on("z1")]
(TOP_TAG,) = CUBE.tags("z1")


def carp_binary(order="<"):
    def write(name, counts, values, kind):
        header = f"{counts} {int(order == '>')} 666".encode().ljust(1024, b"\0")
        Path(name).write_bytes(header + values.astype(order + kind).tobytes())

    write("cube.bpts", POINTS, 1000 * CUBE.points, "f4")
    write("cube.belem", CELLS, np.column_stack([np.zeros(CELLS), CUBE.cells, CUBE.cell_tags]), "i4")
    write("cube.blon", f"1 {CELLS}", CUBE.centroids, "f4")
    return "cube.belem"


def chaste_binary():
    def write(name, header, layout, table):
        body = b"".join(struct.pack(layout, *row) for row in table)
        Path(name).write_bytes(f"{header}\tBIN\n".encode() + body + b"#\n# Created by Chaste\n")

    write("cube.node", f"{POINTS}\t3\t0\t0", "<3d", CUBE.points)
    write("cube.ele", f"{CELLS}\t4\t1", "<4Id", np.column_stack([CUBE.cells, CUBE.cell_tags]))
    write("cube.face", f"{FACETS}\t1", "<3Id", np.column_stack([CUBE.facets, CUBE.facet_tags]))
    return "cube.ele"


def cardiomechanics():
    Path("cube.node").write_text(f"{POINTS} 3 0 0\n{rows(CUBE.points, first=1)}")
    Path("cube.ele").write_text(f"{CELLS} 4 1\n{rows(CUBE.cells + 1, CUBE.cell_tags, first=1)}")
    table = rows(CUBE.facets + 1, np.full(FACETS, 99), CUBE.facet_tags, first=1)
    Path("cube.sur").write_text(f"{FACETS} 3 2\n{table}")
    return "cube.node"


def memfem():
    Path("cube.pts").write_text(f"{POINTS}\n{rows(CUBE.points)}")
    Path("cube.tetras").write_text(f"{CELLS}\n{rows(CUBE.cells + 1, CUBE.cell_tags)}")
    Path("cube.tri").write_text(f"{FACETS}\n{rows(CUBE.facets + 1, CUBE.facet_tags)}")
    return "cube.tetras"


def medit(name="cube.mesh"):
    meshio.write(name, as_meshio(CUBE, "medit:ref"))
    return name


def medit_binary():
    return medit("cube.meshb")


def exodus_arrays():
    """A block for each tag, the top as a side set, the bottom as a node set, and fibres at the nodes."""

    def texts(*names):
        return np.array(names, "S33").view("S1").reshape(len(names), 33)

    blocks = [CUBE.cells[CUBE.cell_tags == tag] for tag in (1, 2)]
    heights = CUBE.points[np.concatenate(blocks), 2]
    elements, sides = np.nonzero((heights[:, [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)]] == 10).all(axis=2))
    arrays = {
        "connect1": blocks[0] + 1,
        "connect2": blocks[1] + 1,
        "eb_prop1": np.array([1, 2]),
        "eb_names": texts("near", "far"),
        "elem_ss1": elements + 1,
        "side_ss1": sides + 1,
        "ss_prop1": np.array([TOP_TAG]),
        "ss_names": texts("lid"),
        "node_ns1": np.flatnonzero(CUBE.points[:, 2] == 0) + 1,
        "ns_prop1": np.array([8]),
        "ns_names": texts("floor"),
        "name_nod_var": texts("fibre_x", "fibre_y", "fibre_z"),
    }
    for axis, letter in enumerate("xyz"):
        arrays[f"coord{letter}"] = CUBE.points[:, axis]
        arrays[f"vals_nod_var{axis + 1}"] = CUBE.point_data["fibre"][None, :, axis]
    return {
        name: values.astype("i4") if values.dtype.kind == "i" else values for name, values in arrays.items()
    }


def exodus_classic():
    with netcdf_file("cube.exo", "w", version=2) as file:
        for name, values in exodus_arrays().items():
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, size in zip(axes, values.shape):
                file.createDimension(axis, size)
            variable = file.createVariable(name, values.dtype, axes)
            variable[:] = values
            if name.startswith("connect"):
                variable.elem_type = "TETRA4"
    return "cube.exo"


def exodus_hdf5():
    with h5py.File("cube.e", "w") as file:
        file.update(exodus_arrays())
        for name in ("connect1", "connect2"):
            file[name].attrs["elem_type"] = np.bytes_("TETRA")
    return "cube.e"


WITH_FACETS = [chaste_binary, cardiomechanics, memfem, medit, medit_binary, exodus_classic, exodus_hdf5]


def assert_is_the_top(mesh, label):
    assert area(mesh, label) == pytest.approx(100)
    assert centre(mesh, label) == pytest.approx([5, 5, 10])


@pytest.mark.parametrize("write", WITH_FACETS)
def test_cells_and_facets_keep_their_tags(write):
    mesh = read_mesh(write())
    assert_two_halves(mesh, with_fibres=False)
    assert_is_the_top(mesh, TOP_TAG)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("name", ["cube.bpts", "cube.belem", "cube"])
def test_binary_opencarp_is_in_micrometres_and_has_its_fibres(name, order):
    carp_binary(order)
    mesh = read_mesh(name)
    assert_two_halves(mesh, with_fibres=False)
    assert mesh.cell_data["fibre"] == pytest.approx(mesh.centroids)


@pytest.mark.parametrize("write", [exodus_classic, exodus_hdf5])
def test_exodus_names_node_sets_and_vectors(write):
    mesh = read_mesh(write())
    assert_two_halves(mesh)
    assert np.array_equal(mesh.in_region("far"), mesh.centroids[:, 0] > 5)
    assert_is_the_top(mesh, "lid")
    assert area(mesh, "floor") == pytest.approx(100)
    assert centre(mesh, "floor") == pytest.approx([5, 5, 0])


def test_medit_as_gmsh_writes_it():
    assert_gmsh_cube(read_mesh(gmsh_cube("cube.mesh", SaveElementTagType=2)), labels=(7, 3, 4))


def ply(binary=False):
    meshio.write("side.ply", meshio.Mesh(CUBE.points, [("triangle", TOP.astype("i4"))]), binary=binary)
    return "side.ply"


def ply_binary():
    return ply(binary=True)


def tri(first=0):
    Path("side.tri").write_text(f"# the top\n{rows(TOP + first)}")
    return "side.tri"


def tri_from_one():
    return tri(first=1)


def sur():
    Path("side.sur").write_text(f"{len(TOP)} 3 1\n{rows(TOP + 1, np.full(len(TOP), 7), first=1)}")
    return "side.sur"


def read_with_surface(path):
    return read_mesh("cube.vtu", surfaces={"lid": path})


@pytest.mark.parametrize("write", [ply, ply_binary, tri, tri_from_one, sur])
def test_surfaces_name_a_boundary(write):
    write_mesh(CUBE, "cube.vtu")
    path = write()
    assert_is_the_top(read_with_surface(path), "lid")
    assert survives_mutation(path, lambda: read_with_surface(path), 60)

    Path(path).write_bytes(Path(path).read_bytes()[:-5])
    with pytest.raises(InputError, match=rf"{path}: .*\. [A-Z]\w+ "):
        read_with_surface(path)


@pytest.mark.parametrize("write", [carp_binary, *WITH_FACETS])
def test_a_damaged_file_is_named_with_the_fix(write):
    path = write()
    assert survives_mutation(path, lambda: read_mesh(path), 60)

    content = Path(path).read_bytes()
    Path(path).write_bytes(content[: 2 * len(content) // 3])
    with pytest.raises(InputError, match=f"{path}: .*Export it again"):
        read_mesh(path)


def test_a_ply_file_whose_faces_have_no_vertices():
    write_mesh(CUBE, "cube.vtu")
    path = Path(ply())
    path.write_text(path.read_text().replace("vertex_indices", "other"))
    with pytest.raises(InputError, match="side.ply: .*faces' vertices. Export it again"):
        read_with_surface(path)


@pytest.mark.parametrize(
    ("kind", "coordinates", "first"),
    [("SHELL4", "xyz", 3), ("TRI3", "xyz", 3), ("TRI3", "xy", 1), ("QUAD4", "xyz", 1)],
)
def test_the_edges_of_exodus_shells_count_from_3(kind, coordinates, first):
    corners = 3 if kind == "TRI3" else 4
    points = np.array([[0, 0, 0], [4, 0, 0], [4, 3, 0], [0, 3, 0.0]])[:corners]
    with h5py.File("sheet.e", "w") as file:
        file.update({f"coord{axis}": values for axis, values in zip(coordinates, points.T)})
        file["connect1"] = [np.arange(corners) + 1]
        file["connect1"].attrs["elem_type"] = np.bytes_(kind)
        file.update({"elem_ss1": [1], "side_ss1": [first], "elem_ss2": [1], "side_ss2": [first + 1]})
    mesh = read_mesh("sheet.e")
    assert [mesh.area_vectors[mesh.on(tag)].tolist() for tag in (1, 2)] == [[[0, -4]], [[3, 0]]]


def test_points_with_elements_in_an_unknown_format_are_not_called_damaged():
    Path("one.pts").write_text("0.0 0.0 0.0\n")
    Path("one.tet").write_text("0 1 2 3\n")
    with pytest.raises(InputError, match="holds only points.*one.tet beside it is in no format"):
        read_mesh("one.pts")
