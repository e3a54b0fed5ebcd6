import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import STRIP, VENTRICLE, WAVE, command, other_warnings
from scipy.spatial.transform import Rotation

import firecardiac
from firecardiac import InputError
from firecardiac.anatomy.boundaries import find_anatomy
from firecardiac.anatomy.rule_based_fibres import rule_fibres
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import StoredFibres
from firecardiac.mesh.io.boundary_files import fibre_vectors
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.meshing import shapes

TURN = Rotation.from_rotvec([1.1, -0.4, 2.0]).as_matrix()


def stripped(mesh, scale=1.0):
    return MeshData.untagged(mesh.points @ TURN.T * scale, mesh.cells)


@pytest.fixture(scope="module")
def ventricle():
    return shapes.ellipsoid(4.0)


def test_surfaces_are_found_in_a_ventricle_and_not_in_a_block(ventricle):
    found = find_anatomy(stripped(ventricle))
    assert {name: places.tolist() for name, places in found.items()} == {
        n: np.flatnonzero(ventricle.on(n)).tolist() for n in ("base", "endo", "epi")
    }
    assert find_anatomy(shapes.box([3, 2, 1], 0.5)) is None


@pytest.mark.parametrize(
    ("file", "tags"),
    [
        ("patient_lv/mesh.msh", {"endo": 3, "epi": 4, "base": 5}),
        ("benchmark_lv/ellipsoid_0.005.xdmf", {"endo": 1, "epi": 2, "base": 3}),
        ("benchmark_biv/bi_ventricular.xdmf", {"base": 10, "rv": 20, "lv": 30, "epi": 40}),
    ],
)
def test_surfaces_are_found_in_the_samples(samples, file, tags):
    mesh = read_mesh(samples / "meshes" / file)
    found = find_anatomy(stripped(mesh))
    assert {name: set(mesh.facet_tags[places]) for name, places in found.items()} == {
        k: {v} for k, v in tags.items()
    }


def test_a_turned_untagged_mesh_in_metres_beats_the_same(ventricle):
    write_mesh(stripped(ventricle, 1e-3), "turned.vtu")
    turned = {"mesh": {"file": "turned.vtu", "unit": "m"}}
    turned |= {f"probe.{i}.point": TURN @ probe["point"] for i, probe in enumerate(VENTRICLE["probe"])}
    plain, other = (
        firecardiac.run(VENTRICLE, name, change, quiet=True) for name, change in (("a", {}), ("b", turned))
    )
    assert other.maps["activation_time"] == pytest.approx(plain.maps["activation_time"], rel=0.01)
    assert other.series("volume")["endo"] == pytest.approx(plain.series("volume")["endo"], rel=1e-5)
    assert Path("b/plots/boundaries.png").exists()


@pytest.mark.parametrize(("scale", "unit"), [(1e-3, "m"), (1e3, "um")])
def test_an_impossible_size_names_the_likely_unit(ventricle, scale, unit):
    write_mesh(replace(ventricle, points=4 * scale * ventricle.points), "heart.msh")
    with pytest.raises(InputError, match=f'mesh.unit: .*unit = "{unit}"'):
        firecardiac.check(VENTRICLE, {"mesh": {"file": "heart.msh"}})


def test_info_convert_fibres_and_init(ventricle):
    write_mesh(stripped(ventricle, 0.4), "heart.vtu")
    assert "probably cm" in command("mesh", "info", "heart.vtu", "--picture", "found.png").stdout
    about = json.loads(command("mesh", "info", "heart.vtu", "--unit", "cm", "--json").stdout)
    assert (about["cells"], about["volume"]) == (
        len(ventricle.cells),
        pytest.approx(64 * ventricle.volumes.sum()),
    )
    assert {"base", "endo", "epi"} <= set(about["boundaries"]) and 0 < about["quality"]["min"] < 1
    assert about["refine"]["to_carry"] == 4

    command("mesh", "convert", "heart.vtu", "fine.msh", "--refine", 1, "--boundary", "lid=base", status=2)
    command("mesh", "convert", "heart.vtu", "fine.msh", "--refine", 1)
    assert read_mesh("fine.msh").on("endo").sum() == 4 * ventricle.on("endo").sum()
    assert "--overwrite" in command("mesh", "convert", "heart.vtu", "fine.msh", status=2).stderr

    command("mesh", "fibres", "heart.vtu", "with fibres.xdmf", "--angles", 70, -50)
    mesh = read_mesh("with fibres.xdmf")
    assert mesh.cell_data["helix_angle"] == pytest.approx(
        70 - 120 * mesh.point_data["depth"][mesh.cells].mean(axis=1)
    )

    Path("cases").mkdir()
    command("init", "with fibres.xdmf", "--unit", "mm", "-o", "cases/mine.toml")
    results = firecardiac.run("cases/mine.toml", "out", {"time.end": 25, "output.plots": False}, quiet=True)
    assert results.summary["activated_fraction"] == 1 and results.summary["warnings"] == []
    assert results.field("fibre") == pytest.approx(mesh.cell_data["fibre"], abs=1e-6)


