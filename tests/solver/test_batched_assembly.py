"""Kernels that take several cells at once give what Firedrake's own loops give."""

import firedrake as fd
import numpy as np
import pytest
from helpers import python

from firecardiac.firedrake_internals import assembler
from firecardiac.firedrake_internals.batches import BatchedLoop

pytestmark = pytest.mark.slow


def residual_on(mesh):
    """With every kind of integral, argument and operation that a user's law may bring."""
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "DG", 1)
    state = fd.Function(space)
    x = fd.SpatialCoordinate(mesh)
    state.sub(0).interpolate(fd.as_vector([fd.sin(3 * each + x[0]) / 5 for each in x]))
    state.sub(1).interpolate(x[0] - 2 * x[1] ** 2)
    (u, p), (v, q) = fd.split(state), fd.TestFunctions(space)
    strain = fd.inner(fd.grad(u), fd.grad(u))
    chosen = fd.conditional(fd.And(p > 0, fd.Not(strain > 0.3)), fd.exp(p), fd.max_value(fd.tanh(p), -0.4))
    modulus = (
        fd.Constant(2.0) * chosen + abs(p) ** 1.5 + fd.ln(1 + strain) + fd.sign(x[0] - 0.41) + fd.atan2(p, 2)
    )
    form = (modulus * fd.inner(fd.grad(u), fd.grad(v)) + p * fd.div(v) + strain * q) * fd.dx(degree=2)
    form += fd.avg(1 + p**2) * fd.FacetArea(mesh)("+") * fd.jump(p) * fd.jump(q) * fd.dS(degree=2)
    form += (
        fd.dot(u, fd.FacetNormal(mesh)) * fd.dot(fd.Constant(np.arange(1.0, len(u) + 1)), v) * fd.ds((1, 4))
    )
    return form, state


@pytest.mark.parametrize("dimension", [2, 3])
def test_vectors_and_matrices_are_firedrakes_to_rounding(dimension):
    # Neither has a whole number of batches.
    mesh = fd.UnitSquareMesh(7, 5) if dimension == 2 else fd.UnitCubeMesh(3, 3, 1)
    form, state = residual_on(mesh)
    tangent = fd.derivative(form, state)
    vectors, matrices = assembler(form), assembler(tangent)
    vector, matrix = vectors.allocate(), matrices.allocate()
    # Twice, since the second assembly uses the places that the first has found.
    for scale in (1.0, 0.7):
        state.assign(scale * state)
        with vectors.assemble(tensor=vector).dat.vec_ro as found, fd.assemble(form).dat.vec_ro as expected:
            assert (found - expected).norm() < 1e-13 * expected.norm()
        expected = fd.assemble(tangent, mat_type="aij").petscmat
        assert (matrices.assemble(tensor=matrix).petscmat - expected).norm() < 1e-13 * expected.norm()
    loops = [*vectors.parloops(vector), *matrices.parloops(matrix)]
    assert all(isinstance(loop._compute, BatchedLoop) for loop in loops)


def test_what_cannot_be_batched_is_left_to_firedrake():
    mesh = fd.UnitSquareMesh(3, 3)
    assert assembler(fd.SpatialCoordinate(mesh)[0] * fd.dx).assemble() == pytest.approx(0.5)


def test_on_two_ranks():
    assert python(__file__, ranks=2).stdout.count("agreed") == 2


if __name__ == "__main__":
    test_vectors_and_matrices_are_firedrakes_to_rounding(2)
    print("agreed")
