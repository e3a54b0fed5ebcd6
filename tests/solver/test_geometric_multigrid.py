"""mesh.refine, and multigrid over its levels."""

import numpy as np
import pytest
from helpers import STRIP, VENTRICLE, assert_same_run

import firecardiac
from firecardiac import InputError
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import StoredFibres
from firecardiac.mesh.fields import node_positions
from firecardiac.mesh.prolongation import prolongations
from firecardiac.mesh.refinement import refine_uniformly
from firecardiac.mesh.subdivision import refined
from firecardiac.meshing import shapes

pytestmark = pytest.mark.slow

LOADED = {"electrophysiology": None, "stimulus": None, "mechanics.boundary.2.value": 1.0}


def test_the_maps_between_levels_keep_a_linear_function():
    import firedrake as fd

    domain = Domain(refine_uniformly(refine_uniformly(shapes.ellipsoid(6.0))))
    maps, points = prolongations(domain, 3)
    values = maps[-1].createVecRight()
    values.array = points.ravel()
    for matrix in reversed(maps):
        values = matrix * values
    assert len(maps) == 2 and len(points) == len(shapes.ellipsoid(6.0).points)
    assert values.array.reshape(-1, 3) == pytest.approx(
        node_positions(fd.FunctionSpace(domain.mesh, "CG", 1))
    )


def test_a_refined_case_is_the_case_on_the_refined_mesh_with_the_same_fibres():
    coarse = shapes.box([8, 1], 1)
    directions = np.column_stack([np.ones(len(coarse.cells)), coarse.centroids[:, 0] / 8])
    fibres = StoredFibres(coarse, directions, None, at_vertices=False)
    found = firecardiac.run(STRIP, "a", {"mesh.spacing": 1, "mesh.refine": 1}, fibres=fibres, quiet=True)
    fine = refined(coarse, 2)
    fibres = StoredFibres(fine, np.repeat(directions, 4, axis=0), None, at_vertices=False)
    assert_same_run(found, firecardiac.run(STRIP, "b", mesh=fine, fibres=fibres, quiet=True))


@pytest.mark.parametrize("packed", [True, False])
def test_geometric_multigrid_gives_the_direct_solution_in_few_iterations(packed):
    def solved(solver, options):
        changes = LOADED | {"mesh.spacing": 6.0, "mesh.refine": 1, "mechanics.options": options}
        simulation = firecardiac.build(VENTRICLE, changes, solver=solver)
        simulation.advance(2)
        return simulation.mechanics

    direct = solved("direct", {}).displacement.dat.data_ro
    mechanics = solved("condensed_gmg", {"fieldsplit_displacement_pc_gamg_packed": packed})
    assert mechanics.displacement.dat.data_ro == pytest.approx(direct, abs=1e-4 * np.abs(direct).max())
    counts = mechanics.newton.counts
    assert counts["krylov_iterations"] < 8 * counts["newton_iterations"]
    assert mechanics.newton.unread_options() == []


def test_geometric_multigrid_without_levels_is_refused():
    with pytest.raises(InputError, match="needs coarser meshes. Set mesh.refine"):
        firecardiac.build(STRIP, solver="condensed_gmg")
