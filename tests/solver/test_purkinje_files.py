"""Purkinje trees as other programs save them."""

import meshio
import numpy as np
import pytest
from helpers import run
from hypothesis import given
from hypothesis import strategies as st

from firecardiac.electrophysiology.purkinje.files import read_tree, write_tree
from firecardiac.electrophysiology.purkinje.network import PurkinjeActivation, PurkinjeNetwork
from firecardiac.electrophysiology.purkinje.tree import PurkinjeTree

pytestmark = pytest.mark.slow

POINTS = np.array([[20, 2, 24], [20, 2, 14], [0, 2, 4], [40, 2, 4.0]])
LINES = np.array([[0, 1], [1, 2], [1, 3]])
# At 2 mm/ms, with a junction's delay.
AT_THE_ENDS = (10 + np.hypot(20, 10)) / 2 + 8
BAR = {
    "mesh": {"shape": "box", "size": [40, 4, 4], "spacing": 2},
    "time": {"end": 100},
    "electrophysiology": {"model": "eikonal", "dt": 0.1, "eikonal": {"speeds": [0.5, 0.5]}},
    "purkinje": {"file": "tree.vtu", "radius": 0.5},
    "probe": [{"name": "near", "point": [0, 2, 4]}, {"name": "far", "point": [40, 2, 4]}],
    "output": {"plots": False, "every": 0},
}


def save(points, lines, **arrays):
    meshio.write(
        "tree.vtu", meshio.Mesh(np.array(points, dtype=float), [("line", np.array(lines))], **arrays)
    )
    return "tree.vtu"


def probes(name="out", **changes):
    summary = run(BAR, name, **changes).summary
    return [probe["activation_time"] for probe in summary["probes"].values()], " ".join(summary["warnings"])


def at_the_junctions(tree):
    impulses = PurkinjeActivation(PurkinjeNetwork(tree))
    impulses.advance(0, 2000)
    assert (impulses.last == impulses.first).all()
    return np.array(sorted((*tree.points[node].round(2), impulses.first[node]) for node in tree.junctions))


@given(
    lines=st.lists(st.sampled_from(range(3)), max_size=5).flatmap(
        lambda more: st.permutations([0, 1, 2, *more])
    ),
    seed=st.integers(0, 99),
    has_own_points=st.booleans(),
    unit=st.sampled_from([("mm", 1), ("cm", 10), ("um", 1e-3)]),
    name=st.sampled_from(["delay", "Delay", "DELAY"]),
    delay=st.sampled_from([0.0, 5.0, 400.0]),
)
def test_a_tree_is_the_same_with_repeated_reversed_and_reordered_lines(
    lines, seed, has_own_points, unit, name, delay
):
    random = np.random.default_rng(seed)
    points, edges = POINTS, random.permuted(LINES[lines], axis=1)
    if has_own_points:
        points = POINTS[edges.ravel()] + random.uniform(-1e-5, 1e-5, (edges.size, 3))
        edges = np.arange(edges.size).reshape(-1, 2)
    path = save(points / unit[1], edges, cell_data={name: [delay * (np.array(lines) == 2)]})
    found = at_the_junctions(read_tree(path, unit[0], his=POINTS[0]))
    expected = [[0, 2, 4, AT_THE_ENDS - 8], [40, 2, 4, AT_THE_ENDS - 8 + delay]]
    assert found == pytest.approx(np.array(expected), abs=1e-3)


def test_a_joint_that_is_a_little_apart_is_joined():
    save([*POINTS, POINTS[1] + [1e-5, 0, 0]], [[0, 1], [1, 2], [4, 3], [2, 1], [3, 3]])
    times, warnings = probes()
    assert times == pytest.approx([AT_THE_ENDS] * 2, abs=1e-4) and not warnings


def test_a_branch_may_begin_on_the_side_of_a_cable():
    tree = read_tree(save([[0, 0, 0], [10, 0, 0], [4, 0, 0], [4, 3, 0]], [[0, 1], [2, 3]]))
    assert at_the_junctions(tree) == pytest.approx(np.array([[4, 3, 0, 3.5], [10, 0, 0, 5]]))


def test_a_wider_gap_is_named_and_join_closes_it():
    save([*POINTS, POINTS[1] + [0, 0.5, 0]], [[0, 1], [1, 2], [4, 3]])
    assert "One ends 0.5 mm from another" in probes()[1]
    times, warnings = probes("joined", purkinje__join=0.6)
    assert times == pytest.approx([AT_THE_ENDS] * 2) and not warnings


def test_each_of_two_trees_has_a_root():
    points = [[8, 2, 4], [4, 2, 9], [0, 2, 4], [32, 2, 4], [36, 2, 9], [40, 2, 4]]
    save(points, [[0, 1], [1, 2], [3, 4], [4, 5]])
    times, warnings = probes()
    assert times == pytest.approx([np.sqrt(41) + 8] * 2) and "2 separate trees" in warnings
    times, warnings = probes("chosen", purkinje__his=[points[1], points[3]])
    assert times == pytest.approx([np.sqrt(41) / 2 + 8, np.sqrt(41) + 8]) and not warnings
    again = read_tree("chosen/purkinje.vtk")
    assert again.points[again.roots].tolist() == [points[1], points[3]] and not again.warnings


@pytest.mark.parametrize("name", ["junction", "Junction", "PMJ"])
def test_junctions_are_marked_in_any_letter_case_and_other_arrays_are_named(name):
    tree = read_tree(save(POINTS, LINES, point_data={name: [0, 0, 1, 0], "radius": [1, 1, 1, 1]}))
    assert tree.junctions.tolist() == [2] and "its arrays radius are not used" in tree.warnings[0]


@pytest.mark.parametrize(("D0", "divisions"), [(0, 1), (1e-9, 1), (0, 2)])
def test_a_junction_does_not_fire_through_a_scar(D0, divisions):
    write_tree(PurkinjeTree.of(np.array([[19, 2, 14], [19, 2, 4.0]]), np.array([[0, 1]])), "one.vtk")
    scar = {"box": [[20, -1, -1], [21, 5, 5]], "electrophysiology": {"D0": D0}}
    changes = {"mesh__spacing": divisions, "electrophysiology__divisions": divisions}
    results = run(BAR, purkinje={"file": "one.vtk"}, region=[scar], **changes)
    assert (np.isfinite(results.maps["activation_time"]) == (results.fine_points[:, 0] <= 20)).all()
