"""Parallel mesh partitioning by recursive coordinate bisection.

While the mesh is read and partitioned, each rank holds only a block of rows of each cell or vertex array.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import sparse

from firecardiac.core.distributed_arrays import DistributedArray, RankExchange, RowScatter, Sliceable
from firecardiac.core.files import Json
from firecardiac.core.parallel import Comm, for_large_messages, together
from firecardiac.mesh.io.hdf5 import file_contents, stored_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.local_mesh import LocalMesh, Ownership, boundary_mesh_of, facets_within

# A mesh with fewer cells than this for each rank is not partitioned.
_MIN_CELLS_PER_RANK = 4
_BOUNDARY_ARRAYS = ("mesh/facets", "mesh/facet_tags")
# The number of bisection steps in the search for a cutting plane.
_BISECTIONS = 48


def _stays_whole(comm: Comm, cells: int) -> bool:
    return comm.size == 1 or cells < _MIN_CELLS_PER_RANK * comm.size


def _distributed_names(names: Iterable[str]) -> list[str]:
    """Return the names of a mesh file's arrays that have a row for each cell or vertex."""
    groups = ("mesh/", "point_data/", "cell_data/")
    return [name for name in names if name.startswith(groups) and name not in _BOUNDARY_ARRAYS]


def read_partitioned(comm: Comm, arrays: Mapping[str, Sliceable], about: Mapping[str, Json]) -> MeshData:
    """Read a stored mesh collectively, and return this rank's local mesh, or the whole of a very
    small mesh.
    """
    if _stays_whole(comm, arrays["mesh/cells"].shape[0]):
        return together(comm, lambda: stored_mesh(arrays, about))
    distributed = {name: DistributedArray.out_of(comm, arrays[name]) for name in _distributed_names(arrays)}
    facets, tags = together(comm, lambda: [arrays[name][...] for name in _BOUNDARY_ARRAYS])
    return _local_mesh(comm, distributed, facets, tags, about)


def distribute_mesh(comm: Comm, mesh: MeshData | None) -> MeshData:
    """Partition a mesh that only rank 0 holds, and return this rank's local mesh. Collective.

    A very small mesh is returned whole on every rank.
    """
    if _stays_whole(comm, comm.bcast(mesh and len(mesh.cells))):
        return comm.bcast(mesh)
    arrays, about = file_contents(mesh) if mesh else ({}, {})
    names, about = comm.bcast((list(arrays), about))
    distributed = {
        name: DistributedArray.scattered(comm, arrays.get(name)) for name in _distributed_names(names)
    }
    facets, tags = for_large_messages(comm).bcast([arrays.get(name) for name in _BOUNDARY_ARRAYS])
    return _local_mesh(comm, distributed, facets, tags, about)


def _local_mesh(
    comm: Comm,
    distributed: Mapping[str, DistributedArray],
    facets: np.ndarray,
    tags: np.ndarray,
    about: Mapping[str, Json],
) -> LocalMesh:
    all_cells = distributed["mesh/cells"]
    cell_count = all_cells.layout.count
    vertex_count = distributed["mesh/points"].layout.count
    owned = _owned_cells(comm, all_cells, distributed["mesh/points"])
    owned_vertices = RowScatter(comm, owned, cell_count).fetch(all_cells)
    numbers = np.union1d(owned, _neighbours(comm, owned, owned_vertices, vertex_count))

    to_cells = RowScatter(comm, numbers, cell_count)
    vertices, cells = np.unique(to_cells.fetch(all_cells), return_inverse=True)
    cells = cells.reshape(len(numbers), -1)
    to_vertices = RowScatter(comm, vertices, vertex_count)
    facet_numbers, own_facets = facets_within(cells, vertices, facets)
    arrays = {"mesh/cells": cells, "mesh/facets": own_facets, "mesh/facet_tags": tags[facet_numbers]}
    for name in distributed:
        if name not in arrays:
            routes = to_vertices if name.startswith(("mesh/points", "point_data/")) else to_cells
            arrays[name] = routes.fetch(distributed[name])

    own = stored_mesh(arrays, about)
    is_owned = np.isin(numbers, owned)
    skin, skin_vertices = boundary_mesh_of(facets, tags, own)
    share = Ownership(
        numbers, vertices, facet_numbers, is_owned, to_vertices, skin, skin_vertices, cell_count
    )
    return LocalMesh(**vars(own), share=share).with_points(own.points)


