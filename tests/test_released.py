"""What was written against an earlier release, or stored by it, still works."""

import ast
import json
import re
import shutil
import tarfile
from enum import EnumMeta
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, STRIP, command, python
from interface import flags, parameters, resolved

import firecardiac
from firecardiac import Results
from firecardiac.compat.moved import MOVED
from firecardiac.output.tables import read_table

pytestmark = pytest.mark.filterwarnings("ignore:firecardiac.* is now:DeprecationWarning")

RELEASE = ROOT / "tests" / "release1"
INTERFACE = [
    line
    for folder in ("release1", "release2")
    for line in (ROOT / "tests" / folder / "interface.txt").read_text(encoding="utf-8").splitlines()
]
# A fixed ζ gave wrong results in stiff tissue.
CORRECTED_DEFAULTS = {"zeta=0.025": "zeta='auto'"}


def breaks(line):
    name, *old = line.split()
    try:
        if name.count(":") and not hasattr(
            resolved(name.partition(":")[0]), name.split(":")[1].split(".")[0]
        ):
            name = name.replace(":", ".")  # a module, imported from its package
        found = resolved(name)
    except (ImportError, AttributeError) as error:
        return f"{name}: {error}"
    # An enumeration's signature is Python's own, and changes with its version.
    if not old or isinstance(found, EnumMeta):
        return None
    new = parameters(found)
    by_place = [parameter for parameter in old if not parameter.startswith("*")]
    for index, parameter in enumerate(old):
        candidates = new[index : index + 1] if parameter in by_place else new
        wanted = CORRECTED_DEFAULTS.get(parameter, parameter)
        if not any(wanted in (candidate, candidate.partition("=")[0]) for candidate in candidates):
            return f"{name}: {parameter} is not in its place among {new}"
    known = {parameter.partition("=")[0] for parameter in old}
    added = [parameter for parameter in new if parameter not in known and not parameter.startswith("**")]
    required = [parameter for parameter in added if "=" not in parameter]
    return f"{name}: now needs {required}" if required else None


def test_every_name_imports_and_takes_its_old_arguments():
    found = [breaks(line) for line in INTERFACE if not line.startswith("$")]
    assert len(found) > 500 and not list(filter(None, found))


def test_every_flag_is_still_there():
    assert {line for line in INTERFACE if line.startswith("$")} <= set(flags())


def test_an_old_path_is_the_same_module():
    import firecardiac.storage.results

    from firecardiac import analysis

    assert analysis is firecardiac.output.analysis
    assert firecardiac.storage.results.Results is firecardiac.Results


def test_an_old_name_warns_once_at_the_users_line():
    Path("old.py").write_text(
        "import firecardiac.geometry.shapes\n"
        "from firecardiac.geometry.shapes import box\n"
        "from firecardiac.conduction.tree import Tree\n"
        "from firecardiac.conduction.tree import Tree\n"
        "from firecardiac.case.schema import Case\n"
        "from firecardiac.meshing import box\n"
    )
    warned = re.findall(r"old.py:(\d): DeprecationWarning: (\S+) is now (\S+)\.", python("old.py").stderr)
    assert [(line, old[12:], new[12:]) for line, old, new in warned] == [
        ("1", "geometry.shapes", "meshing.shapes"),
        ("3", "conduction.tree", "electrophysiology.purkinje.tree"),
        ("3", "conduction.tree.Tree", "electrophysiology.purkinje.tree.PurkinjeTree"),
        ("5", "case.schema.Case", "case.schema.case.Case"),
    ]


def test_the_package_its_demos_and_its_benchmarks_use_no_old_path():
    old_names = {
        (MOVED.get(module, module), name) for module, _, name in (key.partition(":") for key in MOVED)
    }
    for folder in ("firecardiac", "demos", "benchmarks", "meshes", "scripts"):
        # Those named release_ are also run against a release.
        for path in (path for path in (ROOT / folder).rglob("*.py") if not path.name.startswith("release_")):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("firecardiac."):
                    module = node.module.removeprefix("firecardiac.")
                    assert module not in MOVED, path
                    assert not old_names & {(module, alias.name) for alias in node.names}, path


def test_a_misspelt_name_is_still_an_error():
    with pytest.raises(ImportError):
        from firecardiac.mechanics.materials import Guccionne  # noqa: F401
    with pytest.raises(ImportError):
        import firecardiac.output.nothing  # noqa: F401


