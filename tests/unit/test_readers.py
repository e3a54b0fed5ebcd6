import shutil
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import WRITERS, as_meshio, rows, survives_mutation
from scipy.spatial.transform import Rotation

from firecardiac import InputError
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes

SIDES = range(1, 7)


def random_mesh(seed):
    rng = np.random.default_rng(seed)
    box = shapes.box(rng.integers(1, 4, 3).tolist(), 1.0)
    turn = Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
    points = (box.points + rng.uniform(-0.1, 0.1, box.points.shape)) @ turn * rng.uniform(1, 50)
    return replace(box, points=points, cell_tags=rng.integers(7, 9, len(box.cells)))


def side_centres(mesh, labels):
    return np.array([mesh.points[mesh.facets[mesh.on(label)]].mean(axis=(0, 1)) for label in labels])


@pytest.mark.parametrize("kind", WRITERS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_round_trip(kind, seed):
    mesh = random_mesh(seed)
    read = read_mesh(WRITERS[kind](mesh))
    side, part = ("side{}", "part{}") if kind == "abaqus" else ("{}", "{}")
    assert len(read.points) == len(mesh.points)
    assert np.sort(read.volumes) == pytest.approx(np.sort(mesh.volumes))
    assert side_centres(read, map(side.format, SIDES)) == pytest.approx(side_centres(mesh, SIDES))
    tag = mesh.cell_tags[0]
    assert read.volumes[read.in_region(part.format(tag))].sum() == pytest.approx(
        mesh.volumes[mesh.cell_tags == tag].sum()
    )


@pytest.mark.parametrize("kind", WRITERS)
def test_mutations_give_a_sound_mesh_or_a_clean_error(kind):
    path = WRITERS[kind](random_mesh(1))
    assert survives_mutation(path, lambda: read_mesh(path))


def write_surface(kind, mesh, on):
    facets, path = mesh.facets[mesh.on(on)], f"side.{kind.split()[0]}"
    if kind == "surf":
        Path(path).write_text(f"{len(facets)} side\n{rows(facets, prefix='Tr ')}")
    elif kind == "vtp":
        arrays = {"connectivity": facets, "offsets": 3 * np.arange(1, len(facets) + 1)}
        polys = "".join(
            f'<DataArray type="Int64" Name="{name}">{rows(values)}</DataArray>'
            for name, values in arrays.items()
        )
        Path(path).write_text(
            f'<VTKFile><PolyData><Piece NumberOfPoints="{len(mesh.points)}" '
            f'NumberOfPolys="{len(facets)}"><Points>'
            f'<DataArray type="Float64">{rows(mesh.points)}</DataArray></Points>'
            f"<Polys>{polys}</Polys></Piece></PolyData></VTKFile>"
        )
    else:
        meshio.write(
            path,
            meshio.Mesh(mesh.points, [("triangle", facets)]),
            **({"binary": True} if "binary" in kind else {}),
        )
    return path


@pytest.mark.parametrize("kind", ["stl", "stl binary", "obj", "vtp", "surf"])
def test_surface_files(kind):
    @settings(max_examples=5)
    @given(seed=st.integers(0, 10**6))
    def round_trip(seed):
        mesh = random_mesh(seed)
        write_mesh(mesh, "volume.vtu")
        read = read_mesh("volume.vtu", surfaces={"top": write_surface(kind, mesh, "z1")})
        assert np.array_equal(read.on("TOP"), mesh.on("z1")) and np.array_equal(read.on("x0"), mesh.on("x0"))

    round_trip()
    path = f"side.{kind.split()[0]}"
    assert survives_mutation(path, lambda: read_mesh("volume.vtu", surfaces={"top": path}))


def test_a_surface_with_other_triangles_is_matched_by_distance_and_a_stranger_is_refused():
    mesh = shapes.ellipsoid(2.5)
    write_mesh(mesh, "volume.vtu")
    read = read_mesh(
        "volume.vtu", surfaces={"inside": write_surface("stl binary", shapes.ellipsoid(1.7), "endo")}
    )
    assert np.array_equal(read.on("inside"), mesh.on("endo"))
    with pytest.raises(InputError, match="side.obj: does not lie on"):
        read_mesh(
            "volume.vtu", "cm", surfaces={"far": write_surface("obj", shapes.box([90, 90, 90], 90), "z1")}
        )


def test_boundaries_from_a_second_file_with_its_own_numbering():
    mesh = random_mesh(2)
    meshio.write("cells.xdmf", meshio.Mesh(mesh.points, [("tetra", mesh.cells)]))
    flipped = [("triangle", len(mesh.points) - 1 - mesh.facets)]
    meshio.write(
        "facets.xdmf", meshio.Mesh(mesh.points[::-1], flipped, cell_data={"name_to_read": [mesh.facet_tags]})
    )
    assert side_centres(read_mesh("cells.xdmf", boundary_file="facets.xdmf"), SIDES) == pytest.approx(
        side_centres(mesh, SIDES)
    )


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), suffix=st.sampled_from([".vtu", ".vtk", ".xdmf"]))
def test_mixed_and_collapsed_cells_split_into_a_conforming_mesh(seed, suffix):
    # Four unit cubes in a row: a hexahedron, two prisms, two collapsed hexahedra, and three pyramids.
    points = np.array([[x, y, z] for x in range(5) for z in (0, 1) for y in (0, 1)], dtype=float)
    cube = np.array([0, 4, 5, 1, 2, 6, 7, 3])
    cells = [
        ("hexahedron", [cube, *(cube + 8)[[[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]]]]),
        ("wedge", (cube + 4)[[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]]),
        ("pyramid", (cube + 12)[[[0, 1, 2, 3, 6], [0, 1, 5, 4, 6], [0, 3, 7, 4, 6]]]),
    ]
    order = np.random.default_rng(seed).permutation(len(points))
    meshio.write(
        f"m{suffix}",
        meshio.Mesh(points[np.argsort(order)], [(kind, order[np.array(nodes)]) for kind, nodes in cells]),
    )
    mesh = read_mesh(f"m{suffix}")
    assert mesh.volumes.sum() == pytest.approx(4)
    assert np.linalg.norm(mesh.area_vectors, axis=1).sum() == pytest.approx(
        18
    )  # no crack adds to the surface
    assert "split 3 hexahedron cells into tetrahedra" in mesh.notes


