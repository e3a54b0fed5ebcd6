"""Fibres that other tools wrote are used, or else the user hears of them."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import other_warnings
from mesh_files import carp, rows, tetgen

import firecardiac
from firecardiac import InputError
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.meshing import shapes

BAR = shapes.box([4, 1, 1], 1)
# Each cell has its own directions, so that a wrong order would show.
ANGLES = np.linspace(0.2, 1.4, len(BAR.cells))
FIBRE = np.column_stack([0 * ANGLES, np.cos(ANGLES), np.sin(ANGLES)])
SHEET = np.cross(FIBRE, [1, 0, 0])


def vtu(name, mesh=BAR, order=slice(None), **arrays):
    cell_data = {key: [values[order]] for key, values in arrays.items()}
    meshio.write(name, meshio.Mesh(mesh.points, [("tetra", mesh.cells[order])], cell_data=cell_data))
    return name


def build(mesh_file, **fibres):
    case = {
        "mesh": {"file": mesh_file},
        "fibres": fibres,
        "time": {"end": 1},
        "electrophysiology": {"divisions": 4},
        "stimulus": [{"where": "x < 1"}],
    }
    return firecardiac.build(case)


def assert_directions(simulation, *expected):
    found = simulation.fibres.directions(np.arange(len(BAR.cells)), BAR.centroids)
    for ours, theirs in zip(found, expected):
        assert np.abs((ours * theirs).sum(axis=1)) == pytest.approx(1)


def test_svfsis_fibres_are_used_unasked():
    simulation = build(vtu("bar.vtu", FIB_DIR=FIBRE))
    assert_directions(simulation, FIBRE)
    assert not other_warnings(vars(simulation))


def test_svfsis_sheets_have_a_file_of_their_own():
    backwards = slice(None, None, -1)
    files = {
        "file": vtu("long.vtu", FIB_DIR=FIBRE),
        "sheet_file": vtu("sheet.vtu", order=backwards, FIB_DIR=SHEET),
    }
    assert_directions(build(vtu("bar.vtu"), **files), FIBRE, SHEET)


def test_vectors_of_an_unknown_name_get_a_note_whose_advice_works():
    file = vtu("bar.vtu", myocytes=FIBRE)
    assert any("'myocytes' are used only if fibres.field" in note for note in read_mesh(file).notes)
    assert "'myocytes'" in build(file).warnings[0]
    chosen = build(file, field="myocytes")
    assert_directions(chosen, FIBRE)
    assert not other_warnings(vars(chosen))


def test_a_second_lon_file():
    file = carp(BAR)
    facets = np.ones((len(BAR.facets), 6))
    Path("mesh.lon").write_text(f"2\n{rows(SHEET, FIBRE)}{rows(facets)}")
    Path("other.lon").write_text(f"2\n{rows(FIBRE, SHEET)}{rows(facets)}")
    assert_directions(build(file), SHEET, FIBRE)
    assert_directions(build(file, file="other.lon"), FIBRE, SHEET)

    Path("other.lon").write_text(f"2\n{rows(FIBRE[:5], SHEET[:5])}")
    with pytest.raises(InputError, match="other.lon.*a line for each of"):
        build(file, file="other.lon")


def test_chastes_fibre_files():
    file = tetgen(BAR)
    Path("mesh.1.axi").write_text(f"{len(FIBRE)}\n{rows(FIBRE)}")
    frames = np.hstack([FIBRE, SHEET, np.cross(FIBRE, SHEET)])
    Path("binary.ortho").write_bytes(b"%d\tBIN\n" % len(FIBRE) + frames.astype("<f8").tobytes())
    assert any("mesh.1.axi are used only if fibres.file" in note for note in read_mesh(file).notes)
    assert_directions(build(file, file="mesh.1.axi"), FIBRE)
    assert_directions(build(file, file="binary.ortho"), FIBRE, SHEET)


@pytest.mark.parametrize("is_heart", [True, False])
def test_parallel_fibres_get_a_warning_in_a_heart_only(is_heart):
    mesh = shapes.ellipsoid(4.0) if is_heart else shapes.box([30, 10, 10], 10)
    warnings = build(vtu("mesh.vtu", mesh, fibre=np.tile([0.0, 0, 1], (len(mesh.cells), 1)))).warnings
    assert any("fibres are all (0, 0, 1)" in warning for warning in warnings) == is_heart
