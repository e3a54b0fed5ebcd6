"""mesh build and mesh.keep: from a segmentation or a whole heart to ventricles with named surfaces."""

import json
import math
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
import trimesh
from helpers import command

import firecardiac
from firecardiac import InputError
from firecardiac.anatomy.landmarks import cavity_volume, long_axis, openings
from firecardiac.case.build.mesh import build_mesh
from firecardiac.case.schema.mesh import MeshSection
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.simplices import cell_sizes, facets_of, find_rows
from firecardiac.meshing import shapes
from firecardiac.meshing.tetrahedralisation import tetrahedralise

WALLS = {"endo_with_valves": (10, 25, 10), "epi": (16, 31, 16)}


def saved(name, points, triangles):
    trimesh.Trimesh(points, triangles, process=False).export(name)
    return Path(name)


def ball(name, radius, centre=(0, 0, 0)):
    sphere = trimesh.creation.icosphere(4, radius)
    return saved(name, sphere.vertices + centre, sphere.faces)


def area(mesh, name):
    return np.linalg.norm(mesh.area_vectors[mesh.on(name)], axis=1).sum()


def ventricle_files(names, scale=1.0):
    """The generated ventricle's endo, epi and base, with a third of the triangles turned over."""
    mesh = shapes.ellipsoid(spacing=1.5)
    triangles = mesh.facets.copy()
    triangles[::3] = triangles[::3, ::-1]
    parts = [triangles[mesh.on(side)] for side in ("endo", "epi", "base")]
    return mesh, [saved(name, scale * mesh.points, part) for name, part in zip(names, parts)]


def test_nested_spheres_make_a_wall_around_a_cavity():
    mesh = tetrahedralise([ball("inner.stl", 10), ball("outer.ply", 14)], 3.5)
    assert mesh.volumes.sum() == pytest.approx(4 / 3 * math.pi * (14**3 - 10**3), rel=0.005)
    # Chords of this length would lose 4%.
    assert cavity_volume(mesh, "endo") == pytest.approx(4 / 3 * math.pi * 10**3, rel=0.005)
    assert area(mesh, "epi") == pytest.approx(4 * math.pi * 14**2, rel=0.02)


@pytest.mark.parametrize("spacing", [1.0, 2.5])
def test_open_surfaces_are_joined_named_and_remeshed_at_the_spacing(spacing):
    given, files = ventricle_files(["LV_endocardium.obj", "Epi.stl", "top.obj"], scale=0.1)
    command(
        "mesh", "build", *files[:2], f"base={files[2]}", "-o", "m.vtu", "--spacing", spacing, "--unit", "cm"
    )
    mesh = read_mesh("m.vtu")
    assert cavity_volume(mesh, "endo") == pytest.approx(cavity_volume(given, "endo"), rel=0.01)
    for side in ("endo", "epi", "base"):
        assert area(mesh, side) == pytest.approx(area(given, side), rel=0.02)
    edges = np.linalg.norm(np.diff(mesh.points[mesh.facets], axis=1), axis=2)
    assert np.median(edges) == pytest.approx(spacing, rel=0.15)
    assert np.median(cell_sizes(mesh.volumes, 3)) < 1.3 * spacing


def test_one_closed_surface_keeps_its_sharp_edges_and_has_its_sides_found():
    given = shapes.ellipsoid(spacing=1.5)
    mesh = tetrahedralise([saved("wall.stl", given.points, given.facets)], 2.0)
    assert not any("own triangles" in note for note in mesh.notes)
    assert area(mesh, "base") == pytest.approx(area(given, "base"), rel=0.02)
    assert mesh.volumes.sum() == pytest.approx(given.volumes.sum(), rel=0.02)


def test_surfaces_that_enclose_nothing_are_refused_by_name():
    _, files = ventricle_files(["endo.obj", "epi.obj", "base.obj"])
    with pytest.raises(InputError, match=r"endo.obj: \d+ edges have one triangle.* Give the missing"):
        tetrahedralise(files[:2], 2.0)
    with pytest.raises(InputError, match="separate bodies"):
        tetrahedralise([ball("a.stl", 5), ball("b.stl", 5, (20, 0, 0))], 2.0)
    with pytest.raises(InputError, match="only 0.025 mm long.* --unit"):
        tetrahedralise(files, 2.0, scale=1e-3)
    with pytest.raises(InputError, match="--spacing 0.001.* Raise it"):
        tetrahedralise(files, 0.001)


def whole_heart():
    """A block of tag 1 with two pits, which a lid of tag 2 closes. The pits hold 4³ and 2 × 6 × 4 mm³."""
    block = shapes.box([12, 8, 6], 1.0)
    x, y, z = block.centroids.T
    in_pits = (z > 1) & (z < 5) & ((abs(x - 3) < 2) & (abs(y - 4) < 2) | (abs(x - 9) < 1) & (abs(y - 4) < 3))
    used, cells = np.unique(block.cells[~in_pits], return_inverse=True)
    mesh = MeshData.untagged(block.points[used], cells.reshape(-1, 4), cell_tags=1 + (z[~in_pits] > 5))
    return replace(mesh, cell_data={"x": mesh.centroids[:, 0]}, regions={"muscle": (1,), "lid": (2,)})