@pytest.mark.parametrize("at_vertices", [True, False])
def test_fibres_from_a_second_file_are_matched_repaired_and_made_orthonormal(at_vertices):
    box = shapes.box([2, 1, 1], 0.5)
    count = len(box.points if at_vertices else box.cells)
    fibre = np.random.default_rng(0).choice([-2.0, 3.0], (count, 1)) * [0.6, 0.8, 0]
    fibre[:2] = [[np.nan] * 3, [0] * 3]
    data = {
        "point_data" if at_vertices else "cell_data": {
            "F0": fibre,
            "other": np.tile([0.6, 0.8, 1], (count, 1)),
        }
    }
    write_mesh(MeshData.untagged(box.points[::-1], len(box.points) - 1 - box.cells, **data), "fibres.vtu")
    case = {
        "mesh": {"shape": "box", "size": [2, 1, 1], "spacing": 0.5},
        "time": {"end": 1},
        "electrophysiology": {},
    }
    simulation = firecardiac.build(case, {"fibres": {"file": "fibres.vtu", "sheet_field": "other"}})
    f, s = simulation.fibres.directions(np.arange(len(box.cells)), box.centroids)
    assert np.abs(f @ [0.6, 0.8, 0]) == pytest.approx(1) and np.abs(s[:, 2]) == pytest.approx(1)
    assert "2 fibre vectors" in simulation.warnings[0]
    with pytest.raises(InputError, match="no vector array 'f1'"):
        firecardiac.build(case, {"fibres": {"file": "fibres.vtu", "field": "f1"}})
    with pytest.raises(InputError, match="not those of the mesh"):
        firecardiac.build(case, {"fibres.file": "fibres.vtu", "mesh.spacing": 0.4})


def test_mixed_and_primal_fibres_are_close_but_not_the_same():
    domain = Domain(shapes.ellipsoid(1.5))
    cells = np.arange(len(domain.data.cells))
    primal, mixed = (
        rule_fibres(domain, mixed=m).directions(cells, domain.data.centroids)[0] for m in (False, True)
    )
    assert 0.99 < np.median((primal * mixed).sum(axis=1)) < 1 - 1e-6


def test_generated_biventricular_fibres_resemble_the_samples_own(samples):
    folder = samples / "meshes/benchmark_biv"
    mesh = read_mesh(folder / "bi_ventricular.xdmf", "m").with_names(
        {"base": 10, "rv": 20, "lv": 30, "epi": 40}
    )
    own, cells = (
        StoredFibres(mesh, *fibre_vectors(mesh, folder / "fibers_biv.vtk", 1000)),
        np.arange(len(mesh.cells)),
    )
    theirs, ours = (
        fibres.directions(cells, mesh.centroids)[0] for fibres in (own, rule_fibres(Domain(mesh)))
    )
    assert np.isfinite(ours).all() and np.median(np.abs((theirs * ours).sum(axis=1))) > 0.9


def test_a_scar_blocks_the_wave_and_stays_passive_and_unstressed():
    scar = {
        "box": [[4, 0], [5, 1]],
        "electrophysiology": {"D0": 0},
        "mechanics": {"material": {"a": 50}, "active": {"K1": 0}},
    }
    simulation = firecardiac.build(STRIP, {"region": [scar]})
    assert np.abs(simulation.mechanics.cells.stress).max() < 1e-12
    simulation.advance(12)
    tissue, x = (
        simulation.electrophysiology,
        simulation.domain.data.centroids[simulation.domain.owned_cells, 0],
    )
    assert np.array_equal(tissue.times.count > 0, tissue.grid.points[:, 0] <= 4)
    assert np.array_equal(simulation.mechanics.cells.level == 0, (x > 4) & (x < 5))
    quiet = firecardiac.build(STRIP, {"region": [scar], "stimulus": None, "mechanics.active.K1": 0})
    quiet.advance(2)
    assert np.abs(quiet.mechanics.displacement.dat.data_ro).max() < 1e-12


