"""Packed matrices multiply as SciPy's do, and their multigrid converges as PETSc's does."""

import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import STRIP, VENTRICLE, python
from scipy import sparse

import firecardiac
from firecardiac.core.parallel import world
from firecardiac.solvers.preconditioners.packed_multigrid import Packed, vector

pytestmark = pytest.mark.slow

SHAPES = [(1, 1), (2, 2), (3, 3), (3, 6), (6, 3), (6, 6), (4, 1), (1, 4)]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_product_and_its_transpose(shape):
    comm = world()
    rows, columns = 13 * shape[0], 7 * shape[1]
    whole = sparse.random_array((comm.size * rows, comm.size * columns), density=0.3, rng=1).tocsr()
    own = whole[comm.rank * rows :][:rows]
    matrix = PETSc.Mat().createAIJ(
        [(rows, None), (columns, None)], csr=(own.indptr, own.indices, own.data), comm=comm
    )
    for packed, dense in (
        (Packed(matrix, shape), whole),
        (Packed(matrix, shape[::-1], transposed=True), whole.T),
    ):
        given = np.cos(np.arange(dense.shape[1]))
        x, y = vector(packed.columns), vector(packed.rows)
        x[: packed.columns] = given.reshape(comm.size, -1)[comm.rank]
        y[: packed.rows] = 2
        packed.bound(x, y, -1, y)()
        assert y[: packed.rows] == pytest.approx(
            2 - (dense @ given).reshape(comm.size, -1)[comm.rank], abs=1e-5
        )


def solved(case, packed, **changes):
    options = {f"fieldsplit_{field}_pc_gamg_packed": packed for field in ("displacement", "pressure")}
    simulation = firecardiac.build(case, changes, solver="condensed_amg", petsc=options)
    simulation.advance(4)
    return simulation.mechanics.displacement.dat.data_ro, simulation.mechanics.newton.counts[
        "krylov_iterations"
    ]


@pytest.mark.parametrize(
    ("case", "changes"),
    [(VENTRICLE, {"mesh.spacing": 2.0}), (STRIP, {"mesh.spacing": 0.125, "mechanics.degree": 1})],
)
def test_the_same_solution_in_about_as_many_iterations(case, changes):
    (expected, usual), (found, iterations) = (solved(case, packed, **changes) for packed in (False, True))
    assert found == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())
    assert iterations == pytest.approx(usual, rel=0.2)


def test_a_smoother_that_only_petsc_has_is_used():
    options = {"fieldsplit_displacement_mg_levels_pc_type": "sor"}
    simulation = firecardiac.build(STRIP, {"mesh.spacing": 0.125}, solver="condensed_amg", petsc=options)
    simulation.advance(2)
    block = simulation.mechanics.newton.snes.getKSP().getPC().getFieldSplitSubKSP()[0].getPC()
    assert block.getMGSmoother(1).getPC().getType() == "sor"


def test_on_two_ranks():
    assert python(__file__, ranks=2).stdout.count("agreed") == 2


if __name__ == "__main__":
    for each in SHAPES:
        test_a_product_and_its_transpose(each)
    test_the_same_solution_in_about_as_many_iterations(STRIP, {"mesh.spacing": 0.125, "mechanics.degree": 1})
    print("agreed")
