"""What was written against an earlier release, or stored by it, still works."""

import ast
import re
from enum import EnumMeta
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, STRIP, python
from interface import flags, parameters, resolved

import firecardiac
from firecardiac.compat.moved import MOVED

pytestmark = pytest.mark.filterwarnings("ignore:firecardiac.* is now:DeprecationWarning")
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
