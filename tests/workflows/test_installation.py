"""Other compilers, missing libraries and other versions."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from cell_files import toy
from helpers import ROOT, WAVE, command, python, write_case

from firecardiac import InputError
from firecardiac.core import compiler
from firecardiac.core.installation import SUPPORTED, check_version
from firecardiac.models.ionic.cache import fingerprint
from firecardiac.models.ionic.cellml.accuracy import _rescues
from firecardiac.models.ionic.cellml.model import CellMLModel

CLANG = shutil.which("clang-19") or shutil.which("clang")
needs_clang = pytest.mark.skipif(not CLANG, reason="clang is not installed")


@pytest.fixture
def use_compiler(monkeypatch):
    """Behind the name `cc`, as a `module load` would."""

    def use(path):
        Path("cc").unlink(missing_ok=True)
        Path("cc").symlink_to(path)
        for remembered in (compiler._library, compiler._version):
            remembered.cache_clear()

    monkeypatch.setenv("CC", str(Path("cc").absolute()))
    monkeypatch.setenv("FIRECARDIAC_CACHE_DIR", str(Path("cache").absolute()))
    yield use
    compiler._library.cache_clear()


def stimulated(model):
    v = np.full(19, model.initial_potential)
    gates = np.repeat(model.initial_gates[:, None], len(v), axis=1)
    for _ in range(50):
        v += 0.02 * np.linspace(0.6, 1.0, len(v))
        model.react_many(1, v, gates, 0.02)
    model.react_many(7500, v, gates, 0.02)
    return v


def under_both_compilers(path, use_compiler):
    found = []
    for name in (shutil.which("gcc"), CLANG):
        use_compiler(name)
        model = CellMLModel(path)
        assert model.is_single
        found.append((fingerprint(), stimulated(model)))
        assert _rescues(model.source) > 0
    (first_key, first), (second_key, second) = found
    assert first_key != second_key and first.min() > 0.2
    assert second == pytest.approx(first, abs=1e-4)


@needs_clang
def test_clang_steps_a_model_as_gcc_does_even_where_single_precision_overflows(use_compiler):
    near = "near = 1 / ((h - 0.7) * (h - 0.7) + 1e-12)\nbig = near * near * near * near * near * near"
    under_both_compilers(toy(equations=near, current="+ 1e-9 * big / (1 + big)"), use_compiler)


@needs_clang
def test_clang_steps_torord_as_gcc_does(use_compiler, samples):
    under_both_compilers(samples / "cell_models/torord/ToRORd_dynCl_mid.cellml", use_compiler)


def test_the_supported_series_are_those_that_are_pinned():
    pins = dict(
        line.split("==")
        for line in (ROOT / "scripts/constraints.txt").read_text().split("\n")
        if "==" in line
    )
    assert all(pins[package].startswith(f"{series}.") for package, (_, series) in SUPPORTED.items())


def test_every_dependency_has_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert all(">=" in line for line in project["dependencies"] + project["optional-dependencies"]["cellml"])


@pytest.mark.parametrize(("package", "version"), [("firedrake", "2025.4.2"), ("petsc4py", "3.27.0")])
def test_another_series_is_named_and_can_be_allowed(package, version, monkeypatch):
    with pytest.raises(InputError, match=f"{SUPPORTED[package][0]} {version} is installed"):
        check_version(package, version)
    monkeypatch.setenv("FIRECARDIAC_ALLOW_UNTESTED", "1")
    check_version(package, version)


def with_a_change(change, *arguments, **how):
    return python("-c", f"{change}\nfrom firecardiac.cli import main\nmain()", *arguments, **how)


def test_a_run_refuses_another_firedrake():
    Path("firedrake-2025.4.2.dist-info").mkdir()
    Path("firedrake-2025.4.2.dist-info/METADATA").write_text("Name: firedrake\nVersion: 2025.4.2\n")
    assert (
        "Firedrake 2025.4.2 is installed"
        in command("run", write_case(WAVE), status=2, new_process=True).stderr
    )


def test_two_ranks_refuse_an_h5py_without_mpi():
    serial = "import firedrake, h5py, types; h5py.get_config = lambda: types.SimpleNamespace(mpi=False)"
    done = with_a_change(serial, "run", write_case(WAVE), "-o", "out", ranks=2, status=2)
    assert done.stderr.count("was built without MPI") == 1 and not Path("out").exists()


@pytest.mark.parametrize(
    ("failure", "words"),
    [("ImportError", "Gmsh, which is not installed"), ("OSError('libGLU.so.1: cannot open')", "libGLU.so.1")],
)
def test_without_gmsh_a_box_runs_and_a_ventricle_says_what_is_missing(failure, words):
    Path("gmsh.py").write_text(f"raise {failure}")
    case = write_case(WAVE)
    assert "ready to run" in command("check", case, new_process=True).stdout
    ventricle = ["--set", "mesh.shape=ellipsoid", "--set", "mesh.size="]
    assert words in command("check", case, *ventricle, status=2, new_process=True).stderr
