from pathlib import Path

import numpy as np
import pytest
from helpers import WAVE

import firecardiac
from firecardiac.electrophysiology.purkinje.files import write_tree
from firecardiac.electrophysiology.purkinje.tree import PurkinjeTree

FRONT = WAVE | {"electrophysiology": {"model": "eikonal", "eikonal": {"speeds": [0.6, 0.3]}}}
IN_MS_PER_CM = {"electrophysiology.intracellular": [1.7, 0.19], "electrophysiology.extracellular": [6.2, 2.4]}


@pytest.fixture(autouse=True)
def files():
    points = np.array([[0, 0.5], [7, 0.5]])
    for unit, factor in (("mm", 1), ("cm", 0.1)):
        write_tree(PurkinjeTree.of(factor * points, np.array([[0, 1]])), f"{unit}.vtk")
        np.savetxt(f"{unit}.csv", np.column_stack([factor * points, [1, 15]]))
    Path("seconds.csv").write_text("0,0.5,0.001\n7,0.5,0.015\n")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"electrophysiology.eikonal.speeds": [60, 30]}, "speeds: no heart"),
        ({"electrophysiology.eikonal.speeds": [0.0006, 0.0003]}, "speeds: no heart"),
        ({"purkinje": {"file": "mm.vtk", "speed": 200}}, "purkinje.speed: no heart"),
        ({"purkinje": {"file": "cm.vtk"}}, "purkinje.file: its points span 0.7 mm"),
        ({"electrophysiology.eikonal.times": "cm.csv"}, "times.file: its points span 0.7 mm"),
        ({"electrophysiology.eikonal.times": "seconds.csv"}, "span only 0.014 ms"),
        (IN_MS_PER_CM, "1.7 S/m"),
        ({"stimulus.0.current": -50000}, "stimulus.0: starts no wavefront"),
    ],
)
def test_a_likely_slip_is_warned_of(changes, words):
    (warning,) = firecardiac.build(FRONT, changes).warnings
    assert words in warning


def test_the_right_units_get_no_warning():
    changes = {"purkinje": {"file": "cm.vtk", "unit": "cm"}, "electrophysiology.eikonal.times": "mm.csv"}
    assert not firecardiac.build(FRONT, changes).warnings


def test_a_coarse_bidomain_in_a_bath_is_not_told_to_correct_its_speed():
    wave = {"model": "bidomain", "bath": {"width": 1}}
    (warning,) = firecardiac.build(WAVE | {"electrophysiology": wave}, {"mesh.spacing": 0.4}).warnings
    assert "too coarse" in warning and "correct_speed" not in warning
