"""A simulation's mesh and fibres as distributed arrays, under the names that they have in its files."""

import numpy as np

from firecardiac.core.distributed_arrays import DistributedArray, RowScatter
from firecardiac.core.files import Json
from firecardiac.core.parallel import Comm
from firecardiac.mesh.meshdata import MeshData
from firecardiac.simulation import Simulation


def point_array(comm: Comm, mesh: MeshData) -> DistributedArray:
    """Return the positions of the whole mesh's vertices in mm, as a distributed array."""
    if mesh.comm is None:
        return DistributedArray.out_of(comm, mesh.points)
    return RowScatter(comm, mesh.vertex_numbers, mesh.vertex_count).slab(mesh.points)


def mesh_arrays(comm: Comm, mesh: MeshData, group: str = "mesh") -> dict[str, DistributedArray]:
    """Return the arrays of `mesh_contents` as distributed arrays, for a whole or a partitioned mesh."""
    by_cell = {"cells": mesh.vertex_numbers[mesh.cells], "cell_tags": mesh.cell_tags}
    if mesh.comm is None:
        arrays = {name: DistributedArray.out_of(comm, values) for name, values in by_cell.items()}
    else:
        routes = RowScatter(comm, mesh.cell_numbers, mesh.cell_count)
        arrays = {name: routes.slab(values) for name, values in by_cell.items()}
    arrays["points"] = point_array(comm, mesh)
    arrays["facets"] = DistributedArray.out_of(comm, mesh.skin_vertices[mesh.skin.facets])
    arrays["facet_tags"] = DistributedArray.out_of(comm, mesh.skin.facet_tags)
    return {f"{group}/{name}": array for name, array in arrays.items()}


def tag_names(mesh: MeshData) -> dict[str, Json]:
    """Return the names of the mesh's boundaries and regions, as in the metadata of `mesh_contents`."""
    return {"boundaries": mesh.boundaries, "regions": mesh.regions}


def sampled_fibres(simulation: Simulation) -> DistributedArray:
    """Return the fibre and sheet directions at the centre of every cell, with shape (2, cells, d)."""
    domain = simulation.domain
    directions = simulation.fibres.directions(domain.owned_cells, domain.data.centroids[domain.owned_cells])
    return domain.cell_routes.slab(np.array(directions, dtype=np.float32), axis=1)
