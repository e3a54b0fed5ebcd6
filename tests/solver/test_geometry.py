from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from firecardiac import InputError
from firecardiac.anatomy import landmarks
from firecardiac.anatomy.rule_based_fibres import rule_fibres
from firecardiac.mesh import fields, simplices
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.mesh.subdivision import Subdivision
from firecardiac.meshing import shapes


def truncated_spheroid(short, long, top):
    return np.pi * short**2 * (top + 2 * long / 3 - top**3 / (3 * long**2))


@pytest.fixture(scope="module")
def ventricle():
    return shapes.ellipsoid(1.5)


def test_the_ellipsoid_has_the_volumes_of_its_closed_form(ventricle):
    cavity = truncated_spheroid(7, 17, 5)
    assert landmarks.cavity_volume(ventricle, "endo") == pytest.approx(cavity, rel=0.015)
    assert ventricle.volumes.sum() == pytest.approx(truncated_spheroid(10, 20, 5) - cavity, rel=0.01)
    assert landmarks.long_axis(ventricle) == pytest.approx([0, 0, 1])
    assert ventricle.on(["base", "ENDO", 3]).all()


@pytest.mark.parametrize("size", [[2, 3], [2, 3, 1]])
def test_a_box_gives_firedrake_its_faces(size):
    domain = Domain(shapes.box(size, 0.7))
    for axis, length in enumerate(size):
        height = fd.assemble(fd.SpatialCoordinate(domain.mesh)[axis] * domain.ds(f"{'xyz'[axis]}1", 1))
        assert height == pytest.approx(length * np.prod(size) / length)


def test_overlapping_boundaries_are_not_counted_twice():
    box = shapes.box([1, 1], 0.5)
    left, low = np.flatnonzero(box.on("x0")), np.flatnonzero(box.on("y0"))
    domain = Domain(box.with_surfaces({1: left, 2: np.concatenate([left, low])}, {}))
    assert [fd.assemble(1 * domain.ds(on, 1)) for on in (1, 2, [1, 2], "all")] == pytest.approx([1, 2, 2, 4])


def test_a_firedrake_mesh_keeps_its_boundary_numbers():
    data = Domain.of(fd.BoxMesh(2, 1, 1, 4, 2, 3)).data
    assert data.volumes.sum() == pytest.approx(24)
    assert data.area_vectors[data.on(2)].sum(axis=0) == pytest.approx([6, 0, 0])


@pytest.mark.parametrize("divisions", [1, 2, 3, 4])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_subdivision_is_a_conforming_mesh(dimension, divisions):
    mesh = shapes.ellipsoid(5.0) if dimension == 3 else shapes.box([2, 1], 0.4)
    fine = Subdivision(mesh, divisions)
    points, cells = fine.at_nodes(mesh.points), fine.fine_cells()
    parts = divisions**dimension
    assert np.abs(simplices.signed_volumes(points[cells])) == pytest.approx(
        np.repeat(mesh.volumes / parts, parts)
    )
    assert len(np.unique(points.round(8), axis=0)) == fine.node_count
    outside = simplices.exterior_facets(points, cells)[0]
    facets, positions = fine.fine_facets("all")
    assert len(outside) == len(facets) == len(mesh.facets) * divisions ** (dimension - 1)
    assert (simplices.find_rows(facets, outside) >= 0).all() and np.allclose(points[facets], positions)


def test_fibres_form_a_right_handed_helix_inside_and_a_left_handed_one_outside(ventricle):
    fibres = rule_fibres(Domain(ventricle), (60, -60))
    for radius, angle in ((7.05, 60), (9.9, -60)):
        point = np.array([[radius, 0, 0]])
        (f,), (s,) = fibres.directions(np.array([landmarks.locate(ventricle, point[0])[0]]), point)
        # At (r, 0, 0) anticlockwise is +y, and the base is at +z.
        assert np.degrees(np.arctan2(f[2], f[1])) == pytest.approx(angle, abs=5)
        assert s[0] > 0.99


def test_fibres_are_orthonormal_everywhere_and_turn_with_the_mesh(ventricle):
    turn = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    turned, cells = replace(ventricle, points=ventricle.points @ turn.T), np.arange(len(ventricle.cells))
    (f, s), (turned_f, _) = (
        rule_fibres(Domain(mesh), sheet_angles=(-30, 30)).directions(cells, mesh.centroids)
        for mesh in (ventricle, turned)
    )
    assert np.allclose([(f * f).sum(1) - 1, (s * s).sum(1) - 1, (f * s).sum(1)], 0)
    assert np.allclose(f @ turn.T, turned_f, atol=1e-6)


def test_in_a_slab_the_angles_are_linear_in_depth():
    slab = shapes.box([2, 2, 1], 0.5)
    f, s = rule_fibres(Domain(slab), (40, -20), (10, 10)).directions(
        np.arange(len(slab.cells)), slab.centroids
    )
    assert np.degrees(np.arctan2(f[:, 1], f[:, 0])) == pytest.approx(40 - 60 * slab.centroids[:, 2], abs=1e-6)
    assert s[:, 2] == pytest.approx(np.cos(np.radians(10)))


def test_a_point_snaps_to_a_curved_surface_but_not_from_afar(ventricle):
    cell, weights = landmarks.locate(ventricle, [10 * np.cos(0.3), 10 * np.sin(0.3), 0])
    assert np.linalg.norm(weights @ ventricle.points[ventricle.cells[cell]]) == pytest.approx(10, abs=0.1)
    with pytest.raises(InputError, match="outside the mesh"):
        landmarks.locate(ventricle, [0, 0, 0])


def test_point_values_and_the_stored_form_are_exact_for_a_quadratic():
    domain = Domain(shapes.ellipsoid(5.0))
    x, y, z = fd.SpatialCoordinate(domain.mesh)
    u = fd.Function(fd.VectorFunctionSpace(domain.mesh, "CG", 2)).interpolate(fd.as_vector([x * y, z * z, 1]))
    copy = fd.Function(u.function_space())
    fields.restore(domain, copy, fields.stored_form(domain, u))
    at = fields.PointValues(domain, [landmarks.locate(domain.data, [8, 0.5, -2])])
    assert at.of(copy)[0] == pytest.approx([4, 4, 1])


def test_the_patient_ventricle(samples):
    mesh = read_mesh(samples / "meshes/patient_lv/mesh.msh")
    assert (len(mesh.points), len(mesh.cells)) == (417, 1260)
    assert (mesh.volumes.sum(), landmarks.cavity_volume(mesh, "endo")) == pytest.approx(
        (64800, 115541), abs=1
    )
