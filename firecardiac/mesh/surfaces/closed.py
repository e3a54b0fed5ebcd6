"""The assembly of triangles from several files into one closed surface."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from firecardiac.errors import InputError
from firecardiac.mesh import simplices
from firecardiac.mesh.io.cleaning import check_blocks, merged
from firecardiac.mesh.io.data_arrays import take_tags_from_data
from firecardiac.mesh.io.formats import read_raw, reading
from firecardiac.mesh.search import point_tree

# Points closer than this fraction of the extent are merged. It allows for six printed digits.
_MERGE_TOLERANCE = 1e-5
_MAX_LABELS = 30


@dataclass(frozen=True)
class ClosedSurface:
    """A closed triangulated surface, in which every edge belongs to exactly two triangles.

    Attributes:
        points: The vertex coordinates in mm, of shape (vertices, 3).
        triangles: The vertex indices, of shape (triangles, 3).
        sources: The index of the file from which each triangle came.
        labels: Each triangle's label within its file, or None if no file has several labels.
        label_names: The label of each name that a file defines.
        notes: Messages for the user about what was ignored or guessed.
    """

    points: np.ndarray
    triangles: np.ndarray
    sources: np.ndarray
    labels: np.ndarray | None = None
    label_names: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def patches(self) -> np.ndarray:
        """The patch number of each triangle. Triangles with the same file and label form a patch."""
        if self.labels is None:
            return self.sources
        return np.unique(np.column_stack([self.sources, self.labels]), axis=0, return_inverse=True)[1].ravel()

    @property
    def area(self) -> float:
        """The total area, in mm²."""
        return float(np.linalg.norm(simplices.area_vectors(self.points[self.triangles]), axis=1).sum())


def _triangles(path: Path, names: dict[str, int], notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Read a file's triangles, of shape (triangles, 3, 3), and their labels, which are 0 if all are equal."""
    raw = read_raw(path)
    with reading(path):
        blocks = [block for block in check_blocks(raw) if block.dimension == 2]
        if not blocks or raw.points.shape[1] != 3:
            raise InputError("holds no surface. Give triangles or quadrilaterals in 3D.")
        take_tags_from_data(blocks, None, notes)
        triangles = merged(blocks)
        corners = raw.points[triangles.nodes]
        if not np.isfinite(corners).all():
            raise InputError("has coordinates that are not numbers.")
    labels = np.asarray(triangles.tags)
    count = len(np.unique(labels))
    if count > _MAX_LABELS:
        notes.append(f"left out the {count} labels of {path.name}, which are too many for a heart's surfaces")
    if unused := [name for name in raw.point_data if re.search("label|tag|region", name.lower())]:
        notes.append(f"left out the point array {unused[0]} of {path.name}; labels have to be on the faces")
    if not 1 < count <= _MAX_LABELS:
        return corners, np.zeros_like(labels)
    names |= {name: tag for (dimension, name), tag in raw.names.items() if dimension == 2}
    return corners, labels


def closed_surface(paths: Sequence[Path], scale: float = 1.0) -> ClosedSurface:
    """Read triangles from files, merge coincident points, and check that they form a closed surface.

    `scale` is the length of the files' unit in mm.
    """
    names: dict[str, int] = {}
    notes: list[str] = []
    read = [_triangles(path, names, notes) for path in paths]
    parts = [scale * corners for corners, _ in read]
    labels = np.concatenate([own for _, own in read])
    sources = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    points, corners = np.unique(np.concatenate(parts).reshape(-1, 3), axis=0, return_inverse=True)
    pairs = point_tree(points).query_pairs(
        _MERGE_TOLERANCE * np.ptp(points, axis=0).max(), output_type="ndarray"
    )
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points), len(points)))
    group = connected_components(links, directed=False)[1]
    triangles = group[corners.ravel()].reshape(-1, 3)
    points = points[np.unique(group, return_index=True)[1]]

    ordered = np.sort(triangles, axis=1)
    is_proper = np.diff(ordered, axis=1).min(axis=1) > 0
    # A wall between two cavities may be in the files of both.
    distinct = np.sort(np.unique(ordered, axis=0, return_index=True)[1])
    chosen = distinct[is_proper[distinct]]
    surface = ClosedSurface(
        points,
        triangles[chosen],
        sources[chosen],
        labels[chosen] if labels.any() else None,
        names,
        tuple(notes),
    )
    _check_closed(surface, paths)
    return replace(surface, triangles=_consistently_oriented(surface.triangles))


def _consistently_oriented(triangles: np.ndarray) -> np.ndarray:
    """Reverse some triangles so that neighbours traverse their shared edge in opposite directions,
    for Gmsh.
    """
    count = len(triangles)
    edges = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
    first, second = np.argsort(simplices.number_rows(np.sort(edges, axis=1))).reshape(-1, 2).T
    disagree = edges[first, 0] == edges[second, 0]
    # Each triangle has a graph node for each orientation, linked to its neighbours' consistent orientations.
    rows = np.concatenate([first // 3, first // 3 + count])
    columns = np.concatenate([second // 3 + count * disagree, second // 3 + count * ~disagree])
    links = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(2 * count, 2 * count))
    side = connected_components(links, directed=False)[1]
    is_reversed = np.greater(side[:count, None], side[count:, None])
    return np.where(is_reversed, triangles[:, ::-1], triangles)


def _check_closed(surface: ClosedSurface, paths: Sequence[Path]) -> None:
    edges = np.sort(simplices.facets_of(surface.triangles).reshape(-1, 2), axis=1)
    numbers = simplices.number_rows(edges)
    counts = np.bincount(numbers)[numbers]
    problems = (
        (
            counts == 1,
            "have one triangle, so the surface is open",
            "Give the missing surface, or close the hole.",
        ),
        (counts > 2, "have three or more triangles", "Remove the caps or inner walls that meet there."),
    )
    for faulty, what, fix in problems:
        if faulty.any():
            first = int(faulty.argmax())
            place = ", ".join(f"{x:.4g}" for x in surface.points[edges[first, 0]])
            count = len(np.unique(numbers[faulty]))
            raise InputError(
                f"{paths[surface.sources[first // 3]]}: {count} edges {what}, as at [{place}] mm. {fix}"
            )
