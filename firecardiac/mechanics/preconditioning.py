"""Support for multigrid and patch preconditioners of the mechanics.

This module provides each field's prolongation operators and near null space. It also rewrites a form so that
Firedrake's patch and p-multigrid preconditioners can rediscretise it.
"""

from functools import cache

import firedrake as fd
import numpy as np
import ufl
from FIAT import ufc_simplex
from finat.quadrature import make_quadrature
from firedrake.petsc import PETSc

from firecardiac.core.parallel import Comm
from firecardiac.errors import InputError
from firecardiac.firedrake_internals import Space, owned_node_count
from firecardiac.mechanics.equations import Equations
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fields import node_positions
from firecardiac.mesh.prolongation import prolongations


def linear_part(equations: Equations, field: str) -> tuple[PETSc.Mat, PETSc.NullSpace | None] | None:
    """Return the prolongation from the continuous P1 space into a field, and the P1 near null space.

    The result is None for the stress, and for every field if the displacement is P1 (l = 0).
    """
    if equations.model.degree == 0 or field == "stress":
        return None
    mesh = equations.domain.mesh
    space = equations.spaces[field]
    if field == "displacement":
        linear = fd.VectorFunctionSpace(mesh, "CG", 1)
        return _embedding(linear, space), rigid_modes(linear)
    return _embedding(fd.FunctionSpace(mesh, "CG", 1), space), None


def coarser_meshes(equations: Equations, field: str) -> tuple[list[PETSc.Mat], PETSc.NullSpace | None]:
    """Return a field's P1 prolongations between meshes, finest first, and the coarsest near null space."""
    domain = equations.domain
    if not domain.data.levels:
        raise InputError(
            "solver: pc_gamg_geometric needs coarser meshes. Set mesh.refine, or use condensed_amg."
        )
    if field == "displacement":
        maps, points = prolongations(domain, domain.dimension)
        return maps, _rigid_modes_at(points, domain.comm)
    if field == "stress" or equations.model.degree == 0:
        raise InputError(f"solver: pc_gamg_geometric cannot take the {field}, which has no linear part.")
    return prolongations(domain, 1)[0], None


def _embedding(linear: Space, space: Space) -> PETSc.Mat:
    matrix = fd.assemble(fd.interpolate(fd.TrialFunction(linear), space), mat_type="aij").petscmat
    starts, columns, values = matrix.getValuesCSR()
    # Stored zeros would widen the coarse matrix's stencil, and so spoil its aggregates.
    kept = np.abs(values) > 1e-12
    starts = np.append(0, np.cumsum(kept))[starts].astype(PETSc.IntType)
    csr = (starts, columns[kept], values[kept])
    return PETSc.Mat().createAIJ(matrix.getSizes(), linear.block_size, csr=csr, comm=space.comm)


def rigid_modes(space: Space) -> PETSc.NullSpace:
    """Return the rigid-body modes (translations and rotations) of a displacement space."""
    return _rigid_modes_at(node_positions(space)[: owned_node_count(space)], space.comm)


def _rigid_modes_at(points: np.ndarray, comm: Comm) -> PETSc.NullSpace:
    coordinates = PETSc.Vec().createWithArray(points.ravel(), bsize=points.shape[1], comm=comm)
    return PETSc.NullSpace().createRigidBody(coordinates)


def rediscretisable(form: ufl.Form, domain: Domain) -> ufl.Form:
    """Return an equivalent form that `PMGPC` and `PatchPC` can assemble.

    Cell integrals get an explicit quadrature rule, because `PMGPC` changes the quadrature degree and the
    fibres are known at the points of one rule only. Boundary tags become indicator functions, because
    `PatchPC` accepts only integrals over the whole boundary.
    """

    @cache
    def indicator(tags: tuple[int, ...]) -> fd.Function:
        function = fd.Function(fd.FunctionSpace(domain.mesh, "HDiv Trace", 0))
        for tag in tags:
            function.dat.data_with_halos[function.function_space().boundary_nodes(tag)] = 1
        return function

    integrals = []
    for integral in form.integrals():
        metadata = integral.metadata()
        tags = integral.subdomain_id()
        if integral.integral_type() == "cell":
            rule = make_quadrature(ufc_simplex(domain.dimension), metadata["quadrature_degree"])
            rule.ufl_signature = f"default rule of degree {metadata['quadrature_degree']}"
            integral = integral.reconstruct(metadata=metadata | {"quadrature_rule": rule})
        elif tags != "everywhere":
            integrand = indicator(tags if isinstance(tags, tuple) else (tags,)) * integral.integrand()
            integral = integral.reconstruct(integrand, subdomain_id="everywhere")
        integrals.append(integral)
    return ufl.Form(integrals)
