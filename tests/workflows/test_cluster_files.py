"""The converted mesh, the choice of output, and the estimates for a job."""

import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, STRIP, VENTRICLE, WAVE, assert_same_run, command, write_case
from hypothesis import given
from hypothesis import strategies as st

import firecardiac
from firecardiac import InputError, Results
from firecardiac.case.build.estimates import estimate
from firecardiac.core.files import read_arrays, write_arrays
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes
from firecardiac.output.recording.frames import rounded

STORED = ROOT / "tests" / "divided1"


def size_of(pattern, folder):
    return sum(path.stat().st_size for path in Path(folder).rglob(pattern))


def test_a_converted_case_keeps_its_mesh_its_names_and_the_fibres_of_its_files():
    mesh = shapes.box([8, 1], 0.5)
    write_mesh(replace(mesh, cell_data={"scar / core": mesh.centroids[:, 0]}), "strip.vtu")
    write_mesh(replace(mesh, point_data={"helix": mesh.points + [1, 0]}), "fibres.vtu")
    origin = {"file": "strip.vtu", "boundaries": {"held": "x0"}, "axes": "ras"}
    case = STRIP | {"mesh": origin, "fibres": {"file": "fibres.vtu", "field": "helix"}}
    printed = command("mesh", "convert", write_case(case), "strip.h5").stdout
    assert tomllib.loads(printed[printed.index("[mesh]") :])["mesh"] == {"file": "strip.h5", "axes": "ras"}
    with pytest.raises(InputError, match="mesh.boundaries.held, fibres.file, fibres.field: applied already"):
        firecardiac.check(case, {"mesh.file": "strip.h5"})
    converted = read_mesh("strip.h5")
    assert np.array_equal(converted.on("held"), converted.on("x0"))
    assert converted.cell_data["scar / core"] == pytest.approx(converted.centroids[:, 0])
    from_file = firecardiac.run(STRIP | {"mesh": {"file": "strip.h5"}}, "a", quiet=True)
    assert_same_run(from_file, firecardiac.run(case, "b", quiet=True))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"file": "mesh.h5", "unit": "cm"}, "mesh.h5: is in mm and has its tags already"),
        ({"file": "cut.h5"}, "cut.h5: cannot be read"),
        ({"file": "other.h5"}, "other.h5: is not a mesh that `mesh convert` wrote"),
        ({"file": "later.h5"}, "later.h5: has format 2"),
    ],
)
def test_a_wrong_h5_file_is_refused_by_name(keys, words):
    import h5py

    for name in ("mesh.h5", "later.h5"):
        write_mesh(shapes.box([8, 1], 1), name)
    Path("cut.h5").write_bytes(Path("mesh.h5").read_bytes()[:3000])
    write_arrays(Path("other.h5"), {"v": np.zeros(3)}, {})
    with h5py.File("later.h5", "r+") as file:
        file.attrs["format"] = 2
    with pytest.raises(InputError, match=words):
        firecardiac.check(WAVE | {"mesh": keys})


def test_converting_spares_an_xdmf_meshs_data_and_keeps_unused_fibres_and_inner_facets():
    import h5py

    mesh = replace(shapes.box([8, 1], 1), interfaces={7: np.array([[2, 3]])}, interface_names={"cut": 7})
    write_mesh(replace(mesh, cell_data={"f0": mesh.centroids}), "own.h5")
    h5py.File("theirs.h5", "w").close()
    assert (
        "may hold another mesh's data"
        in command("mesh", "convert", "own.h5", "theirs.h5", "--overwrite", status=2).stderr
    )
    case = WAVE | {"mesh": {"file": "own.h5", "refine": 1}, "fibres": {"direction": [0, 1]}}
    printed = command("mesh", "convert", write_case(case), "again.h5").stdout
    assert "refine = 1" in printed and "direction = [0.0, 1.0]" in printed
    again = read_mesh("again.h5")
    assert "fibre" in again.cell_data
    assert (again.interfaces[7].tolist(), again.interface_names) == ([[2, 3]], {"cut": 7})


def test_only_the_chosen_fields_are_written_and_they_can_be_drawn():
    every = firecardiac.run(STRIP, "every", quiet=True)
    for fields in (["v", "fibre_stress"], ["displacement"], []):
        changes = {"output.fields": fields, "output.plots": True}
        some = firecardiac.run(STRIP, "some", changes, quiet=True, overwrite=True)
        assert sorted(
            name.split("/")[-1] for name in read_arrays(Path("some/fields/frame_000001.h5"))[0]
        ) == sorted(fields)
        for name in (*fields, "fibre", "activation_time"):
            np.testing.assert_array_equal(some.field(name), every.field(name))
    command("report", "some")
    with pytest.raises(InputError, match="output.fields: .* 'fiber_stress'. Did you mean 'fibre_stress'"):
        firecardiac.check(STRIP, {"output.fields": ["fiber_stress"]})


