"""A simulation's meshes and fibres as slabs, under the names that its files give them."""

import numpy as np

from firecardiac.core.distributed_arrays import DistributedArray, RowScatter
from firecardiac.core.files import Json
from firecardiac.core.parallel import Comm
from firecardiac.mesh.meshdata import MeshData
from firecardiac.simulation import Simulation


def point_array(comm: Comm, mesh: MeshData) -> DistributedArray:
    """The positions of the whole mesh's vertices, in mm."""
    if mesh.comm is None:
        return DistributedArray.out_of(comm, mesh.points)
    return RowScatter(comm, mesh.vertex_numbers, mesh.vertex_count).slab(mesh.points)


def mesh_arrays(comm: Comm, mesh: MeshData, group: str = "mesh") -> dict[str, DistributedArray]:
    """The arrays of `mesh_contents`, for a mesh that may be in pieces."""
    by_cell = {"cells": mesh.vertex_numbers[mesh.cells], "cell_tags": mesh.cell_tags}
    if mesh.comm is None:
        slabs = {name: DistributedArray.out_of(comm, values) for name, values in by_cell.items()}
    else:
        routes = RowScatter(comm, mesh.cell_numbers, mesh.cell_count)
        slabs = {name: routes.slab(values) for name, values in by_cell.items()}
    slabs["points"] = point_array(comm, mesh)
    slabs["facets"] = DistributedArray.out_of(comm, mesh.skin_vertices[mesh.skin.facets])
    slabs["facet_tags"] = DistributedArray.out_of(comm, mesh.skin.facet_tags)
    return {f"{group}/{name}": slab for name, slab in slabs.items()}


def tag_names(mesh: MeshData) -> dict[str, Json]:
    """What `mesh_contents` says about a mesh."""
    return {"boundaries": mesh.boundaries, "regions": mesh.regions}


def sampled_fibres(simulation: Simulation) -> DistributedArray:
    """Shape (2, cells, d): the fibre and sheet directions at the centre of every cell."""
    domain = simulation.domain
    directions = simulation.fibres.directions(domain.owned_cells, domain.data.centroids[domain.owned_cells])
    return domain.cell_routes.slab(np.array(directions, dtype=np.float32), axis=1)
