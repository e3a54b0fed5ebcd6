"""Cells that touch are joined, refused or warned of, so that a wave never stops short in silence."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import command, python
from mesh_files import area, rows, volume

import firecardiac
from firecardiac import InputError
from firecardiac.case.build.mesh import build_mesh
from firecardiac.mesh.io.connectivity import connection_warnings
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.meshing import shapes

CORNERS = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def write_parts(*parts, merge=False):
    """Each part is points and cells. With `merge`, they share the points that they have in common."""
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    points = np.vstack([points for points, _ in parts]).astype(float)
    cells = np.vstack([cells + start for (_, cells), start in zip(parts, starts)])
    if merge:
        points, places = np.unique(points, axis=0, return_inverse=True)
        cells = places.ravel()[cells]
    shape = {3: "triangle", 4: "tetra", 8: "hexahedron"}[cells.shape[1]]
    tags = np.concatenate([np.full(len(own), tag) for tag, (_, own) in enumerate(parts, 1)])
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    meshio.write("parts.vtu", meshio.Mesh(points, [(shape, cells)], cell_data={"region": [tags]}))
    return "parts.vtu"


def cube(corner, side=1):
    return side * CORNERS + corner, np.arange(8)[None]


def block(size, spacing, shift=0):
    box = shapes.box(size, spacing)
    return box.points + shift, box.cells


def test_an_octrees_hanging_nodes_are_refused_by_name():
    small = [cube([2, y, z]) for y in (0, 1) for z in (0, 1)]
    with pytest.raises(InputError, match=r"parts.vtu: has 5 hanging nodes, the first at \[2, 0, 1\].*Remesh"):
        read_mesh(write_parts(cube(0, side=2), *small, merge=True))


@pytest.mark.parametrize("merge", [False, True])
@pytest.mark.parametrize("dimension", [2, 3])
def test_blocks_whose_meshes_differ_are_refused(dimension, merge):
    size = [2] * dimension
    along_x = np.eye(dimension)[0]
    with pytest.raises(InputError, match="hanging nodes"):
        read_mesh(write_parts(block(size, 1), block(size, 0.7, 2 * along_x), merge=merge))


def test_a_block_that_stands_on_anothers_face_is_refused():
    with pytest.raises(InputError, match="4 hanging nodes"):
        read_mesh(write_parts(cube(0, side=5), cube([5, 1.3, 2.6])))


def test_a_body_that_only_touches_another_is_kept_with_a_warning():
    spike = np.array([[1, 0.3, 0.6], [2, 0, 0], [2, 1, 0], [2, 0, 1]]), np.arange(4)[None]
    mesh = read_mesh(write_parts(block([1, 1, 1], 1), spike))
    assert volume(mesh) == pytest.approx(1 + 1 / 6)
    (warning,) = connection_warnings(mesh)
    assert "2 parts that are not connected: 1 cells" in warning


@pytest.mark.parametrize("gap", [0, 1e-6])
def test_doubled_nodes_are_joined(gap):
    mesh = read_mesh(write_parts(cube(0), cube([1 + gap, 0, 0])))
    assert len(mesh.points) == 12
    assert (volume(mesh, 1), volume(mesh, 2), area(mesh)) == pytest.approx((1, 1, 10), rel=1e-5)
    assert "joined parts that touch, by merging 4 doubled vertices" in mesh.notes
    assert connection_warnings(mesh) == []


def test_a_slit_within_one_part_is_kept_with_a_warning():
    points, cells = block([2, 2], 1)
    (mouth,) = np.flatnonzero((points == [1, 0]).all(axis=1))
    on_the_right = points[cells].mean(axis=1)[:, :1] > 1
    cells = np.where(on_the_right & (cells == mouth), len(points), cells)
    mesh = read_mesh(write_parts((np.vstack([points, [1, 0]]), cells)))
    assert area(mesh) == pytest.approx(8 + 2)
    (warning,) = connection_warnings(mesh)
    assert "slit: 2 facets" in warning and "[1, 0.5] mm" in warning


def bar_in_a_bath():
    """openCARP files of a bar 4 mm long, of which the far half is bath."""
    bar = shapes.box([4, 1, 1], 1)
    is_tissue = bar.centroids[:, 0] < 2
    Path("bar.pts").write_text(f"{len(bar.points)}\n{rows(1000 * bar.points)}")
    Path("bar.elem").write_text(f"{len(bar.cells)}\n{rows(bar.cells, is_tissue, prefix='Tt ')}")
    Path("bar.lon").write_text(f"1\n{rows(np.outer(is_tissue, [1, 0, 0]))}")
    return "bar.pts"


def test_bath_is_left_out():
    mesh = read_mesh(bar_in_a_bath())
    assert (volume(mesh), volume(mesh, 1), mesh.points[:, 0].max()) == pytest.approx((2, 2, 2))
    assert "left out the bath: 12 elements whose fibre is zero, tagged 0" in mesh.notes


FLUSHING = """
import ctypes, resource, subprocess
from firecardiac.mesh.io.reading import read_mesh

compiler = "cc -shared -fPIC -ffast-math -x c - -o fast.so"
subprocess.run(compiler.split(), input=b"int nothing;", check=True)
ctypes.CDLL("./fast.so")
resource.setrlimit(resource.RLIMIT_CPU, (15, 15))
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
print(len(read_mesh("parts.vtu").cells))
"""


def test_a_mesh_is_read_after_a_kernel_has_made_the_process_flush_subnormals():
    points, cells = block([8, 8, 8], 1)
    write_parts((points, cells))
    assert int(python("-c", FLUSHING).stdout) == len(cells)


@pytest.mark.parametrize("corner", [[2, 2, 0], [2, 2, 2]], ids=["edge", "vertex"])
def test_cells_that_hang_on_by_an_edge_or_a_vertex_are_warned_of_and_init_drops_them(corner):
    apart = block([1, 1, 1], 1, [9, 0, 0])
    file = write_parts(block([2, 2, 2], 1), block([1, 1, 1], 1, corner), apart, merge=True)
    assert any("6 cells hang on" in warning for warning in connection_warnings(read_mesh(file, "mm")))

    command("init", file, "--unit", "mm", "--keep", "1,2,3")
    mesh = build_mesh(firecardiac.load_case("case.toml").mesh)
    assert mesh.volume == pytest.approx(9) and set(mesh.cell_tags) == {1, 3}
    assert not any("hang on" in warning for warning in connection_warnings(mesh))
