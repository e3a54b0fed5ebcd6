"""Divide a mesh among the ranks, with no rank holding more than a slab of it on the way."""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import sparse

from firecardiac.core.distributed_arrays import DistributedArray, RankExchange, RowScatter, Sliceable
from firecardiac.core.files import Json
from firecardiac.core.parallel import Comm, for_large_messages, together
from firecardiac.mesh.io.hdf5 import file_contents, stored_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.local_mesh import LocalMesh, Ownership, boundary_mesh_of, facets_within

# A mesh with fewer cells than this for each rank is left whole.
_FEWEST_CELLS = 4
_ON_THE_SKIN = ("mesh/facets", "mesh/facet_tags")
# Halvings of the interval in which a cut is sought.
_BISECTIONS = 48


def _stays_whole(comm: Comm, cells: int) -> bool:
    return comm.size == 1 or cells < _FEWEST_CELLS * comm.size


def _divided(names: Iterable[str]) -> list[str]:
    """Those of a mesh file's arrays that have a row for each cell or vertex."""
    groups = ("mesh/", "point_data/", "cell_data/")
    return [name for name in names if name.startswith(groups) and name not in _ON_THE_SKIN]


def read_partitioned(comm: Comm, arrays: Mapping[str, Sliceable], about: Mapping[str, Json]) -> MeshData:
    """This rank's piece of a stored mesh, which all ranks read at once."""
    if _stays_whole(comm, arrays["mesh/cells"].shape[0]):
        return together(comm, lambda: stored_mesh(arrays, about))
    slabs = {name: DistributedArray.out_of(comm, arrays[name]) for name in _divided(arrays)}
    facets, tags = together(comm, lambda: [arrays[name][...] for name in _ON_THE_SKIN])
    return _piece(comm, slabs, facets, tags, about)


def distribute_mesh(comm: Comm, mesh: MeshData | None) -> MeshData:
    """This rank's piece of a mesh that rank 0 alone has."""
    if _stays_whole(comm, comm.bcast(mesh and len(mesh.cells))):
        return comm.bcast(mesh)
    arrays, about = file_contents(mesh) if mesh else ({}, {})
    names, about = comm.bcast((list(arrays), about))
    slabs = {name: DistributedArray.scattered(comm, arrays.get(name)) for name in _divided(names)}
    facets, tags = for_large_messages(comm).bcast([arrays.get(name) for name in _ON_THE_SKIN])
    return _piece(comm, slabs, facets, tags, about)


def _piece(
    comm: Comm,
    slabs: Mapping[str, DistributedArray],
    facets: np.ndarray,
    tags: np.ndarray,
    about: Mapping[str, Json],
) -> LocalMesh:
    all_cells = slabs["mesh/cells"]
    cell_count = all_cells.layout.count
    vertex_count = slabs["mesh/points"].layout.count
    owned = _owned_cells(comm, all_cells, slabs["mesh/points"])
    owned_vertices = RowScatter(comm, owned, cell_count).fetch(all_cells)
    numbers = np.union1d(owned, _neighbours(comm, owned, owned_vertices, vertex_count))

    to_cells = RowScatter(comm, numbers, cell_count)
    vertices, cells = np.unique(to_cells.fetch(all_cells), return_inverse=True)
    cells = cells.reshape(len(numbers), -1)
    to_vertices = RowScatter(comm, vertices, vertex_count)
    facet_numbers, own_facets = facets_within(cells, vertices, facets)
    arrays = {"mesh/cells": cells, "mesh/facets": own_facets, "mesh/facet_tags": tags[facet_numbers]}
    for name in slabs:
        if name not in arrays:
            routes = to_vertices if name.startswith(("mesh/points", "point_data/")) else to_cells
            arrays[name] = routes.fetch(slabs[name])

    own = stored_mesh(arrays, about)
    is_owned = np.isin(numbers, owned)
    skin, skin_vertices = boundary_mesh_of(facets, tags, own)
    share = Ownership(
        numbers, vertices, facet_numbers, is_owned, to_vertices, skin, skin_vertices, cell_count
    )
    return LocalMesh(**vars(own), share=share).with_points(own.points)


def _owned_cells(comm: Comm, cells: DistributedArray, points: DistributedArray) -> np.ndarray:
    """The numbers of the cells that this rank is to own, in rising order."""
    vertices, corners = np.unique(cells.values, return_inverse=True)
    positions = RowScatter(comm, vertices, points.layout.count).fetch(points)
    centres = np.mean([positions[corner] for corner in corners.reshape(cells.values.shape).T], axis=0)
    numbers = np.arange(cells.layout.first, cells.layout.last)
    return RankExchange(comm, recursive_bisection(comm, centres, numbers / cells.layout.count)).out(numbers)


def recursive_bisection(comm: Comm, centres: np.ndarray, order: np.ndarray) -> np.ndarray:
    """A rank for each point, by recursive coordinate bisection. The ranks' counts are equal, to rounding.

    Each group of ranks cuts its points across the axis along which they spread most. `order`, from 0 to 1,
    decides among points that lie in the plane of a cut.
    """

    def by_group(values: np.ndarray) -> np.ndarray:
        return comm.allreduce(np.bincount(group, values, comm.size))

    # A group goes by its first rank.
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
    """The numbers of all cells, on any rank, that touch a vertex which these share with another rank."""
    vertices, corners = np.unique(cells, return_inverse=True)
    routes = RowScatter(comm, vertices, vertex_count)
    is_shared = routes.combined(np.ones(len(vertices), dtype=int), np.add) > 1
    cell, corner = np.nonzero(is_shared[corners.reshape(cells.shape)])
    touches = np.column_stack([cells[cell, corner], numbers[cell], np.full(len(cell), comm.rank)])

    # Each shared vertex's slab learns which cells and ranks meet there, and tells the ranks of the cells.
    vertex, number, rank = RankExchange(comm, touches[:, 0] // routes.layout.rows).out(touches).T
    vertex = vertex - routes.layout.first
    met, column = np.unique(number, return_inverse=True)
    ones = np.ones(len(vertex), dtype=bool)
    ranks_there = sparse.csr_array((ones, (rank, vertex)), (comm.size, routes.layout.rows))
    cells_there = sparse.csr_array((ones, (vertex, column)), (routes.layout.rows, len(met)))
    told, column = (ranks_there @ cells_there).nonzero()
    return RankExchange(comm, told).out(met[column])