def _owned_cells(comm: Comm, cells: DistributedArray, points: DistributedArray) -> np.ndarray:
    """Return the global numbers of the cells that this rank will own, in ascending order."""
    vertices, corners = np.unique(cells.values, return_inverse=True)
    positions = RowScatter(comm, vertices, points.layout.count).fetch(points)
    centres = np.mean([positions[corner] for corner in corners.reshape(cells.values.shape).T], axis=0)
    numbers = np.arange(cells.layout.first, cells.layout.last)
    return RankExchange(comm, recursive_bisection(comm, centres, numbers / cells.layout.count)).out(numbers)


def recursive_bisection(comm: Comm, centres: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Assign a rank to each point by recursive coordinate bisection, with equal counts up to rounding.

    Each group of ranks cuts its points across the axis along which their variance is largest. `order`, which
    runs from 0 to 1, breaks ties between points that lie in the cutting plane.
    """

    def by_group(values: np.ndarray) -> np.ndarray:
        return comm.allreduce(np.bincount(group, values, comm.size))

    # A group is identified by its first rank.
    group = np.zeros(len(centres), dtype=int)
    ranks = np.zeros(comm.size, dtype=int)
    ranks[0] = comm.size
    reach = 2 * max(comm.allgather(np.abs(centres).max(initial=0)))
    while ranks.max() > 1:
        counts = by_group(np.ones(len(group))).clip(1)
        spreads = [by_group(x**2) - by_group(x) ** 2 / counts for x in centres.T]
        keys = centres[np.arange(len(group)), np.argmax(spreads, axis=0)[group]] + 1e-7 * reach * order
        upper_ranks = ranks // 2
        wanted = counts * upper_ranks // ranks.clip(1)
        cut = np.zeros(comm.size)
        for step in reach * 0.5 ** np.arange(1, _BISECTIONS):
            cut += step * np.sign(by_group(keys > cut[group]) - wanted)
        ranks -= upper_ranks
        group += np.where((keys > cut[group]) & (upper_ranks[group] > 0), ranks[group], 0)
        split = np.flatnonzero(upper_ranks)
        ranks[split + ranks[split]] = upper_ranks[split]
    return group


def _neighbours(comm: Comm, numbers: np.ndarray, cells: np.ndarray, vertex_count: int) -> np.ndarray:
    """Return the global numbers of all cells that touch a vertex which `cells` share with another rank."""
    vertices, corners = np.unique(cells, return_inverse=True)
    routes = RowScatter(comm, vertices, vertex_count)
    is_shared = routes.combined(np.ones(len(vertices), dtype=int), np.add) > 1
    cell, corner = np.nonzero(is_shared[corners.reshape(cells.shape)])
    touches = np.column_stack([cells[cell, corner], numbers[cell], np.full(len(cell), comm.rank)])

    # The rank whose block holds a shared vertex collects the cells and ranks that meet there, and sends those
    # cells' numbers to each of those ranks.
    vertex, number, rank = RankExchange(comm, touches[:, 0] // routes.layout.rows).out(touches).T
    vertex = vertex - routes.layout.first
    met, column = np.unique(number, return_inverse=True)
    ones = np.ones(len(vertex), dtype=bool)
    ranks_there = sparse.csr_array((ones, (rank, vertex)), (comm.size, routes.layout.rows))
    cells_there = sparse.csr_array((ones, (vertex, column)), (routes.layout.rows, len(met)))
    told, column = (ranks_there @ cells_there).nonzero()
    return RankExchange(comm, told).out(met[column])
