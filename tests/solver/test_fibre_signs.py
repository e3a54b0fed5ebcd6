"""f and −f are one fibre, so no result may tell them apart."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import fsolve
from test_mechanics import static

import firecardiac
from firecardiac.anatomy.rule_based_fibres import rule_fibres
from firecardiac.mechanics.boundary_conditions import Fixed, Slip, Spring
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import StoredFibres, UniformFibres
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.meshing import shapes
from firecardiac.models.contraction.activation import ActiveStress

pytestmark = pytest.mark.slow

TENSE = {
    "mesh": {"shape": "ellipsoid", "spacing": 4.0},
    "time": {"end": 1},
    "mechanics": {
        "activation": "stress",
        "active": {"prescribed": 10},
        "density": 0,
        "viscosity": False,
        "boundary": [{"on": "base", "type": "fixed"}],
    },
}


def displacement(mesh, fibres):
    mechanics = static([Fixed("base")], mesh, fibres, activation=ActiveStress())
    mechanics.level.target = mechanics.level.start + 3.0
    mechanics.advance(1.0)
    return mechanics.domain.by_vertex(mechanics.displacement)


@pytest.fixture(scope="module")
def ventricle():
    """A mesh, its fibres and sheets in each cell, and how it contracts with the rule's own."""
    mesh = shapes.ellipsoid(4.0)
    rule = rule_fibres(Domain(mesh))
    return (
        mesh,
        np.array(rule.directions(np.arange(len(mesh.cells)), mesh.centroids)),
        displacement(mesh, rule),
    )


@pytest.mark.parametrize("flipped", [0.0, 0.5, 1.0])
def test_a_files_signs_change_nothing_and_neither_does_its_placement(ventricle, flipped):
    mesh, vectors, expected = ventricle
    rng = np.random.default_rng(0)
    signs = np.where(rng.random((2, len(mesh.cells), 1)) < [[[flipped]], [[0.5]]], -1, 1)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    turn *= np.linalg.det(turn)
    turned = shapes.mapped(mesh, lambda points: points @ turn.T)
    fibres = StoredFibres(turned, *(signs * vectors @ turn.T), at_vertices=False)
    assert displacement(turned, fibres) @ turn == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


def test_angles_half_a_turn_apart_are_the_same_fibres(ventricle):
    mesh, _, expected = ventricle
    assert displacement(mesh, rule_fibres(Domain(mesh), (240, 120))) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("fibre", [[1, 0, 0], [-1, 0, 0]])
@pytest.mark.parametrize("sheet", [[0, 1, 0], [0, -1, 0]])
def test_a_free_block_shears_as_the_closed_form_says(fibre, sheet):
    def imbalance(unknowns):
        f, s, shear, p = unknowns
        F = np.array([[f, 0, 0], [0, s, shear], [0, shear, s]])
        length = np.hypot(s, shear)
        active = np.diag([f, 0, 0]) + 0.6 * (np.outer(F[1], F[2]) + np.outer(F[2], F[1])) / (2 * length**2)
        stress = 10 * F @ F + 4 * active - p * np.eye(3)
        return stress[0, 0], stress[1, 1], stress[1, 2], np.linalg.det(F) - 1

    _, s, shear, _ = fsolve(imbalance, [1, 1, 0, 10])
    held = [Slip("x0"), Spring("x0", 1e-5, linear=True)]
    fibres = UniformFibres(fibre, sheet)
    mechanics = static(held, shapes.box([1, 1, 1], 1), fibres, activation=ActiveStress(kappa_nn=0.0))
    mechanics.level.target = mechanics.level.start + 4.0
    mechanics.advance(1.0)
    C = mechanics.cells.F.transpose(0, 2, 1) @ mechanics.cells.F
    assert C[:, 1, 2] == pytest.approx(2 * s * shear, rel=1e-4) and shear < -0.01


def test_vectors_at_right_angles_are_interpolated_alike_whatever_their_signs():
    mesh = MeshData.untagged(np.array([[0.0, 0], [1, 0], [0, 1]]), np.array([[0, 1, 2]]))
    vectors = np.array([[1.0, 0], [0, 1], [1, 0]])
    one, other = (
        StoredFibres(mesh, signs * vectors, None, True).directions(np.array([0]), mesh.centroids)[0]
        for signs in (1, np.array([[1], [-1], [-1]]))
    )
    assert abs(one @ other.T) == pytest.approx(1)


def test_fibres_whose_sense_is_ambiguous_get_a_warning(ventricle):
    mesh, vectors, _ = ventricle
    bare = replace(mesh, boundaries={"base": mesh.tags("base")})
    fibres = StoredFibres(mesh, *vectors, at_vertices=False)
    assert not firecardiac.build(TENSE, mesh=mesh, fibres=fibres).warnings
    assert "kappa_sn" in firecardiac.build(TENSE, mesh=bare, fibres=fibres).warnings[0]


def test_rounding_in_a_file_does_not_choose_the_sense_of_fibres_along_an_axis():
    mesh = shapes.box([2, 2, 1], 0.5)
    noise = 1e-4 * np.random.default_rng(0).normal(size=(len(mesh.cells), 3))
    sheets = np.tile([0.0, 0, 1], (len(mesh.cells), 1))
    ends = []
    for fibres in (UniformFibres([0, 1, 0], [0, 0, 1]), StoredFibres(mesh, noise + [0, 1, 0], sheets, False)):
        mechanics = static([Fixed("x0")], mesh, fibres, activation=ActiveStress())
        mechanics.level.target = mechanics.level.start + 3.0
        mechanics.advance(1.0)
        ends.append(mechanics.domain.by_vertex(mechanics.displacement))
    assert ends[1] == pytest.approx(ends[0], abs=1e-3 * np.abs(ends[0]).max())


@pytest.mark.parametrize("keep_signs", [False, True])
def test_a_helix_across_one_cell_keeps_its_sense_if_asked_and_warns_if_not(keep_signs):
    wall = shapes.box([4, 4, 1], 1)
    helix = np.radians(60 - 120 * wall.points[:, 2])
    fibre = np.column_stack([np.cos(helix), np.sin(helix), 0 * helix])
    write_mesh(replace(wall, point_data={"fibre": fibre}), Path("wall.vtu"))
    case = {"mesh": {"file": "wall.vtu", "unit": "mm"}, "time": {"end": 1}, "electrophysiology": {}}
    simulation = firecardiac.build(case, {"fibres.keep_signs": keep_signs})
    mesh = simulation.domain.data
    middle = np.flatnonzero(np.isclose(mesh.centroids[:, 2], 0.5))
    found, _ = simulation.fibres.directions(middle, mesh.centroids[middle])
    assert np.abs(found[:, 0 if keep_signs else 1]) == pytest.approx(1)
    assert any("keep_signs" in warning for warning in simulation.warnings) != keep_signs
