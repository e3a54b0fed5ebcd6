"""Laplace-Dirichlet rule-based fibres for one or two ventricles, with or without valve openings.

The transmural depth u is the solution of

    Δu = 0,    u = 0 on the endocardium,    u = 1 on the epicardium,

with no flux through the rest of the boundary. `mesh.fibres.RuleFibres` turns it into fibre directions.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firecardiac.anatomy.coordinates import Ventricles
from firecardiac.anatomy.landmarks import long_axis
from firecardiac.errors import InputError, SolverError
from firecardiac.mesh.domain import Domain, local_nodes
from firecardiac.mesh.fibres import RuleFibres, edge_corners
from firecardiac.mesh.fields import CellMeans, node_positions
from firecardiac.mesh.meshdata import Label, MeshData
from firecardiac.mesh.parallel.reductions import around_vertices, global_any, on_boundary
from firecardiac.mesh.simplices import hat_gradients, unit
from firecardiac.solvers.presets import load_preset

_MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-13, "ksp_max_it": 500}
# Unlike multigrid, Jacobi works for any wall, and a thin wall needs few iterations.
_JACOBI = _MULTIGRID | {"pc_type": "jacobi", "ksp_max_it": 100_000}


def _solve_with(solve: Callable[[dict], None], *choices: dict) -> None:
    """Call `solve` with each set of PETSc options in turn, until one converges."""
    for options in choices:
        with suppress(fd.ConvergenceError, PETSc.Error):
            return solve(options)
    raise SolverError(
        "Laplace's equation through the wall could not be solved. Check with `firecardiac mesh info` that "
        "every part of the mesh touches endo or epi, and that it has no flat cells."
    )


def harmonic(domain: Domain, zero: Label, one: Label) -> np.ndarray:
    """Solve Laplace's equation with the values 0 and 1 on two boundaries, and return the vertex values."""
    mesh = domain.data
    given = np.full(len(mesh.points), np.nan)
    given[on_boundary(mesh, zero)] = 0.0
    given[on_boundary(mesh, one)] = 1.0
    return harmonic_through(domain, given)


def harmonic_through(domain: Domain, given: np.ndarray) -> np.ndarray:
    """Solve Laplace's equation with P1 elements, and return the vertex values.

    `given` holds the Dirichlet value of each vertex, or NaN for a free vertex.
    """
    # A wall one cell thick leaves nothing to solve for.
    if not global_any(domain.data, np.isnan(given)):
        return given
    space = fd.FunctionSpace(domain.mesh, "CG", 1)
    solution = fd.Function(space)
    solution.dat.data_wo_with_halos[local_nodes(solution)] = given[domain.cell_vertices]
    known = np.flatnonzero(~np.isnan(solution.dat.data_ro))
    solution.dat.data[:] = np.nan_to_num(solution.dat.data_ro)
    matrix = fd.assemble(fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))) * fd.dx)
    load = fd.Cofunction(space.dual())
    with solution.dat.vec_ro as values, load.dat.vec as right_side:
        rows = (known + values.getOwnershipRange()[0]).astype(PETSc.IntType)
        matrix.petscmat.zeroRowsColumns(rows, 1.0, values, right_side)

    def solve(options: dict) -> None:
        solution.assign(0)
        fd.solve(matrix, solution, load, solver_parameters=options)

    # Multigrid may find nothing to coarsen in a wall that has few interior vertices.
    _solve_with(solve, _MULTIGRID, _JACOBI)
    return np.where(np.isnan(given), domain.by_vertex(solution), given)


def quadratic_harmonic(domain: Domain, zero: Label, one: Label) -> tuple[np.ndarray, np.ndarray]:
    """Solve the problem of `harmonic` with P2 elements.

    In a wall with few interior vertices, a P1 solution reflects the mesh rather than the anatomy.

    Returns:
        The values at the vertices, and those at the edges' midpoints, of shape (cells, edges).
    """
    mesh = domain.data
    space = fd.FunctionSpace(domain.mesh, "CG", 2)
    solution = fd.Function(space)
    ends = [fd.DirichletBC(space, 0, mesh.tags(zero)), fd.DirichletBC(space, 1, mesh.tags(one))]
    energy = fd.inner(fd.grad(solution), fd.grad(fd.TestFunction(space))) * fd.dx
    options = _JACOBI | {"snes_type": "ksponly"}
    _solve_with(lambda own: fd.solve(energy == 0, solution, bcs=ends, solver_parameters=own), options)

    nodes = local_nodes(solution)[: domain.owned_count]
    corners = mesh.points[mesh.cells[domain.owned_cells]]
    first, second = edge_corners(mesh.dimension)
    wanted = np.concatenate([corners, (corners[:, first] + corners[:, second]) / 2], axis=1)
    distances = np.linalg.norm(wanted[:, :, None] - node_positions(space)[nodes][:, None], axis=3)
    in_order = np.take_along_axis(nodes, distances.argmin(axis=2), axis=1)
    values = domain.by_cell(solution.dat.data_ro_with_halos[in_order], everywhere=True)
    by_vertex = np.empty(len(mesh.points))
    by_vertex[mesh.cells] = values[:, : mesh.dimension + 1]
    return by_vertex, values[:, mesh.dimension + 1 :]


