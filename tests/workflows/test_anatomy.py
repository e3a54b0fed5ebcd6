"""Anatomy that is found from shape, and hearts in a scanner's axes."""

from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import command, refusal, run, write_case
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import firecardiac
from firecardiac import Results
from firecardiac.anatomy.body_axes import into_body
from firecardiac.anatomy.boundaries import anatomy_warnings, with_anatomy
from firecardiac.anatomy.coordinates import Ventricles
from firecardiac.anatomy.landmarks import cavity_volume
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.mesh.meshdata import MeshData, quality
from firecardiac.meshing import shapes
from firecardiac.meshing.biventricular import biventricle
from firecardiac.meshing.tetrahedralisation import tetrahedralise
from firecardiac.meshing.torso import Chest

HEART = {
    "mesh": {"file": "heart.vtu"},
    "time": {"end": 170},
    "electrophysiology": {
        "model": "eikonal",
        "dt": 0.1,
        "cell_type": "tnnp",
        "eikonal": {"speeds": [0.7, 0.4]},
    },
    "purkinje": {"start": 10},
    "region": [{"segments": [5, 11], "electrophysiology": {"D0": 0.03}}],
    "ecg": {"torso": "unbounded"},
    "output": {"plots": False, "every": 0},
}


@pytest.fixture(scope="module")
def heart():
    return biventricle(8, (26, 68), (36, 76), 20)


@pytest.fixture(scope="module")
def in_lps():
    """One ventricle, a little uneven so that no two nodes tie, where a usual heart lies."""
    mesh = shapes.ellipsoid(16, [25.5, 70], [35, 78], 16)
    chest = Chest.around(mesh)
    uneven = mesh.points + np.random.default_rng(0).uniform(-0.3, 0.3, mesh.points.shape)
    return mesh.with_points((uneven - chest.origin) @ chest.axes.T)


def bare(mesh, points):
    return MeshData.untagged(points, mesh.cells)


def moved(mesh, matrix):
    points = mesh.points @ matrix
    if np.linalg.det(matrix) > 0:
        return mesh.with_points(points)
    return replace(mesh, points=points, cells=mesh.cells[:, [1, 0, 2, 3]], facets=mesh.facets[:, ::-1])


@given(seed=st.integers(0, 99), kind=st.sampled_from(["dent", "waves"]))
@settings(max_examples=8)
def test_both_cavities_are_found_under_an_uneven_rim_in_any_pose(heart, seed, kind):
    random = np.random.default_rng(seed)
    x, y, z = heart.points.T
    if kind == "dent":
        drop = 7 * np.exp(-((x - x.min()) ** 2 + y**2) / 200)
    else:
        drop = 4 + 4 * np.sin(x / 14 + random.uniform(0, 6)) * np.cos(y / 14)
    points = np.column_stack([x, y, z - drop * (z / 20 + 1).clip(0) / 2])
    found = with_anatomy(bare(heart, points @ Rotation.random(random_state=seed).as_matrix()))
    for name in ("lv", "rv"):
        assert cavity_volume(found, name) == pytest.approx(
            cavity_volume(heart.with_points(points), name), rel=0.02
        )
    assert found.notes == ("found from the shape: base, lv, rv, epi",)


def test_implausible_surfaces_are_doubted(heart):
    places = {name: np.flatnonzero(heart.on(name)) for name in ("lv", "rv", "epi")}
    assert not anatomy_warnings(heart, places)
    assert "may be swapped" in anatomy_warnings(heart, places | {"lv": places["rv"], "rv": places["lv"]})[0]
    merged = {"endo": places["lv"], "epi": np.append(places["epi"], places["rv"])}
    assert "a cavity that was not found" in anatomy_warnings(heart, merged)[0]


def test_a_hollow_mesh_with_no_rim_says_what_was_not_found():
    box = shapes.box([60, 60, 60], 10.0)
    shell = box.cells[np.abs(box.centroids[:, :2] - 30).max(axis=1) > 20]
    used, cells = np.unique(shell, return_inverse=True)
    assert (
        "found no base, endo or epi"
        in with_anatomy(MeshData.untagged(box.points[used], cells.reshape(-1, 4))).notes[0]
    )
    assert not with_anatomy(bare(box, box.points)).notes


def test_a_surfaces_own_labels_become_its_boundaries(heart):
    labels = sum(
        number * heart.on(name) for number, name in zip((40, 10, 20, 30), ("base", "lv", "rv", "epi"))
    )
    meshio.write(
        "wall.vtu", meshio.Mesh(heart.points, [("triangle", heart.facets)], cell_data={"label": [labels]})
    )
    mesh = tetrahedralise([Path("wall.vtu")], 10.0)
    assert "lv = label_10, rv = label_20, epi = label_30, base = label_40" in " ".join(mesh.notes)
    assert cavity_volume(mesh, "label_10") == pytest.approx(cavity_volume(heart, "lv"), rel=0.01)


def test_a_surface_that_is_no_heart_says_so():
    box = shapes.box([40, 40, 40], 10.0)
    meshio.write("box.stl", meshio.Mesh(box.points, [("triangle", box.facets)]))
    assert (
        "found no endo or epi" in command("mesh", "build", "box.stl", "-o", "m.vtu", "--spacing", 10).stdout
    )