@pytest.mark.parametrize("top", ["4 5 6 7", "4 7 6 5"])
def test_carp_hexahedra_in_either_order(top):
    Path("m.pts").write_text(
        "8\n" + rows(np.array([[x, y, z] for z in (0, 2) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]))
    )
    Path("m.elem").write_text(f"1\nHx 0 1 2 3 {top} 5\n")
    assert read_mesh("m", "mm").volumes.sum() == pytest.approx(2)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".inp"])
def test_repairs_are_made_and_said(suffix):
    corners = np.array([[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1.0]])
    points = np.vstack([corners, np.full((6, 3), 0.3), [[np.nan] * 3]])
    meshio.write(f"m{suffix}", meshio.Mesh(points, [("tetra10", [np.arange(10)]), ("line", [[0, 1]])]))
    mesh = read_mesh(f"m{suffix}", "cm")
    assert mesh.volumes == pytest.approx([1000 / 6])
    assert all(
        words in " ".join(mesh.notes)
        for words in ("1 second-order", "dropped 7 vertices", "reoriented 1", "1 lower-dim")
    )


def test_a_2d_mesh_with_names_and_overlapping_sets():
    square = shapes.box([2, 1], 0.5)
    for suffix in (".msh", ".vtu", ".xdmf"):
        write_mesh(square.with_names({'a <"odd"> & ends': ["x0", "x1"]}), f"m{suffix}")
        read = read_mesh(f"m{suffix}")
        name = next(name for name in read.boundaries if "odd" in name)
        assert read.dimension == 2 and read.on(name).sum() == 4 and read.on("X0").sum() == 2
    Path("m.inp").write_text(
        f"*NODE\n{rows(square.points, first=1, separator=',')}"
        f"*ELEMENT,TYPE=CPS3,ELSET=wall\n{rows(square.cells + 1, first=1, separator=',')}"
        "*ELSET,ELSET=scar,GENERATE\n1,4,1\n*NSET,NSET=left\n1,2,3\n"
    )
    read = read_mesh("m.inp")
    assert (read.in_region("wall").sum(), read.in_region("scar").sum(), read.on("left").sum()) == (16, 4, 2)