def test_compression_loses_nothing_and_fewer_digits_lose_only_those():
    wave = {"electrophysiology.refine": 3, "output.every": 4}
    plain, packed, short = (
        firecardiac.run(WAVE, name, wave | keys, quiet=True)
        for name, keys in {"a": {}, "b": {"output.compress": True}, "c": {"output.digits": 2}}.items()
    )
    assert np.array_equal(packed.field("v"), plain.field("v"))
    assert np.array_equal(packed.fine_cells, plain.fine_cells)
    assert short.field("v") == pytest.approx(plain.field("v"), rel=0.005, abs=1e-37)
    sizes = [size_of("frame_*", name) for name in "abc"]
    assert sizes[1] < 0.8 * sizes[0] and sizes[2] < 0.6 * sizes[1]


@given(st.floats(2.0**-100, 2.0**100, width=32), st.sampled_from([-1, 1]), st.integers(1, 6))
def test_rounding_keeps_its_digits(size, sign, digits):
    values = np.array([sign * size, np.nan, np.inf, 0], dtype=np.float32)
    np.testing.assert_allclose(rounded(values, digits).astype(float), values, rtol=0.5 * 10.0**-digits)


@pytest.mark.parametrize(
    "changes", [{}, {"mechanics": None, "mesh.refine": 1}, {"output.fields": ["J", "v"]}]
)
def test_the_estimates_have_a_runs_counts_and_disk(changes):
    case = firecardiac.load_case(VENTRICLE, {"time.end": 2, "output.every": 0.5} | changes)
    case = firecardiac.load_case(case, {"mechanics.dt": 0.5} if case.mechanics else {})
    summary = firecardiac.run(case, "out", quiet=True).summary
    job = estimate(case, 1)
    assert (job.cells, job.nodes) == (summary["mesh"]["cells"], summary["electrophysiology"]["nodes"])
    assert job.disk == pytest.approx(size_of("*.h5", "out") + size_of("checkpoint.h5", "out"), rel=0.1)


def test_check_estimates_a_job_that_is_too_large_to_set_up_here():
    case = write_case(VENTRICLE)
    text = command("check", case, "--ranks", 1000, "--set", "mesh.refine=5").stdout
    assert f"1,000 rank(s), each with {len(shapes.ellipsoid(4.0).cells) * 8**5 / 1000:,.0f} cells" in text
    assert all(words in text for words in ("Memory: ", "Disk: ", "Time: ", "too large to set up here"))
    small = command("check", case, "--ranks", 64).stdout
    assert "fewer would be about as fast" in small and "is ready to run" in small


@pytest.mark.parametrize("ranks", [1, 2])
def test_stored_samples_of_a_converted_mesh_and_of_a_compressed_run_by_three_ranks(ranks):
    shutil.copytree(STORED, "old")
    assert read_mesh("old/strip.h5").has("x0") and Results("old/run").summary["ranks"] == 3
    command("run", "old/case.toml", "-o", "old/run", "--resume", ranks=ranks)
    assert_same_run(Results("old/run"), firecardiac.run("old/case.toml", "new", quiet=True))


def test_vtk_opens_the_stored_samples():
    reader_type = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfReader
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def read(path, time=None):
        reader = reader_type()
        reader.SetFileName(str(path))
        reader.Update() if time is None else reader.UpdateTimeStep(time)
        return reader.GetOutputDataObject(0)

    run = Results(STORED / "run")
    mesh = read(STORED / "strip.h5.xdmf")
    assert mesh.GetNumberOfCells() == len(read_mesh(STORED / "strip.h5").cells)
    assert mesh.GetCellData().GetArray("tag") and mesh.GetCellData().GetArray("fibre")
    wave, wall = (
        read(run.path / f"{name}.xdmf", run.times[-1]) for name in ("electrophysiology", "mechanics")
    )
    assert np.array_equal(vtk_to_numpy(wave.GetPointData().GetArray("v")), run.field("v"))
    assert np.array_equal(vtk_to_numpy(wall.GetCellData().GetArray("J")), run.field("J"))
    times = vtk_to_numpy(read(run.path / "maps.xdmf").GetPointData().GetArray("activation_time"))
    np.testing.assert_array_equal(times, run.maps["activation_time"])


def test_the_fibres_of_a_converted_sheet_are_vectors_to_paraview():
    mesh = shapes.box([2, 1], 1.0)
    mesh.cell_data["fibre"] = np.tile([0.6, 0.8], (4, 1))
    write_mesh(mesh, Path("sheet.vtu"))
    command("mesh", "convert", "sheet.vtu", "sheet.h5", "--unit", "mm")
    assert 'Name="fibre" AttributeType="Vector" Center="Cell"' in Path("sheet.h5.xdmf").read_text()
    reader = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfReader()
    reader.SetFileName("sheet.h5.xdmf")
    reader.Update()
    fibres = reader.GetOutputDataObject(0).GetCellData().GetArray("fibre")
    assert [fibres.GetTuple(cell) for cell in range(fibres.GetNumberOfTuples())] == [(0.6, 0.8, 0)] * 4
