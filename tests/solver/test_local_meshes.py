"""Pieces of a mesh, on three ranks, against the whole mesh in one process."""

import numpy as np
import pytest
from helpers import python

from firecardiac.anatomy.landmarks import cavity_volume, locate, long_axis
from firecardiac.core.distributed_arrays import DistributedArray, RowScatter
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel import reductions
from firecardiac.mesh.parallel.partition import distribute_mesh, recursive_bisection
from firecardiac.mesh.refinement import refine_uniformly
from firecardiac.mesh.simplices import exterior_facets, find_rows
from firecardiac.mesh.subdivision import Subdivision, refined
from firecardiac.meshing import shapes

pytestmark = pytest.mark.slow


def shuffled(mesh):
    """With its cells and vertices in no order, as a mesher may leave them."""
    rng = np.random.default_rng(0)
    vertices, cells = rng.permutation(len(mesh.points)), rng.permutation(len(mesh.cells))
    numbers = np.argsort(vertices)
    directions = {"fibre": rng.normal(size=mesh.points.shape)}
    arrays = (mesh.points[vertices], numbers[mesh.cells[cells]], numbers[mesh.facets], mesh.facet_tags)
    return MeshData(*arrays, mesh.boundaries, cells % 5, point_data=directions)


def meshes():
    return [shuffled(shapes.ellipsoid(3.0)), shapes.box([5, 3], 0.5), shapes.box([3, 2, 1], 1)]


def assert_is_a_piece_of(piece, whole):
    cells, vertices = piece.cell_numbers, piece.vertex_numbers
    assert np.array_equal(vertices[piece.cells], whole.cells[cells])
    assert np.array_equal(piece.points, whole.points[vertices])
    assert np.array_equal(piece.cell_tags, whole.cell_tags[cells])
    for name, values in whole.point_data.items():
        assert np.array_equal(piece.point_data[name], values[vertices])
    owned = cells[piece.counted]
    assert np.array_equal(np.sort(np.concatenate(piece.from_all(owned))), np.arange(len(whole.cells)))
    assert np.array_equal(cells, np.flatnonzero(np.isin(whole.cells, whole.cells[owned]).any(axis=1)))

    facets, their_cells = exterior_facets(whole.points, whole.cells)
    is_own = np.isin(their_cells[find_rows(whole.facets, facets)], cells)
    assert np.array_equal(vertices[piece.facets], whole.facets[is_own])
    assert np.array_equal(piece.facet_tags, whole.facet_tags[is_own])
    assert np.array_equal(piece.skin_vertices[piece.skin.facets], whole.facets)
    assert (piece.extent, piece.thickness) == pytest.approx((whole.extent, whole.thickness))


def check_pieces_and_their_halves(comm):
    for whole in meshes():
        piece = distribute_mesh(comm, whole if comm.rank == 0 else None)
        assert np.ptp(piece.from_all(piece.counted.sum())) <= 1
        for _ in range(2):
            assert_is_a_piece_of(piece, whole)
            piece, whole = refine_uniformly(piece), refine_uniformly(whole)
        assert_is_a_piece_of(piece, whole)
        assert np.array_equal(piece.levels.parents, whole.levels.parents[piece.vertex_numbers])


def check_the_nodes_numbers(comm):
    for whole in meshes():
        piece = distribute_mesh(comm, whole if comm.rank == 0 else None)
        for divisions in (1, 2, 5):
            fine, expected = Subdivision(piece, divisions), Subdivision(whole, divisions)
            numbering = fine.whole_numbering()
            nodes = fine.nodes_of(np.arange(len(piece.cells)), numbering.starts)
            assert np.array_equal(nodes, expected.nodes_of(piece.cell_numbers))
            assert numbering.node_count == expected.node_count


def check_answers_about_the_whole(comm):
    whole = meshes()[0]
    piece = distribute_mesh(comm, whole if comm.rank == 0 else None)
    assert long_axis(piece) == pytest.approx(long_axis(whole))
    assert cavity_volume(piece, "endo") == pytest.approx(cavity_volume(whole, "endo"))
    for values in (whole.volumes, whole.cell_tags, np.where(whole.centroids[:, 2] > 2, 1.0, 0.0)):
        own = values[piece.cell_numbers]
        assert reductions.global_sum(piece, own) == pytest.approx(values.sum())
        for percent in (0, 1, 50, 95, 100):
            found = reductions.global_percentile(piece, own[piece.counted], percent)
            assert found == pytest.approx(np.percentile(values, percent), rel=1e-14)
    sums = reductions.around_vertices(piece, piece.volumes[:, None])
    assert sums == pytest.approx(
        reductions.around_vertices(whole, whole.volumes[:, None])[piece.vertex_numbers]
    )
    for point in whole.points[:20]:
        cell, expected = locate(piece, point)[0], locate(whole, point)[0]
        assert piece.cell_numbers[cell] == expected if cell >= 0 else expected not in piece.cell_numbers


def check_rows_go_to_slabs_and_back(comm):
    for count in (1, 2, 7, 200_000):
        whole = np.arange(3.0 * count).reshape(3, count)
        numbers = np.random.default_rng(count).permutation(count)[comm.rank :: comm.size]
        routes = RowScatter(comm, numbers, count)
        assert np.array_equal(
            routes.slab(whole[:, numbers], axis=1).values, DistributedArray.out_of(comm, whole, 1).values
        )
        assert np.array_equal(routes.read(whole, axis=1), whole[:, numbers])


def check_parts_are_compact(comm):
    x = np.random.default_rng(comm.rank).uniform(0, [9, 1], (1000, 2))
    ranks = recursive_bisection(comm, x, np.zeros(len(x)))
    assert np.mean(ranks == x[:, 0] // 3) > 0.95


CHECKS = [name for name in dir() if name.startswith("check_")]


def test_pieces_on_three_ranks():
    assert python("-m", "mpi4py", __file__, ranks=3).stdout.split() == CHECKS


@pytest.mark.parametrize("whole", meshes(), ids=["ventricle", "sheet", "block"])
def test_halving_keeps_the_shape_its_boundaries_and_the_lines_of_fibres(whole):
    fine = refine_uniformly(whole)
    assert fine.volumes.min() > 0 and fine.volume == pytest.approx(whole.volume)
    facets, _ = exterior_facets(fine.points, fine.cells)
    assert len(facets) == len(fine.facets) and (find_rows(fine.facets, facets) >= 0).all()
    for name in whole.boundaries:
        before, after = (mesh.area_vectors[mesh.on(name)].sum(axis=0) for mesh in (whole, fine))
        assert after == pytest.approx(before, abs=1e-9)
    assert fine.points == pytest.approx(whole.points[fine.levels.parents].mean(axis=1))

    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(whole.points), 1))
    either_way = MeshData.untagged(whole.points, whole.cells, point_data={"fibre": signs * [0.6, 0.8]})
    for finer in (refine_uniformly(either_way), refined(either_way, 3)):
        assert np.abs(finer.point_data["fibre"] @ [0.6, 0.8]) == pytest.approx(1)


if __name__ == "__main__":
    from mpi4py import MPI

    for name in CHECKS:
        globals()[name](MPI.COMM_WORLD)
        if MPI.COMM_WORLD.rank == 0:
            print(name, flush=True)
