"""Random tagged meshes come back whole from every format that we write."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import assert_gmsh_cube, gmsh_cube, gmsh_session

from firecardiac.cli.mesh import convert
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.mesh.io.writing import WRITERS, write_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.meshing import shapes

AWKWARD = [
    "tags",
    "tags_data",
    "region",
    "aha_label",
    "gmsh:physical",
    "Points",
    "$EndPhysicalNames",
    "$EndNodeData",
]
ODD_TEXT = st.text(" \\'<>&%$#,;=/.-_aB1é心", min_size=1, max_size=8)
NAMES = (st.sampled_from(AWKWARD) | ODD_TEXT).filter(lambda name: not name.lstrip("-").isdecimal())


def names(most):
    return st.lists(NAMES, max_size=most, unique_by=str.casefold)


def some_of(items, rng):
    """At least one of them."""
    return np.sort(rng.choice(items, rng.integers(1, len(items) + 1), replace=False))


def random_arrays(array_names, count, rng):
    kinds = [
        lambda: rng.integers(-3, 9, count),
        lambda: rng.normal(size=count),
        lambda: rng.normal(size=(count, 3)),
        lambda: rng.normal(size=(count, 9)),
    ]
    return {name: kinds[rng.integers(len(kinds))]() for name in array_names}


@st.composite
def tagged_meshes(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    box = shapes.box(draw(st.lists(st.integers(1, 3), min_size=2, max_size=3)), 1.0)
    order = rng.permutation(len(box.points))
    points = (box.points + rng.uniform(-0.1, 0.1, box.points.shape)) * rng.uniform(0.1, 50)
    cells = np.argsort(order)[rng.permutation(box.cells)]
    tags = rng.choice(draw(st.lists(st.integers(-5, 10**6), min_size=1, max_size=4)), len(cells))
    mesh = MeshData.untagged(
        points[order],
        cells,
        cell_tags=tags,
        regions={name: tuple(some_of(np.unique(tags), rng).tolist()) for name in draw(names(3))},
        point_data=random_arrays(draw(names(2)), len(points), rng),
        cell_data=random_arrays(draw(names(2)) + ["tags"] * draw(st.booleans()), len(cells), rng),
    )
    numbers = draw(st.lists(st.integers(1, 10**6), max_size=4, unique=True))
    surfaces = {number: some_of(np.arange(len(mesh.facets)), rng) for number in numbers}
    return mesh.with_surfaces(surfaces, dict(zip(draw(names(4)), numbers)))


@pytest.mark.parametrize("suffix", WRITERS)
@given(mesh=tagged_meshes())
def test_a_random_tagged_mesh_comes_back(suffix, mesh):
    write_mesh(mesh, f"mesh{suffix}")
    back = read_mesh(f"mesh{suffix}")
    for name in ("points", "cells", "facets", "cell_tags"):
        assert np.array_equal(getattr(back, name), getattr(mesh, name))
    assert set(back.boundaries) == set(mesh.boundaries)
    for name in mesh.boundaries:
        assert np.array_equal(back.on(name), mesh.on(name))
    assert back.regions == mesh.regions

    cell_data = dict(mesh.cell_data)
    if suffix != ".msh" and "tags" in cell_data:  # there the tags themselves have that name
        spare = "tags_data_data" if "tags_data" in cell_data else "tags_data"
        cell_data[spare] = cell_data.pop("tags")
    for found, expected in ((back.point_data, mesh.point_data), (back.cell_data, cell_data)):
        assert set(found) == set(expected)
        for name, values in expected.items():
            assert np.array_equal(found[name], values)


@pytest.mark.parametrize("suffix", WRITERS)
def test_characters_that_a_format_cannot_hold_are_replaced(suffix):
    box = shapes.box([1, 1], 1.0)
    name = 'a\x01"b"\nc'
    write_mesh(replace(box.with_names({name: "x0"}), cell_data={name: box.volumes}), f"mesh{suffix}")
    back = read_mesh(f"mesh{suffix}")
    written = "a 'b' c" if suffix == ".msh" else 'a "b"\nc'
    assert np.array_equal(back.on(written), box.on("x0"))
    assert np.array_equal(back.cell_data[written], box.volumes)


@pytest.mark.parametrize("suffix", WRITERS)
def test_convert_keeps_the_tags_beside_an_array_that_looks_like_them(suffix, tmp_path):
    gmsh_cube("cube.msh")
    with gmsh_session(MshFileVersion=2.2) as gmsh:
        gmsh.open("cube.msh")
        elements, _ = gmsh.model.mesh.getElementsByType(4)
        labels = 1 + np.arange(len(elements)) % 17
        view = gmsh.view.add("aha_label")
        gmsh.view.addHomogeneousModelData(view, 0, "", "ElementData", elements, labels)
        gmsh.view.write(view, "source.msh")
    convert(tmp_path / "source.msh", tmp_path / f"converted{suffix}")
    back = read_mesh(f"converted{suffix}")
    assert_gmsh_cube(back)
    assert set(back.cell_tags) == {7}
    assert np.array_equal(back.cell_data["aha_label"], labels)


@pytest.mark.parametrize("suffix", [".msh", ".vtu"])
def test_meshio_reads_what_we_write(suffix):
    box = shapes.box([2, 1, 1], 1.0)
    mesh = replace(box, cell_tags=3 + np.arange(len(box.cells)) % 2, point_data={"fibre": box.points + 1})
    write_mesh(mesh, f"mesh{suffix}")
    theirs = meshio.read(f"mesh{suffix}", "gmsh" if suffix == ".msh" else None)
    tags = theirs.cell_data_dict["gmsh:physical" if suffix == ".msh" else "tags"]
    assert np.array_equal(theirs.cells_dict["tetra"], mesh.cells)
    assert np.array_equal(tags["tetra"].ravel(), mesh.cell_tags)
    assert np.array_equal(np.sort(tags["triangle"].ravel()), np.sort(mesh.facet_tags))
    assert np.array_equal(theirs.point_data["fibre"], box.points + 1)