def mixed_harmonic(domain: Domain, zero: Label, one: Label) -> tuple[np.ndarray, np.ndarray]:
    """Solve the problem of `harmonic` in mixed form, as the paper does, and return u and σ at the vertices.

        σ = ∇u,    div σ = 0

    σ is in the lowest-order Raviart-Thomas space, and u is constant in each cell.
    """
    mesh = domain.mesh
    data = domain.data
    space = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
    flux, value = fd.TrialFunctions(space)
    tau, w = fd.TestFunctions(space)
    solution = fd.Function(space)
    others = sorted(set(data.tags("all")) - {*data.tags(zero), *data.tags(one)})
    operator = (fd.dot(flux, tau) + value * fd.div(tau) + fd.div(flux) * w) * fd.dx
    load = fd.dot(tau, fd.FacetNormal(mesh)) * domain.ds(one, 1)
    no_flux = [fd.DirichletBC(space.sub(0), 0, others)] if others else []
    options = load_preset("lu").petsc_options()
    _solve_with(lambda own: fd.solve(operator == load, solution, bcs=no_flux, solver_parameters=own), options)

    solved_flux, solved_value = solution.subfunctions
    gradient = domain.by_cell(CellMeans(domain, solved_flux, 1)(), everywhere=True)
    means = domain.by_cell(CellMeans(domain, solved_value, 1)(), everywhere=True)
    # Extrapolate each cell's value to its vertices along its gradient, and average at each vertex.
    arms = data.points[data.cells] - data.centroids[:, None]
    at_corners = means[:, None] + np.einsum("cai,ci->ca", arms, gradient)
    values = around_vertices(data, at_corners) / around_vertices(data, np.ones_like(at_corners))
    values[on_boundary(data, zero)] = 0
    values[on_boundary(data, one)] = 1
    return values, vertex_means(data, gradient)


def vertex_means(mesh: MeshData, cell_vectors: np.ndarray) -> np.ndarray:
    """Return the volume-weighted mean of cell vectors around each vertex, of shape (vertices, d)."""
    volumes = mesh.volumes[:, None]
    sums = [around_vertices(mesh, volumes * component[:, None]) for component in cell_vectors.T]
    return np.stack(sums, axis=1) / around_vertices(mesh, volumes)[:, None]


def smooth_gradient(mesh: MeshData, values: np.ndarray, bulges: np.ndarray | None = None) -> np.ndarray:
    """Return a field's gradient per mm, averaged around each vertex, of shape (vertices, d).

    The field is P1, or P2 if `bulges` is given as in RuleFibres.
    """
    at_corners = values[mesh.cells]
    if bulges is not None:
        # The mean of ∇(4 λa λb) is 4 (∇λa + ∇λb) / (d + 1).
        ends = np.eye(mesh.dimension + 1)[np.array(edge_corners(mesh.dimension))].sum(axis=0)
        at_corners = at_corners + 4 / (mesh.dimension + 1) * bulges @ ends
    gradients = np.einsum("ca,cai->ci", at_corners, hat_gradients(mesh.points[mesh.cells]))
    return vertex_means(mesh, gradients)


def _possible_sides(mesh: MeshData) -> list[tuple[str, str]]:
    last = "xyz"[mesh.dimension - 1]
    return [sides for sides in (("endo", "epi"), (f"{last}0", f"{last}1")) if mesh.has(*sides)]


def has_wall(mesh: MeshData) -> bool:
    """Return whether the boundaries define the inner and outer surfaces and long axis that the rule needs."""
    return bool(_possible_sides(mesh)) and any(mesh.has(name) for name in ("base", "endo", "y1"))


def wall_sides(mesh: MeshData) -> tuple[str, str]:
    """Return the boundaries that act as endocardium and epicardium. In a box they end its last axis."""
    if sides := _possible_sides(mesh):
        return sides[0]
    raise InputError(
        "needs boundaries named endo and epi. Name them in mesh.boundaries, such as "
        "{ base = 1, endo = 2, epi = 3 }, or give fibres.direction."
    )


