"""P1 prolongation operators between the levels of a uniformly refined mesh, for geometric multigrid."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from firecardiac.core.distributed_arrays import RowScatter
from firecardiac.firedrake_internals import local_cell_nodes, owned_node_count
from firecardiac.mesh.domain import Domain


def prolongations(domain: Domain, components: int) -> tuple[list[PETSc.Mat], np.ndarray]:
    """Build the prolongation matrices for a P1 space with `components` components.

    A vertex of the coarser level keeps its value, and an edge's midpoint takes the mean of the edge's ends. A
    vertex has the same owner on every level, so the coarse meshes need not be built.

    Returns:
        The prolongation into each level from the next coarser one, finest first, and the coordinates in mm of
        this rank's vertices on the coarsest level.
    """
    mesh = domain.data
    comm = domain.comm
    assert mesh.levels
    space = fd.FunctionSpace(domain.mesh, "CG", 1)
    nodes = local_cell_nodes(space)
    vertices = np.empty(nodes.max(initial=-1) + 1, dtype=int)
    vertices[nodes] = domain.cell_vertices
    vertices = vertices[: owned_node_count(space)]

    maps = []
    for count in reversed(mesh.levels.vertex_counts):
        numbers = mesh.vertex_numbers[vertices]
        stays = numbers < count
        size = int(stays.sum())
        positions = RowScatter(comm, numbers[stays], count).slab((comm.exscan(size) or 0) + np.arange(size))
        parents = np.where(stays[:, None], numbers[:, None], mesh.levels.parents[vertices])
        columns = RowScatter(comm, parents.ravel(), count).fetch(positions)
        rows = np.repeat(np.arange(len(vertices)), 2)
        scalar = sparse.csr_array((np.full(len(rows), 0.5), (rows, columns)), (len(vertices), count))
        matrix = sparse.kron(scalar, sparse.eye_array(components), format="csr")
        matrix.eliminate_zeros()
        sizes = ((matrix.shape[0], None), (size * components, None))
        csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
        maps.append(PETSc.Mat().createAIJ(sizes, components, csr=csr, comm=comm))
        vertices = vertices[stays]
    return maps, mesh.points[vertices]
