"""Uniform refinement of a whole or partitioned mesh, which records the hierarchy for multigrid."""

from dataclasses import dataclass, replace

import numpy as np

from firecardiac.core.distributed_arrays import RowScatter
from firecardiac.mesh import simplices
from firecardiac.mesh.fibres import Directions, Fibres
from firecardiac.mesh.meshdata import Levels, MeshData
from firecardiac.mesh.parallel.local_mesh import LocalMesh, Ownership, boundary_mesh_of, facets_within
from firecardiac.mesh.subdivision import Subdivision


@dataclass(frozen=True)
class InheritedFibres:
    """The fibre field of a whole coarse mesh, evaluated on a refinement with `children` cells in each."""

    coarse: Fibres
    children: int

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """Return the coarse field's fibre and sheet vectors at the same points."""
        return self.coarse.directions(cells // self.children, points)


def refine_uniformly(mesh: MeshData) -> MeshData:
    """Bisect every edge, so that each cell has 2^d children. The numbering is independent of the partition.

    Existing vertices keep their numbers, and the children of a cell or facet are numbered consecutively.
    Vectors on the vertices are interpolated as directions, whose signs are ignored.
    """
    fine = Subdivision(mesh, 2)
    vertices, edges = fine.entity_vertices()
    ends = np.vstack([np.repeat(vertices, 2, axis=1), edges])
    points = mesh.points[ends].mean(axis=1)
    children = 2**mesh.dimension

    facets, corners = fine.fine_facets(None)
    outward = np.repeat(mesh.area_vectors, children // 2, axis=0)
    inward = (simplices.area_vectors(corners) * outward).sum(axis=1) < 0
    facets[inward] = facets[inward, ::-1]

    earlier = mesh.levels or Levels(mesh, (), mesh.vertex_numbers[ends[: len(vertices)]])
    parents = np.vstack([earlier.parents, mesh.vertex_numbers[edges]])
    result = MeshData(
        points=points,
        cells=simplices.positively_oriented(points, fine.fine_cells().astype(int)),
        facets=facets.astype(int),
        facet_tags=np.repeat(mesh.facet_tags, children // 2),
        boundaries=mesh.boundaries,
        cell_tags=np.repeat(mesh.cell_tags, children),
        regions=mesh.regions,
        point_data={name: _mean_direction(values[ends]) for name, values in mesh.point_data.items()},
        cell_data={name: np.repeat(values, children, axis=0) for name, values in mesh.cell_data.items()},
        notes=mesh.notes,
        findings=mesh.findings,
        levels=Levels(earlier.coarsest, (*earlier.vertex_counts, mesh.vertex_count), parents),
    )
    return _as_local_mesh(result, mesh, fine) if isinstance(mesh, LocalMesh) else result


def _mean_direction(at_ends: np.ndarray) -> np.ndarray:
    """Return the mean of two directions, after aligning the sign of the second with the first.

    Two scalars are simply averaged.
    """
    first, second = at_ends.swapaxes(0, 1)
    if first.ndim == 1:
        return (first + second) / 2
    return (first + np.where((first * second).sum(axis=1, keepdims=True) < 0, -second, second)) / 2


def _numbers_of_children(numbers: np.ndarray, children: int) -> np.ndarray:
    return (numbers[:, None] * children + np.arange(children)).ravel()


def _as_local_mesh(mesh: MeshData, coarse: LocalMesh, fine: Subdivision) -> LocalMesh:
    """Turn a refined local mesh into a LocalMesh, dropping the cells that no longer touch an owned cell."""
    assert mesh.levels
    children = 2**mesh.dimension
    numbering = fine.whole_numbering()
    is_owned = np.repeat(coarse.counted, children)
    is_touched = np.zeros(len(mesh.points), dtype=bool)
    is_touched[mesh.cells[is_owned]] = True
    kept = is_touched[mesh.cells].any(axis=1)
    used, cells = np.unique(mesh.cells[kept], return_inverse=True)
    cells = cells.reshape(-1, mesh.dimension + 1)
    vertices = numbering.starts[used]

    # A facet's children are the same on every rank that has it.
    all_facets = np.empty((len(coarse.skin.facets) * children // 2, mesh.dimension), dtype=int)
    own = (_numbers_of_children(coarse.share.facets, children // 2), numbering.starts[mesh.facets])
    for numbers, theirs in coarse.from_all(own):
        all_facets[numbers] = theirs
    skin, skin_vertices = boundary_mesh_of(
        all_facets, np.repeat(coarse.skin.facet_tags, children // 2), coarse
    )
    facet_numbers, facets = facets_within(cells, vertices, all_facets)

    share = Ownership(
        cells=_numbers_of_children(coarse.cell_numbers, children)[kept],
        vertices=vertices,
        facets=facet_numbers,
        is_owned=is_owned[kept],
        routes=RowScatter(coarse.comm, vertices, numbering.node_count),
        skin=skin,
        skin_vertices=skin_vertices,
        cell_count=coarse.cell_count * children,
    )
    trimmed = replace(
        mesh,
        cells=cells,
        facets=facets,
        facet_tags=skin.facet_tags[facet_numbers],
        cell_tags=mesh.cell_tags[kept],
        point_data={name: values[used] for name, values in mesh.point_data.items()},
        cell_data={name: values[kept] for name, values in mesh.cell_data.items()},
        levels=replace(mesh.levels, parents=mesh.levels.parents[used]),
    )
    return LocalMesh(**vars(trimmed), share=share).with_points(mesh.points[used])