def wall_depth(domain: Domain) -> np.ndarray:
    """Return the harmonic transmural depth at each vertex: 0 on the endocardium and 1 on the epicardium."""
    return harmonic(domain, *wall_sides(domain.data))


def rule_fibres(
    domain: Domain,
    angles: Sequence[float] = (60.0, -60.0),
    sheet_angles: Sequence[float] = (0.0, 0.0),
    axis: Sequence[float] | None = None,
    mixed: bool = False,
    quadratic: bool = False,
) -> RuleFibres:
    """Compute Laplace-Dirichlet rule-based fibres. Collective.

    With two ventricles, the septum is treated as part of the left ventricle's wall.

    Args:
        domain: A domain with the boundaries endo and epi, or lv, rv and epi. In a box, the depth runs along
            the last axis.
        angles: The helix angle on the endocardium and on the epicardium, in degrees.
        sheet_angles: The sheet angle on the endocardium and on the epicardium, in degrees.
        axis: The long axis, from apex to base. By default it is the mesh's `long_axis`, or y in a box.
        mixed: Whether to solve for the depth in mixed form, with `mixed_harmonic`.
        quadratic: Whether to solve for the depth with P2 elements, with `quadratic_harmonic`.

    Raises:
        InputError: If the mesh lacks the necessary boundaries.
        SolverError: If Laplace's equation cannot be solved.
    """
    mesh = domain.data

    first, second = edge_corners(mesh.dimension)

    def on_edges(values: np.ndarray) -> np.ndarray:
        return (values[mesh.cells[:, first]] + values[mesh.cells[:, second]]) / 2

    def solve(zero: Label, one: Label) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
        """Return the solution and its gradient at the vertices, and its `bulges` as in RuleFibres."""
        if mixed:
            return *mixed_harmonic(domain, zero, one), 0.0
        if quadratic:
            values, middles = quadratic_harmonic(domain, zero, one)
            bulges = middles - on_edges(values)
            return values, smooth_gradient(mesh, values, bulges), bulges
        values = harmonic(domain, zero, one)
        return values, smooth_gradient(mesh, values), 0.0

    depth, outward, bulges = solve(*wall_sides(mesh))
    if mesh.has("lv", "rv"):
        # Treat the septum as left ventricular wall, with the right endocardium as its outer surface.
        left, inward, left_bulges = solve(["rv", "epi"], "lv")
        across, through = np.linalg.norm([inward, outward], axis=2)
        septal = across / np.maximum(across + through, 1e-300)
        depth = depth + (1 - depth - left) * septal
        if quadratic:
            bulges = bulges - (bulges + left_bulges) * on_edges(septal)
        outward = outward - inward
    if axis is not None:
        direction = np.asarray(axis, dtype=float)
    elif mesh.has("y1") and not mesh.has("base"):
        direction = np.eye(mesh.dimension)[1]
    else:
        direction = long_axis(mesh)
    return RuleFibres(
        mesh, depth, outward, direction, angles, sheet_angles, np.asarray(bulges) if quadratic else None
    )


def along_the_wall(fibres: RuleFibres, domain: Domain) -> RuleFibres:
    """Return the fibres with a longitudinal direction e_l that follows the wall (Bayer 2012).

    e_l follows ∇ψ, where ψ is harmonic, 0 at the apex, and 1 on the base and the valve rings. Fibres then
    circle each valve, whereas a single long axis gives no direction where the wall is perpendicular to it.
    """
    mesh = domain.data
    ventricles = Ventricles(mesh)
    skin = ventricles.skin
    at_apex = [ventricles.apex_vertex, np.linalg.norm(skin.points - ventricles.apex, axis=1).argmin()]
    given = np.full(len(mesh.points), np.nan)
    given[np.isin(mesh.vertex_numbers, mesh.skin_vertices[at_apex])] = 0.0
    given[np.isin(mesh.vertex_numbers, mesh.skin_vertices[ventricles.rings])] = 1.0
    if mesh.has("base"):
        given[on_boundary(mesh, "base")] = 1.0
    return replace(fibres, baseward=unit(smooth_gradient(mesh, harmonic_through(domain, given))))


def with_rv_angles(fibres: RuleFibres, angles: Sequence[float]) -> RuleFibres:
    """Return the fibres with separate helix angles in degrees for the right free wall, blended over
    a cell.
    """
    mesh = fibres.mesh
    if not mesh.has("lv", "rv"):
        raise InputError("needs boundaries named lv and rv. Name them in mesh.boundaries, or leave it out.")
    is_right = Ventricles(mesh).coordinates(mesh.points).is_right
    return replace(fibres, rv_angles=angles, rv_share=is_right.astype(float))
