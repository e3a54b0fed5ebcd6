"""Activation maps, as mapping systems and spreadsheets give them."""

from pathlib import Path

import numpy as np
import pytest
from helpers import command, refusal, run, write_case
from hypothesis import given
from hypothesis import strategies as st

import firecardiac
from firecardiac import Results
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes

pytestmark = pytest.mark.slow

SHEET = {
    "mesh": {"shape": "box", "size": [8, 2], "spacing": 1},
    "time": {"end": 90},
    "electrophysiology": {
        "model": "eikonal",
        "dt": 0.1,
        "eikonal": {"speeds": [1, 1], "times": {"file": "map.csv"}},
    },
    "output": {"plots": False, "every": 0},
}
MESH = shapes.box([8, 2], 1.0)
X, Y = MESH.points.T
TIMES = "electrophysiology.eikonal.times"


def save(columns, delimiter=","):
    rows = np.column_stack(list(columns.values()))
    np.savetxt("map.csv", rows, header=delimiter.join(columns), comments="", delimiter=delimiter)


def mapped(**keys):
    """The time at each vertex, and all that the run says."""
    simulation = firecardiac.build(SHEET, {f"{TIMES}.{key}": value for key, value in keys.items()})
    simulation.advance(90)
    tissue = simulation.electrophysiology
    return tissue.grid.gather(tissue.times.first), " ".join(simulation.warnings + simulation.notes)


def test_negative_times_count_from_the_start():
    save({"x": X, "y": Y, "t": 4 * X - 30})
    times, said = mapped(start=60)
    assert times == pytest.approx(4 * X + 30) and "times" not in said


def test_a_map_that_would_begin_before_the_run_is_delayed_aloud():
    save({"x": X, "y": Y, "t": 4 * X - 25})
    times, said = mapped()
    assert times == pytest.approx(4 * X) and "25 ms before the run begins" in said


@pytest.mark.parametrize("mark", [-1, -10_000])
def test_marks_for_no_time_are_counted(mark):
    save({"x": X, "y": Y, "t": np.where(X > 4, mark, 3 * X)})
    times, said = mapped()
    assert times == pytest.approx(np.minimum(3 * X, 8 + X)) and f"12 of its 27 times are {mark}" in said


def test_missing_says_which_values_are_marks():
    save({"x": X, "y": Y, "t": 3 * X - 1})
    assert mapped(missing=[], start=1)[0] == pytest.approx(3 * X)
    assert mapped(missing=[23], start=1)[0] == pytest.approx(np.minimum(3 * X, 14 + X))


def test_points_that_are_left_out_are_counted():
    save({"x": [*X, 0.1, 50], "y": [*Y, 0, 0], "t": [*3 * X, 9, 9]})
    times, said = mapped()
    assert times == pytest.approx(3 * X)
    assert (
        "left out 1 of its 29 points, which miss" in said
        and "left out 1 points, since others are nearer" in said
    )


@given(
    order=st.permutations(range(5)),
    length=st.sampled_from([("mm", 1), ("cm", 10), ("m", 1000), ("µm", 1e-3)]),
    time=st.sampled_from([("ms", 1), ("s", 1000)]),
    name=st.sampled_from(["t", "time", "LAT", "activation_time", "Activation Time"]),
    style=st.sampled_from(["{} ({})", "{}_{}", "{} [{}]"]),
    case=st.sampled_from([str, str.lower, str.title]),
    delimiter=st.sampled_from([",", ";", "\t"]),
    seed=st.integers(0, 9),
)
def test_a_map_is_the_same_in_any_order_unit_and_letter_case(
    order, length, time, name, style, case, delimiter, seed
):
    rows = np.random.default_rng(seed).permutation(len(X))
    columns = [
        (style.format(case(axis), length[0]), values / length[1]) for axis, values in zip("xy", (X, Y))
    ]
    columns += [
        (style.format(case(name), time[0]), (3 * X + 2 * Y) / time[1]),
        ("id", X * 0 + 7),
        ("Bipolar (mV)", Y),
    ]
    save({columns[index][0]: columns[index][1][rows] for index in order}, delimiter)
    assert mapped()[0] == pytest.approx(3 * X + 2 * Y)


@pytest.mark.parametrize(
    "text",
    [
        "Map of 3 May\n\nPoint;X;Y;LAT\n;mm;mm;ms\nP1;0;0;1,5\nP2;8;0;2\nP3;4;0;\n\nExported by a system\n",
        '"Points:0","Points:1","Points:2","activation_time"\n0,0,0,1.5\n8,0,0,2\n',
        "2\n0 0 1.5\n8 0 2\n",
        "sep=;\nt;x;y;\n1,5;0;0;\n2;8;0;\n",
    ],
)
def test_tables_as_programs_save_them(text):
    Path("map.csv").write_text(text, encoding="cp1252")
    assert mapped()[0][Y == 0] == pytest.approx(np.minimum(1.5 + X, 10 - X)[Y == 0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,y,a,b\n0,0,1,2\n", "Set field to one of"),
        ("x,y,t\n0,0,1\n1,0,soon\n2,0,3\n", "line 3: 'soon' is not a number"),
        ("x;y;t\n0;0;1,250\n", "decimal mark or a thousands"),
        ("x (in),y (in),t\n0,0,1\n", "'x (in)' is not known"),
    ],
)
def test_what_is_unclear_is_refused(text, words):
    Path("map.csv").write_text(text)
    assert words in refusal(SHEET)


def test_a_period_in_seconds_is_refused_and_a_short_one_is_warned_of():
    save({"x": X, "y": Y, "t": X})
    assert "times.period: 0.8 ms" in refusal(SHEET, electrophysiology__eikonal__times__period=0.8)
    assert "beats will be dropped" in mapped(period=200)[1]


@pytest.mark.parametrize(("ranks", "refine", "suffix"), [(1, 1, "vtu"), (2, 0, "vtu"), (2, 2, "h5")])
def test_the_meshs_own_array_serves_on_any_ranks_and_refinement(ranks, refine, suffix):
    mesh = shapes.box([8, 2], 1.0)
    mesh.point_data["LAT"] = 3 * X
    write_mesh(mesh, Path("m.vtu"))
    if suffix == "h5":
        command("mesh", "convert", "m.vtu", "m.h5", "--unit", "mm")
    changes = {"mesh": {"file": f"m.{suffix}", "unit": "mm", "refine": refine}, TIMES: {"field": "lat"}}
    case = firecardiac.load_case(SHEET, changes).to_dict()
    command("run", write_case(case), "-o", "out", ranks=2) if ranks == 2 else run(case)
    results = Results("out")
    assert results.maps["activation_time"] == pytest.approx(3 * results.fine_points[:, 0])


def test_marks_are_in_the_files_own_unit():
    save({"x": X, "y": Y, "t (s)": np.where(X > 4, -1, 3e-3 * X)})
    for keys in ({}, {"missing": [-1]}):
        assert mapped(**keys)[0] == pytest.approx(np.minimum(3 * X, 8 + X))


def test_a_rival_column_is_named():
    save({"x": X, "y": Y, "t_act": 3 * X, "t": 0 * X})
    assert "took the column t, and not t_act" in mapped()[1]
    assert mapped(field="t_act")[0] == pytest.approx(3 * X)


def test_a_late_point_does_not_fire_the_tissue_again():
    save({"x": [0, 8], "y": [0, 2], "t": [0, 300]})
    results = run(SHEET, time__end=1500, electrophysiology__eikonal__times__period=800)
    assert (results.maps["activations"] == 2).all()
