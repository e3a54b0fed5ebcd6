"""Boundaries that are given in separate files, and matched to the mesh by position."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh import simplices
from firecardiac.mesh.io.carp import read_surf
from firecardiac.mesh.io.chaste import tri_readings
from firecardiac.mesh.io.cleaning import check_blocks, merged
from firecardiac.mesh.io.data_arrays import has_fibres
from firecardiac.mesh.io.fibre_files import MISMATCH, fibre_vectors, matching_points
from firecardiac.mesh.io.formats import read_raw, reading
from firecardiac.mesh.io.parsing import companion
from firecardiac.mesh.io.raw import FileNumbering, RawMesh
from firecardiac.mesh.io.tetgen import read_sur
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.search import point_tree

__all__ = ["facets_on_surface", "fibre_vectors", "has_fibres", "with_boundary_file"]


def _read_facets(path: Path, file_points: np.ndarray) -> RawMesh:
    """Read a boundary file. If it has no points of its own, its indices refer to `file_points`."""
    suffix = path.suffix.lower()
    if suffix == ".surf":
        return read_surf(path, file_points)
    if suffix == ".sur" and not companion(path, ".node").exists():
        from_one = FileNumbering(np.arange(len(file_points)) + 1)
        return RawMesh(file_points, [read_sur(path, from_one)])
    return read_raw(path)


def with_boundary_file(raw: RawMesh, path: str | Path) -> RawMesh:
    """Return the mesh with its tagged facets replaced by those of a second file."""
    dimension = max((block.dimension for block in raw.blocks), default=0)
    with reading(path):
        other = _read_facets(Path(path), raw.points)
        sides = [block for block in check_blocks(other) if block.dimension == dimension - 1]
        if not sides:
            raise InputError("holds no facets. Give the file with the tagged triangles.")
        for block in sides:
            used, position = np.unique(block.nodes, return_inverse=True)
            twins = matching_points(other.points[used], raw.points)
            if twins is None:
                raise InputError(f"its points are not those of the mesh. {MISMATCH}")
            block.nodes = twins[position].reshape(block.nodes.shape)
    solids = [block for block in raw.blocks if block.dimension == dimension]
    own_tags = {key: tags for key, tags in raw.more_tags.items() if key not in other.names}
    return replace(
        raw,
        blocks=solids + sides,
        names=raw.names | other.names,
        more_tags=own_tags | other.more_tags,
        notes=raw.notes + other.notes,
    )


def facets_on_surface(mesh: MeshData, path: str | Path, file_points: np.ndarray, scale: float) -> np.ndarray:
    """Return the indices in `mesh.facets` of the facets that a surface file covers.

    Args:
        mesh: The mesh.
        path: The surface file. Its triangles need not be the mesh's own.
        file_points: The points of the mesh's file, to which .surf, .sur and .tri files refer.
        scale: The length of the files' unit, in mm.
    """
    with reading(path):
        if Path(path).suffix.lower() == ".tri" and mesh.dimension == 3:
            return _facets_of_tri(mesh, Path(path), file_points * scale)
        raw = _read_facets(Path(path), file_points)
        blocks = [block for block in check_blocks(raw) if block.dimension == 2]
        if not blocks or mesh.dimension != 3:
            raise InputError("a surface file needs triangles or quadrilaterals, and a 3D mesh.")
        corners = raw.points[merged(blocks).nodes] * scale
        twins = matching_points(corners.reshape(-1, 3), mesh.points)
        if twins is not None:
            places = simplices.find_rows(twins.reshape(-1, 3), mesh.facets)
            if (places >= 0).all():
                return np.unique(places)
        places = _facets_near(mesh, corners)
        covered_area = np.linalg.norm(mesh.area_vectors[places], axis=1).sum()
        given_area = np.linalg.norm(simplices.area_vectors(corners), axis=1).sum()
        if covered_area < 0.5 * given_area or not len(places):
            raise InputError(f"does not lie on the mesh's boundary. {MISMATCH}")
        return places


def _facets_of_tri(mesh: MeshData, path: Path, file_points: np.ndarray) -> np.ndarray:
    """Return the facets of a .tri file, numbered from 0 or 1 as fits. Chaste treats it as a node list."""
    as_triangles = []
    as_nodes = []
    for block in tri_readings(path, len(file_points)):
        twins = matching_points(file_points[block.nodes.ravel()], mesh.points)
        if twins is None:
            continue
        places = simplices.find_rows(twins.reshape(-1, 3), mesh.facets)
        if (places >= 0).all():
            as_triangles.append(np.unique(places))
        spanned = np.flatnonzero(np.isin(mesh.facets, twins).all(axis=1))
        if np.isin(twins, mesh.facets[spanned]).all():
            as_nodes.append(spanned)
    fitting = as_triangles or as_nodes
    if not fitting:
        raise InputError(f"does not lie on the mesh's boundary. {MISMATCH}")
    if len(fitting) > 1:
        raise InputError("fits whether its nodes count from 0 or 1. Add the line '# from 0' or '# from 1'.")
    return fitting[0]


def _facets_near(mesh: MeshData, triangles: np.ndarray) -> np.ndarray:
    """Return the facets whose centroids lie over one of the triangles, close to it and roughly parallel."""
    triangles = triangles[simplices.area_vectors(triangles).any(axis=1)]
    centres = mesh.points[mesh.facets].mean(axis=1)
    normals = simplices.unit(simplices.area_vectors(triangles))
    sizes = np.sqrt(2 * np.linalg.norm(mesh.area_vectors, axis=1))
    # Extend each triangle to a tetrahedron of unit height, whose last barycentric coordinate is the distance
    # from the triangle.
    solids = np.concatenate([triangles, triangles[:, :1] + normals[:, None]], axis=1)
    reach = np.sqrt(2 * np.linalg.norm(simplices.area_vectors(triangles), axis=1))
    first_to_last = np.arange(min(16, len(triangles))) + 1
    nearest = point_tree(triangles.mean(axis=1)).query(centres, k=first_to_last)[1]
    covered = np.zeros(len(centres), dtype=bool)
    for near in nearest.T:
        weights = simplices.barycentric(solids[near], centres)
        weights[:, 0] += weights[:, 3]  # the first three now give the centre's projection onto the triangle
        parallel = np.abs((normals[near] * simplices.unit(mesh.area_vectors)).sum(axis=1)) > 0.7
        close = np.abs(weights[:, 3]) < 0.25 * np.maximum(sizes, reach[near])
        margin = 0.1 * np.minimum(1, sizes / reach[near]) + 0.02
        over = weights[:, :3].min(axis=1) > -margin
        covered |= parallel & close & over
    return np.flatnonzero(covered)