@pytest.mark.parametrize("keep", [1, ["muscle"]])
def test_kept_cells_have_their_data_and_their_cavities_named(keep):
    write_mesh(whole_heart(), "heart.vtu")
    mesh = build_mesh(MeshSection(file="heart.vtu", keep=keep))
    assert mesh.volumes.sum() == pytest.approx(12 * 8 * 5 - 64 - 48)
    assert [cavity_volume(mesh, name) for name in ("lv", "rv")] == pytest.approx([64, 48])
    assert area(mesh, "beside_2") == pytest.approx(12 * 8 - 16 - 12)
    assert mesh.cell_data["x"] == pytest.approx(mesh.centroids[:, 0])


def test_tagged_facets_between_cells_are_kept_under_their_own_numbers():
    heart = whole_heart()
    faces = facets_of(heart.cells[heart.cell_tags == 2]).reshape(-1, 3)
    cut = faces[(heart.points[faces, 2] == 5).all(axis=1) & (find_rows(faces, heart.facets) < 0)]
    tags = [heart.cell_tags, np.full(len(cut), 9)]
    blocks = [("tetra", heart.cells), ("triangle", cut)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.Mesh(heart.points, blocks, cell_data=data, field_data={"lid": [9, 2]}).write("h.msh", "gmsh22")
    mesh = build_mesh(MeshSection(file="h.msh", keep=1))
    assert [area(mesh, 9), area(mesh, "lid")] == pytest.approx([12 * 8 - 16 - 12] * 2)


def test_a_closed_cavity_gets_fibres_about_its_longest_axis_and_a_valve_is_no_left_ventricle():
    sphere = trimesh.creation.icosphere(2)
    files = [saved(f"{name}.stl", sphere.vertices * size, sphere.faces) for name, size in WALLS.items()]
    command("mesh", "build", *files, "-o", "m.msh", "--spacing", 5)
    assert not read_mesh("m.msh").has("lv") and abs(long_axis(read_mesh("m.msh"))[1]) > 0.99
    command("init", "m.msh")
    assert firecardiac.load_case("case.toml").fibres.angles == [60, -60]


def test_a_tag_that_is_not_there_cannot_be_kept():
    write_mesh(whole_heart(), "heart.vtu")
    with pytest.raises(InputError, match="mesh.keep: .*7"):
        build_mesh(MeshSection(file="heart.vtu", keep=[1, 7]))


def described(*arguments):
    return json.loads(command("mesh", "info", *arguments, "--json").stdout)


def begins_to_beat(*arguments, ranks=1):
    """The case of `init`, for its first ms. Its wave is on the mechanics mesh, to be quick."""
    command("init", *arguments)
    quick = {"time.end": 3, "electrophysiology.divisions": 1, "mechanics.degree": 0, "output.plots": "false"}
    command("run", "case.toml", "-o", "out", *(f"--set={k}={v}" for k, v in quick.items()), ranks=ranks)
    results = firecardiac.Results("out")
    assert results.summary["activated_fraction"] > 0
    return {name: volumes[0] for name, volumes in results.series("volume").items()}


def test_the_ventricles_of_a_whole_heart(samples):
    file = samples / "meshes" / "kit_four_chamber" / "heartT4.node"
    about = described(file, "--keep", "30,31")
    assert about["volume"] == pytest.approx(290_100, abs=50)
    # The source's cavities are closed by its valves, and ours by fans.
    assert about["cavities"] == pytest.approx({"lv": 200_600, "rv": 188_500}, rel=0.01)


def test_a_pump_cut_from_a_whole_heart_gets_annuli_and_loses_its_loose_cell(samples):
    command("init", samples / "meshes" / "kit_four_chamber" / "heartT4.node", "--keep", "30,31", "--pump")
    case = firecardiac.load_case("case.toml")
    assert case.mesh.drop_loose_cells and case.circulation[0].lid_width == 10
    assert [region.near_valves for region in case.region] == [8]


def volume_by_rays(path):
    """Inside a surface with its holes capped, by the lengths of rays in it. That needs no orientation."""
    surface = trimesh.load_mesh(path)
    surface.merge_vertices()
    triangles = [surface.triangles]
    for edges in openings(surface.faces):
        ends = surface.vertices[edges]
        centre = np.broadcast_to(ends.mean(axis=(0, 1)), (len(ends), 1, 3))
        triangles.append(np.concatenate([ends, centre], axis=1))
    corners = np.concatenate(triangles)
    to_weights = np.linalg.inv(np.concatenate([corners[..., :2], np.ones((len(corners), 3, 1))], axis=2))
    low, high = surface.bounds
    volume = 0.0
    for x in np.arange(low[0] + 0.1, high[0], 2.0):
        for y in np.arange(low[1] + 0.1, high[1], 2.0):
            weights = [x, y, 1] @ to_weights
            heights = np.sort((weights * corners[..., 2]).sum(axis=1)[(weights >= 0).all(axis=1)])
            volume += 4 * (heights[1::2] - heights[::2]).sum()
    return volume


def test_a_patients_three_surfaces(samples):
    epi, left, right = sorted((samples / "meshes" / "bivme_cine").glob("*.obj"))
    assert (
        "own triangles"
        not in command("mesh", "build", epi, left, right, "-o", "m.msh", "--spacing", 4).stdout
    )
    cavities = described("m.msh")["cavities"]
    assert cavities == pytest.approx({"lv": volume_by_rays(left), "rv": volume_by_rays(right)}, rel=0.02)
    assert cavities["lv"] == pytest.approx(174_500, rel=0.02)
    assert begins_to_beat("m.msh", ranks=2) == pytest.approx(cavities)