def test_a_star_import_gives_the_names_that_have_moved():
    names = {}
    exec("from firecardiac.mechanics.excitation import *", names)
    assert {"ShorteningLaw", "TensionLaw", "Tension", "Shortening"} <= set(names)


def test_a_snapshot_keeps_its_keys_and_a_law_takes_a_list():
    from firecardiac.mechanics.excitation import ShorteningLaw

    mechanics = firecardiac.build(STRIP).mechanics
    state = mechanics.snapshot()
    assert (state["clock"], state["circulation"]) == ((0, 0), [])
    mechanics.roll_back(state | {"clock": (5.0, 3)})
    assert (mechanics.time, mechanics.steps) == (5, 3)
    cells = len(mechanics.domain.data.cells)
    ShorteningLaw(K1=[-0.03] * cells).bind(mechanics).aim(np.ones((cells, 1)), 1e3, None)
    assert mechanics.level.target == pytest.approx(-0.2)


def test_a_sections_constants_are_still_attributes():
    mechanics = firecardiac.load_case(ROOT / "demos" / "ventricle.toml").mechanics
    assert (mechanics.material.as_, mechanics.material.C) == (37.24, None)
    assert (mechanics.active.K0, mechanics.active.alpha3, mechanics.viscosity.delta) == (5, None, 226)


@pytest.mark.parametrize(("name", "ranks"), [("heart", 1), ("heart", 2), ("strip", 2)])
@pytest.mark.slow
def test_a_stored_run_reports_and_goes_on_as_its_own_release_took_it(name, ranks):
    shutil.copytree(RELEASE / name, "old")
    command("report", "old")
    command("run", "old/resolved_case.toml", "-o", "old", "--resume", "--set", "time.end=16", ranks=ranks)
    corrected = ("fibre_stress", "fibre_stretch") if name == "strip" else ()
    assert any("fibre stress" in text for text in Results("old").summary["warnings"]) == bool(corrected)
    for table in ("history.csv", "probes.csv"):
        expected = read_table(Path("old/continued", table))
        found = read_table(Path("old", table))
        assert list(found) == list(expected)
        for column in expected:
            if not column.endswith("_iterations") and not column.startswith(corrected):
                scale = abs(expected[column]).max()
                assert found[column] == pytest.approx(expected[column], abs=2e-4 * scale + 1e-9), column
    command("report", "old")
    assert "16 ms" in Path("old/report.html").read_text(encoding="utf-8")


def test_a_stored_sweep_keeps_its_members():
    shutil.copytree(RELEASE / "sweep", "old")
    settings = ("--set", "time.end=1", "--set", "electrophysiology=", "--set", "stimulus=")
    done = command("sweep", "old/case.toml", "--vary", "mechanics.material.C=3", "-o", "old", *settings)
    assert "1 members, 0 to run" in done.stdout
    assert "C-3_afce1911" in Path("old/table.csv").read_text(encoding="utf-8")


@pytest.fixture
def second_release():
    with tarfile.open(ROOT / "tests" / "release2" / "stored.tar.xz") as archive:
        archive.extractall()


@pytest.mark.slow
def test_a_stored_whole_heart_reports_and_goes_on_as_its_own_release_took_it(second_release):
    command("report", "heart")
    command("run", "heart/resolved_case.toml", "-o", "heart", "--resume", "--set", "time.end=300")
    columns = {
        "history.csv": ("volume:lv", "volume:rv", "pressure:lv", "pressure:rv"),
        "ecg.csv": ("II", "V1"),
    }
    for table, names in columns.items():
        expected, found = read_table(Path("heart/continued", table)), read_table(Path("heart", table))
        assert list(found) == list(expected)
        for name in names:
            assert found[name] == pytest.approx(expected[name], abs=1e-3 * abs(expected[name]).max()), name


@pytest.mark.slow
def test_a_stored_calibration_on_a_converted_mesh_goes_on(second_release):
    case, folder = "calibration/measured.toml", "calibration/work"
    done = command("calibrate", case, "--folder", folder, "--beats", 3, "--tolerance", 0.2, "--json")
    assert "after 2 beat(s)" in done.stderr and "Beat 3:" in done.stderr and "Beat 1:" not in done.stderr
    assert json.loads(done.stdout)["met"]