def test_coarser_spacings_of_a_thin_wall_give_fewer_cells_and_no_slivers():
    thin = shapes.ellipsoid(3.0, [24, 45], [25.5, 46.5], 10)
    meshio.write("thin.ply", meshio.Mesh(thin.points, [("triangle", thin.facets.astype("i4"))]))
    meshes = [tetrahedralise([Path("thin.ply")], spacing) for spacing in (8.0, 12.0)]
    counts = [len(mesh.cells) for mesh in meshes]
    assert counts == sorted(counts, reverse=True) and min(quality(mesh).min() for mesh in meshes) > 0.03


def test_so_do_those_of_a_patients_surfaces(samples):
    surfaces = sorted((samples / "meshes/bivme_cine").glob("*.obj"))
    meshes = [tetrahedralise(surfaces, spacing) for spacing in (12.0, 13.3, 18.0)]
    counts = [len(mesh.cells) for mesh in meshes]
    assert counts == sorted(counts, reverse=True) and min(quality(mesh).min() for mesh in meshes) > 0.03


@pytest.mark.parametrize("spacing", [10, 10.5, 11, 11.5, 13])
def test_a_coarse_wall_has_fibres(spacing):
    shape = {"shape": "ellipsoid", "endo_radii": [24, 60], "epi_radii": [34, 70], "base_height": 15}
    simulation = firecardiac.build(
        HEART, {"mesh": shape | {"spacing": spacing}, "purkinje": None, "ecg": None}
    )
    depth = simulation.fibres.depth
    assert depth.min() == 0 and depth.max() == 1


def beat(mesh, **changes):
    """The activation times, and the twelve leads."""
    write_mesh(mesh, Path("heart.vtu"))
    simulation = firecardiac.build(HEART, {key.replace("__", "."): value for key, value in changes.items()})
    simulation.advance(170)
    tissue = simulation.electrophysiology
    assert not simulation.warnings
    return tissue.grid.gather(tissue.times.first), np.array(list(simulation.leads.samples.values()))


def assert_same_beat(found, expected):
    assert found[0] == pytest.approx(expected[0], abs=0.01)
    assert np.abs(found[1] - expected[1]).max() < 0.01 * np.abs(expected[1][1:]).max()


@given(
    order=st.permutations(["lr", "pa", "si"]), signs=st.tuples(*[st.integers(0, 1)] * 3), upper=st.booleans()
)
@settings(max_examples=6)
def test_a_ventricle_beats_alike_in_any_scanners_axes(in_lps, order, signs, upper):
    code = "".join(pair[sign] for pair, sign in zip(order, signs))
    found = beat(moved(in_lps, into_body(code)), ecg__axes=code.upper() if upper else code)
    assert_same_beat(found, beat(in_lps, ecg__axes="lps"))


@given(seed=st.integers(0, 99), unit=st.sampled_from([("mm", 1), ("cm", 10), ("m", 1000)]))
@settings(max_examples=4)
def test_a_ventricle_beats_alike_in_any_pose_and_unit_once_its_septum_is_placed(in_lps, seed, unit):
    turn = Rotation.random(random_state=seed).as_matrix()
    septum = np.array([-0.8, -0.6, 0.0])
    found = beat(moved(in_lps, turn / unit[1]), mesh__septum=septum @ turn, mesh__unit=unit[0])
    assert_same_beat(found, beat(in_lps, mesh__septum=septum))


def test_a_mirrored_heart_has_the_same_ecg_in_a_torso_on_two_ranks(in_lps):
    found = []
    for code, ranks in (("lps", 1), ("las", 2)):
        write_mesh(moved(in_lps, into_body(code)), Path("heart.vtu"))
        case = HEART | {"mesh": {"file": "heart.vtu", "axes": code}, "ecg": {"spacing": 25}}
        command("run", write_case(case), "-o", code, ranks=2) if ranks == 2 else run(case, code)
        found.append(Results(code).summary["ecg"])
    assert found[1]["axis"] == pytest.approx(found[0]["axis"], abs=0.1) and found[1]["qrs"] == found[0]["qrs"]


def test_a_boundary_called_septum_places_it():
    mesh = shapes.ellipsoid(3.0)
    patch = mesh.on("epi") & (mesh.points[mesh.facets, 1].mean(axis=1) > 6)
    marked = mesh.with_more_surfaces({"septum": np.flatnonzero(patch)})
    assert Ventricles(marked).septum == pytest.approx([0, 1, 0], abs=0.1)


def test_the_wrong_scanner_is_warned_of(in_lps):
    write_mesh(in_lps, Path("heart.vtu"))
    (warning,) = firecardiac.check(HEART, {"ecg.axes": "ras"})["warnings"]
    assert "the apex points right, backwards and down" in warning and "set lps" in warning
    assert "towards −x" in " ".join(firecardiac.check(HEART)["mesh"]["notes"])
    assert "names no axes" in refusal(HEART, mesh__axes="lrs")