def broken(kind):
    mesh = random_mesh(3)
    content = as_meshio(mesh)
    if kind == "only a surface":
        content = meshio.Mesh(mesh.points, [("triangle", mesh.facets)])
    elif kind == "NaN":
        content.points[2, 1] = np.nan
    elif kind == "flat":
        content.points[mesh.cells[0, 0]] = mesh.points[mesh.cells[0, 1:]].mean(axis=0)
    elif kind == "out of range":
        content.cells[0].data[0, 0] = 999
    meshio.write("bad.xdmf", content)
    if kind == "bad.h5 is missing":
        Path("bad.h5").unlink()
    elif kind in ("truncated", "empty"):
        file = Path("bad.h5" if kind == "truncated" else "bad.xdmf")
        file.write_bytes(file.read_bytes()[: 1000 * (kind == "truncated")])
    return "bad.xdmf"


@pytest.mark.parametrize(
    "kind", ["only a surface", "NaN", "flat", "out of range", "bad.h5 is missing", "truncated", "empty"]
)
def test_a_bad_file_names_its_cause(kind):
    with pytest.raises(InputError, match=f"bad.xdmf: .*{kind}"):
        read_mesh(broken(kind))


@pytest.mark.parametrize(
    ("file", "unit", "vertices", "cells", "volume"),
    [
        ("benchmark_lv/ellipsoid_0.005.xdmf", "m", 4577, 17625, None),
        *(
            (f"benchmark_biv/{name}", "m", 11444, 45304, 209167)
            for name in ("bi_ventricular.xdmf", "bi_ventricular000000.vtu", "fibers_biv.vtk")
        ),
        *(
            (f"tetgen_biv/{name}", "cm", 172, 610, None)  # no cell uses the 173rd
            for name in ("UCSD_heart_decimated_173nodes.node", "heart_decimation.vtu")
        ),
        ("carp_block/block.pts", None, 27, 40, 1),
        ("patient_lv/mesh.msh", None, 417, 1260, 64800),
    ],
)
def test_samples(samples, file, unit, vertices, cells, volume):
    mesh = read_mesh(samples / "meshes" / file, unit)
    assert (len(mesh.points), len(mesh.cells)) == (vertices, cells)
    assert volume is None or mesh.volumes.sum() == pytest.approx(volume, rel=1e-5)


def test_a_sample_without_its_companion(samples):
    with pytest.raises(InputError, match="ellipsoid_0.005.h5 is missing"):
        read_mesh(shutil.copy(samples / "meshes/benchmark_lv/ellipsoid_0.005.xdmf", "."))


def test_a_whole_heart_that_touches_its_surroundings(samples):
    mesh = read_mesh(samples / "meshes/kit_four_chamber/heartT4.node")
    assert (len(mesh.points), len(mesh.cells)) == (32505, 128976)
    walls = [mesh.volumes[mesh.in_region(tag)].sum() / 1000 for tag in (30, 31, 32, 33)]
    assert walls == pytest.approx([77.7, 212.5, 59.2, 35.9], abs=0.05)
    cavities = [-enclosed(mesh, tag) / 1000 for tag in (130, 131)]
    assert cavities == pytest.approx([188.5, 200.6], abs=0.05)


def enclosed(mesh, boundary):
    on = mesh.on(boundary)
    return (mesh.points[mesh.facets[on, 0]] * mesh.area_vectors[on]).sum() / 3