@pytest.mark.parametrize("gates", ["nodes", "cells"])
def test_tags_choose_cells_and_later_regions_win(gates):
    strip = shapes.box([8, 1], 0.5)
    write_mesh(
        replace(strip, cell_tags=1 + (strip.centroids[:, 0] > 4), regions={"Right": (2,)}), "strip.msh"
    )
    regions = [
        {"tag": [1, 2], "electrophysiology": {"cell_type": "mid", "D0": 0.01}},
        {"tag": "right", "electrophysiology": {"cell_type": "epi"}},
    ]
    changes = {
        "mesh": {"file": "strip.msh"},
        "region": regions,
        "stimulus.0.box": [[0, 0], [8, 1]],
        "time.end": 500,
    }
    probes = firecardiac.run(
        WAVE,
        "out",
        changes | {"electrophysiology": {"gates": gates, "D1": 0}, "probe.0.point": [1, 0.5]},
        quiet=True,
    ).summary["probes"]
    assert probes["near"]["apd90"] > 400 and probes["far"]["apd90"] < 300


@pytest.mark.parametrize(
    ("region", "words"),
    [
        ({"tag": 9}, "region.0: the mesh has no cell tag '9'"),
        ({"where": "x > 99"}, "region.0: holds no cell"),
        ({"tag": 0, "mechanics": {"material": {"aa": 1}}}, "region.0: unknown key 'aa'"),
        (
            {"tag": 0, "mechanics": {"material": {"a": -1}}},
            "region.0: mechanics: material.a: should be greater than 0",
        ),
    ],
)
def test_a_bad_region(region, words):
    with pytest.raises(InputError, match=words):
        firecardiac.check(STRIP, {"region": [region]})


@pytest.mark.parametrize(
    "change", [{"mesh.spacing": 1e-3}, {"mesh.spacing": 1e-200}, {"electrophysiology.refine": 9}]
)
def test_what_cannot_fit_is_refused_with_the_estimate(change):
    with pytest.raises(InputError, match="would need about .* GiB"):
        firecardiac.check(VENTRICLE, change)


def test_tag_array_chooses_among_arrays_of_whole_numbers():
    box = shapes.box([2, 1], 1.0)
    write_mesh(replace(box, cell_data={"layer": np.array([5, 5, 6, 6])}), "m.vtu")
    assert (
        read_mesh("m.vtu", tag_array="layer").cell_tags.tolist()
        == [5, 5, 6, 6]
        != read_mesh("m.vtu").cell_tags.tolist()
    )


def test_the_shape_the_long_axis_and_the_cavities_can_be_chosen():
    change = {
        "mesh.endo_radii": [8, 17],
        "mesh.epi_radii": [11, 21],
        "mesh.base_height": 6,
        "probe": None,
        "time.end": 1,
    }
    change |= {
        "fibres.long_axis": [0, 0, -1],
        "output.cavities": {"whole": "epi"},
        "fibres.sheet_angles": [30, 30],
    }
    results = firecardiac.run(VENTRICLE, "out", change, quiet=True)
    assert results.mesh.points[:, 2].min() == -21 and results.mesh.points[:, 2].max() == pytest.approx(6)
    assert list(results.summary["cavity_volume"]) == ["whole"]
    side = np.abs(results.mesh.centroids[:, 2]) < 5
    around = np.cross([0, 0, 1], results.mesh.centroids[side])
    assert ((results.field("fibre")[side] * around).sum(axis=1) < 0).all()


def test_sheets_within_the_wall_get_a_warning_whose_advice_makes_the_cavity_shrink(ventricle):
    fibre, sheet = rule_fibres(Domain(ventricle)).directions(
        np.arange(len(ventricle.cells)), ventricle.centroids
    )
    write_mesh(replace(ventricle, cell_data={"f0": fibre, "s0": np.cross(fibre, sheet)}), "heart.vtu")
    change = {"mesh": {"file": "heart.vtu"}, "time.end": 30, "mechanics.boundary.2.value": 0}
    as_read, exchanged = (
        firecardiac.run(VENTRICLE, str(swap), change | {"fibres.sheet_is_normal": swap}, quiet=True)
        for swap in (False, True)
    )
    assert "sheet_is_normal" in as_read.summary["warnings"][0] and not other_warnings(exchanged.summary)
    assert exchanged.series("volume")["endo"][-1] < 0.9 * as_read.series("volume")["endo"][-1]
