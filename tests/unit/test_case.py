import math
import tomllib

import numpy as np
import pytest
from helpers import STRIP, VENTRICLE, command, python, write_case
from hypothesis import given
from hypothesis import strategies as st

from firecardiac import InputError, load_case
from firecardiac.case.schema.curves import curve
from firecardiac.case.schema.formula import Formula
from firecardiac.case.writing import to_toml


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("mesh.spacng=1", ["mesh.spacng", "Did you mean 'spacing'"]),
        ("electrophysiology.d0=1", ["Did you mean 'D0'"]),
        ("mechanics.boundary.0.tipe=1", ["mechanics.boundary.0.tipe", "'type'"]),
        ("mechanics.material.bff=1", ["mechanics.material", "'bf'"]),
        ("mechanics.material.C=1", ["mechanics.material", "unknown key 'C'"]),
        ("time.end=-1", ["time.end", "greater than 0"]),
        ("time.end=nan", ["time.end", "finite"]),
        ("time.end=true", ["time.end", "number"]),
        ("time=", ["time", "required"]),
        ("mechanics.degree=2", ["mechanics.degree", "0 or 1"]),
        ("mechanics.boundary.0.value=1", ["fixed boundary takes no value"]),
        ("mechanics.boundary.0.type=pressure", ["needs a value"]),
        ("mesh.file=a.msh", ["exactly one of file, shape"]),
        ("probe.1.name=near", ["two probes"]),
        ("stimulus.0.period=0.5", ["period"]),
        ("stimulus.0.box=[[1,1],[0,0]]", ["lowest corner"]),
        ("fibres.direction=[0,0]", ["zero vector"]),
        ("mechanics.body_force=[0,'sine(t)']", ["mechanics.body_force.1", "'sin'"]),
    ],
)
def test_a_bad_value_names_the_file_the_key_and_the_fix(setting, words):
    with pytest.raises(InputError) as caught:
        load_case(write_case(STRIP), [setting])
    assert all(word in str(caught.value) for word in ["case.toml", *words]), caught.value


def test_overrides_take_toml_values_and_bare_words():
    case = load_case(
        STRIP, ["mesh.size=[2, 3]", "mechanics.activation=stress", "probe[0].name=a b", "stimulus="]
    )
    assert (case.mesh.size, case.mechanics.activation, case.probe[0].name, case.stimulus) == (
        [2, 3],
        "stress",
        "a b",
        [],
    )


def test_paths_are_relative_to_the_case(tmp_path):
    (tmp_path / "sub").mkdir()
    case = load_case(write_case(STRIP | {"mesh": {"file": "lv.msh"}}, "sub/case.toml"))
    assert case.mesh.file == str(tmp_path / "sub" / "lv.msh")


@given(st.text(st.characters(exclude_categories=["Cs"]), min_size=1, max_size=20))
def test_a_resolved_case_reads_back_unchanged(name):
    case = load_case(VENTRICLE, {"probe.0.name": name, "mesh.boundaries": {name: 1}})
    assert load_case(tomllib.loads(to_toml(case.to_dict()))).to_dict() == case.to_dict()


def test_formulas_follow_arithmetic():
    assert Formula("-2^2 + 3 * sin(pi * t / 6) + (1 < t <= 3)")(3.0) == pytest.approx(0.0)
    points = np.array([[1.0, 2.0], [3.0, 1.0]])
    assert Formula("where(x > 2 and y < 2, max(x, 5), z)")(0.0, points).tolist() == [0, 5]


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "t.real",
        "[1][0]",
        "lambda: 1",
        "'a'",
        "1,5",
        "sin(1, 2)",
        "-" * 500 + "1",
        "(" * 900,
    ],
)
def test_a_formula_is_only_arithmetic(text):
    with pytest.raises(InputError):
        Formula(text)


def test_curves():
    assert curve([[0, 0], [10, 2]])(2.5) == 0.5
    assert curve([[0, 0], [10, 2]])(99) == 2
    assert curve({"peak": 2, "period": 600})(150) == pytest.approx(2 * math.sin(math.pi / 4) ** 2)
    with pytest.raises(InputError, match="must rise"):
        curve([[1, 0], [1, 2]])


def test_help_and_case_errors_do_not_wait_for_firedrake():
    for arguments, status in ((["--help"], 0), (["run", write_case(STRIP), "--set", "time.ends=1"], 2)):
        done = python("-X", "importtime", "-m", "firecardiac", *arguments, status=status)
        assert "firecardiac.cli" in done.stderr and "petsc4py" not in done.stderr


def test_a_missing_case_exits_2():
    assert "nowhere.toml" in command("run", "nowhere.toml", status=2).stderr
