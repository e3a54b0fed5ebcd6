"""The pressure's jump term, and the ζ that weighs it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, STRIP, assert_same_run
from test_mechanics import static

import firecardiac
from firecardiac import InputError
from firecardiac.mechanics.boundary_conditions import Fixed, Traction
from firecardiac.mesh.meshdata import MeshData
from firecardiac.meshing import shapes
from firecardiac.models.contraction.activation import ActiveStress
from firecardiac.models.materials.holzapfel_ogden import HolzapfelOgden
from firecardiac.workflows.sweep.members import members_of

pytestmark = pytest.mark.slow


def two_cells(dimension):
    """They share an edge of length 3, or a face of area 4.5, and stand 1 and 2 high over it."""
    shared = 3 * np.eye(dimension)[1:]
    points = np.vstack([np.zeros(dimension), shared, np.eye(dimension)[0], -2 * np.eye(dimension)[0]])
    facet = list(range(dimension))
    return MeshData.untagged(points, np.array([[*facet, dimension], [*facet, dimension + 1]]))


def jump_weight(mechanics):
    return mechanics.tangent().block("pressure", "pressure")[:, :].max()


@pytest.mark.parametrize(("dimension", "size_times_area"), [(2, 3 * 3), (3, 3 * 4.5)])
@pytest.mark.parametrize(("zeta", "value"), [(0.4, 0.4), ("auto", 0.15 / 10 / 9)])
def test_the_jump_term_is_zeta_times_a_facets_size_and_area(dimension, size_times_area, zeta, value):
    mechanics = static([], two_cells(dimension), zeta=zeta, density=1.0)
    assert jump_weight(mechanics) == pytest.approx(value * size_times_area)


@pytest.mark.parametrize(("zeta", "value"), [(0.4, 0.4), ("auto", 0.15 / (10 + 30) / 9)])
def test_only_the_automatic_zeta_falls_with_tension(zeta, value):
    mechanics = static([], two_cells(2), zeta=zeta, density=1.0, activation=ActiveStress())
    mechanics.level.target = mechanics.level.start + 30.0
    mechanics.settle()
    assert jump_weight(mechanics) == pytest.approx(value * 9)


def test_the_automatic_zeta_takes_the_stiffness_of_each_region():
    def modulus(a):
        return a * np.exp(1.1**2 + 1.1**-2 - 2)

    material = HolzapfelOgden(np.array([2.0, 50.0]), 1.0, 0.0, 1.0, 0.0, 1.0, 0.0, 1.0)
    mechanics = static([], two_cells(2), material=material, density=1.0)
    assert jump_weight(mechanics) == pytest.approx(0.15 / modulus(26))


@pytest.mark.parametrize("degree", [0, 1])
def test_by_default_the_units_of_stress_and_length_change_nothing(degree):
    def bent(stress, length):
        material = HolzapfelOgden(2.36 * stress, 10.81, 11.6 * stress, 14.15, 0.0, 1.0, 0.0, 1.0)
        loads = [Fixed("x0"), Traction("x1", [0.0, 0.5 * stress])]
        mesh = shapes.box([2 * length, length], length / 4)
        mechanics = static(loads, mesh, material=material, degree=degree, activation=ActiveStress())
        mechanics.newton.tolerance = 1e-4
        mechanics.level.target = mechanics.level.start + stress
        mechanics.advance(1.0)
        return mechanics.domain.by_vertex(mechanics.displacement) / length

    usual = bent(1.0, 1.0)
    assert np.abs(usual).max() > 0.1
    assert bent(1e3, 1.0) == pytest.approx(usual, abs=1e-5)
    assert bent(1e-2, 100.0) == pytest.approx(usual, abs=1e-5)


def test_a_stored_run_resumes_with_the_zeta_that_it_began_with():
    shutil.copytree(ROOT / "tests" / "format1", "old")
    # The case as its author wrote it, when 0.025 was the default.
    Path("case.toml").write_text(Path("old/resolved_case.toml").read_text().replace("zeta = 0.025\n", ""))
    resumed = firecardiac.run("case.toml", "old", {"time.end": 10}, resume=True, quiet=True)
    assert firecardiac.load_case("old/resolved_case.toml").mechanics.zeta == 0.025
    assert_same_run(resumed, firecardiac.run("old/resolved_case.toml", "new", quiet=True))


def test_a_stored_sweep_keeps_its_members_and_their_zeta():
    axes = [("mechanics.density", [1.0, 2.0])]
    explicit = members_of(STRIP, {"mechanics.zeta": 0.025}, axes, Path("sweep"))
    firecardiac.run(STRIP, explicit[0].folder, {"time.end": 1, "mechanics.zeta": 0.025}, quiet=True)
    assert all('zeta = "auto"' in member.text for member in members_of(STRIP, {}, axes, Path("sweep")))
    shutil.copy(ROOT / "tests" / "format1" / "summary.json", explicit[0].folder)
    assert members_of(STRIP, {}, axes, Path("sweep")) == explicit


def test_a_run_that_began_with_the_automatic_zeta_refuses_another():
    firecardiac.run(STRIP, "out", {"time.end": 2}, quiet=True)
    with pytest.raises(InputError, match="mechanics.zeta was auto, and is now 0.025"):
        firecardiac.run(STRIP, "out", {"mechanics.zeta": 0.025}, resume=True, quiet=True)


@pytest.mark.parametrize("value", ["automatic", -1, True, float("inf")])
def test_a_bad_zeta_is_refused(value):
    with pytest.raises(InputError, match='mechanics.zeta: should be "auto" or a number'):
        firecardiac.load_case(STRIP, {"mechanics.zeta": value})
