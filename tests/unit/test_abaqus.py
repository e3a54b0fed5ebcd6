"""Abaqus input files: scopes, coordinate systems, instances and included data."""

from pathlib import Path

import numpy as np
import pytest
from mesh_files import area, assert_gmsh_cube, centre, gmsh_cube, rows, survives_mutation, volume

from firecardiac import InputError
from firecardiac.mesh.io.reading import read_mesh

# Two cubes of 10 mm, in a row along x.
BAR = np.array([[x, y, z] for x in (0, 10, 20) for y, z in ((0, 0), (10, 0), (10, 10), (0, 10))])
ELEMENT_LINES = "1, 1,2,3,4,5,6,7,8\n2, 5,6,7,8,9,10,11,12\n"
ELEMENTS = f"*Element, type=C3D8\n{ELEMENT_LINES}"


def node_lines(points=BAR):
    return rows(points, first=1, separator=", ")


FLAT = f"*Node\n{node_lines()}{ELEMENTS}"


def assembly(in_part="", in_assembly=""):
    return (
        f"*Heading\n*Part, name=Bar\n{FLAT}{in_part}*End Part\n*Assembly, name=Assembly\n"
        f"*Instance, name=Bar-1, part=Bar\n*End Instance\n{in_assembly}*End Assembly\n"
    )


def read(text):
    Path("model.inp").write_text(text)
    return read_mesh("model.inp")


def bounds(mesh):
    return np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])


SCOPES = assembly(
    "*Nset, nset=Set-1, generate\n1,8,1\n*Elset, elset=Set-1\n1,\n",
    "*Nset, nset=Set-1, instance=Bar-1, generate\n9,12,1\n*Elset, elset=Set-1, instance=Bar-1\n2,\n",
)


def test_a_parts_set_and_the_assemblys_of_the_same_name_stay_apart():
    mesh = read(SCOPES)
    assert np.array_equal(mesh.in_region("Set-1"), mesh.centroids[:, 0] > 10)
    assert np.array_equal(mesh.in_region("Bar-1.Set-1"), mesh.centroids[:, 0] < 10)
    assert (volume(mesh, "Set-1"), volume(mesh, "Bar-1.Set-1")) == pytest.approx((1000, 1000))
    assert (area(mesh, "Set-1"), area(mesh, "Bar-1.Set-1")) == pytest.approx((100, 500))


def test_cylindrical_nodes():
    points = [[r, angle, z] for r in (7, 8.5, 10) for angle, z in ((0, 0), (20, 0), (20, 10), (0, 10))]
    mesh = read(f"*Node, system=C\n{node_lines(np.array(points))}{ELEMENTS}")
    assert volume(mesh) == pytest.approx((10**2 - 7**2) / 2 * np.sin(np.radians(20)) * 10)  # 87.2


def test_spherical_nodes():
    mesh = read(
        "*Node, system=S\n1, 0,0,0\n2, 2,0,0\n3, 3,90,0\n4, 4,0,90\n*Element, type=C3D4\n1, 1,2,3,4\n"
    )
    assert mesh.points == pytest.approx(np.array([[0, 0, 0], [2, 0, 0], [0, 3, 0], [0, 0, 4]]))


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("1, 2, 3\n", [[1, 2, 3], [21, 12, 13]]),
        ("1, 2, 3, 1, 7, 3\n", [[-9, 2, 3], [1, 22, 13]]),
        ("0, 0, 0, 0, 0, 4\n3, 0, 1\n", [[0, 0, 0], [10, 10, 20]]),
        ("1, 2, 3\n*System\n", [[0, 0, 0], [20, 10, 10]]),
    ],
)
def test_a_local_system_is_applied(system, expected):
    assert bounds(read(f"*System\n{system}{FLAT}")) == pytest.approx(np.array(expected))


def test_a_reference_point_may_have_a_parts_node_number():
    mesh = read(assembly(in_assembly="*Node\n1, 0., 0., 30.\n*Nset, nset=RP\n1,\n"))
    assert volume(mesh) == pytest.approx(2000)
    assert "left out the node sets that span no boundary facet: RP" in mesh.notes


def test_data_lines_in_another_file():
    Path("nodes.txt").write_text(node_lines())
    Path("elements.inp").write_text(ELEMENTS)
    assert volume(read("*Node, input=nodes.txt\n*Include, input=elements.inp\n")) == pytest.approx(2000)


def test_a_keyword_line_that_goes_on():
    mesh = read(f"*Node\n{node_lines()}*Element, type=C3D8,\n elset=wall\n{ELEMENT_LINES}")
    assert volume(mesh, "wall") == pytest.approx(2000)


def test_instances_are_moved_then_turned_and_joined_where_they_meet():
    second = "*Instance, name=Bar-2, part=Bar\n10, 10, 0\n10,10,0, 10,10,1, 90\n*End Instance\n"
    surface = "*Surface, type=ELEMENT, name=tip\nBar-2.2, S2\n"
    mesh = read(assembly(in_assembly=second + surface))
    assert bounds(mesh) == pytest.approx(np.array([[0, 0, 0], [20, 30, 10]]))
    assert (volume(mesh), area(mesh)) == pytest.approx((4000, 1800))
    assert centre(mesh, "tip") == pytest.approx([5, 30, 5])


def test_as_gmsh_writes_it():
    assert_gmsh_cube(read_mesh(gmsh_cube("cube.inp", SaveGroupsOfNodes=1)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"*Node, input=absent.txt\n{ELEMENTS}", "absent.txt.*Check the path"),
        ("*Include, input=model.inp\n", "cycle. Remove"),
        (f"{FLAT}*Elgen\n1, 3\n", "ELGEN.*write the input file"),
        (f"*System\n0,0,0, 0,0,0\n{FLAT}", "no axis. Move them"),
        (assembly().replace("part=Bar", "part=Rod"), "part that it lacks. Export"),
    ],
    ids=range(5),
)
def test_what_cannot_be_followed_is_refused_by_name(text, words):
    with pytest.raises(InputError, match=f"model.inp: .*{words}"):
        read(text)


def test_a_damaged_assembly():
    read(SCOPES)
    assert survives_mutation("model.inp", lambda: read_mesh("model.inp"), 100)
