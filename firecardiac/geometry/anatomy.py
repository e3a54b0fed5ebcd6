"""Find the base, endocardium and epicardium of one or two ventricles that were cut by a plane."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from firecardiac.geometry import simplices
from firecardiac.geometry.meshdata import MeshData

# A facet of the base is within this part of the heart's size from the cut, and its normal within a cosine:
# the first for a true plane, and failing that the second.
_LEVEL, _EXACT, _FLAT = 0.04, 0.995, 0.85
_DIRECTIONS_SAMPLED, _DIRECTIONS_TRIED = 300, 6


def _pieces(facets: np.ndarray) -> np.ndarray:
    edges = simplices.number_rows(np.sort(simplices.facets_of(facets).reshape(-1, 2), axis=1))
    touching = sparse.csr_array((np.ones(len(edges)), (np.arange(len(edges)) // 3, edges)))
    return connected_components(touching @ touching.T)[1]


def _sides(mesh: MeshData, base: np.ndarray, areas: np.ndarray) -> dict[str, np.ndarray] | None:
    """Without its base, the boundary of a heart falls into one outside and one or two cavities."""
    rest = np.flatnonzero(~base)
    if not len(rest) or not base.any():
        return None
    piece = _pieces(mesh.facets[rest])
    large = np.flatnonzero(np.bincount(piece, areas[rest]) > 0.02 * areas.sum())
    parts = [rest[piece == number] for number in large]
    arms = mesh.points[mesh.facets[:, 0]] - mesh.points[mesh.facets[base]].mean(axis=(0, 1))
    volumes = [(arms[part] * mesh.area_vectors[part]).sum() / 3 for part in parts]
    outside = [part for part, volume in zip(parts, volumes) if volume > 0]
    # The left ventricle is the rounder; the right is a crescent.
    cavities = sorted(
        ((v / areas[p].sum() ** 1.5, p) for p, v in zip(parts, volumes) if v < 0), key=lambda c: c[0]
    )
    if len(outside) != 1 or len(cavities) not in (1, 2):
        return None
    names = ("endo",) if len(cavities) == 1 else ("lv", "rv")
    found = {name: part for name, (_, part) in zip(names, cavities)} | {"epi": outside[0]}
    return {"base": np.setdiff1d(np.arange(len(base)), np.concatenate(parts))} | found


def find_anatomy(mesh: MeshData) -> dict[str, np.ndarray] | None:
    """The places in `mesh.facets` of base, epi, and endo or lv and rv. None if it is no cut ventricle."""
    if mesh.dimension != 3:
        return None
    areas, normals = np.linalg.norm(mesh.area_vectors, axis=1), simplices.unit(mesh.area_vectors)
    centres = mesh.points[mesh.facets].mean(axis=1)
    size = 2 * np.linalg.norm(centres - centres.mean(axis=0), axis=1).max()

    def cut_across(direction: np.ndarray, flat: float, level: float = _LEVEL) -> np.ndarray:
        heights = centres @ direction
        return (heights > heights.max() - level * size) & (normals @ direction > flat)

    marks = (np.arange(_DIRECTIONS_SAMPLED) + 0.5) / _DIRECTIONS_SAMPLED * areas.sum()
    directions = normals[np.unique(np.searchsorted(areas.cumsum(), marks))]
    # A cut is flat, where a wall only touches its tangent plane.
    scores = np.array([areas[cut_across(d, _EXACT)].sum() for d in directions])
    flattest = []
    for _ in range(_DIRECTIONS_TRIED):
        flattest.append(directions[scores.argmax()])
        scores[directions @ flattest[-1] > 0.95] = -1
    # A cut that is not quite flat still lies across a principal axis.
    principal = np.linalg.eigh(np.cov(centres.T, aweights=areas))[1].T[::-1]
    for flat, candidates in (
        (_EXACT, flattest),
        (_FLAT, [flattest[0], *principal, *-principal, *flattest[1:]]),
    ):
        for normal in candidates:
            for level in (4 * _LEVEL, 2 * _LEVEL, _LEVEL):
                normal = simplices.unit(mesh.area_vectors[cut_across(normal, flat, level)].sum(axis=0))
            if found := _sides(mesh, cut_across(normal, flat), areas):
                return found
    return None


FOUND = "found from the shape"


def with_anatomy(mesh: MeshData) -> MeshData:
    """Name the surfaces of a mesh that names none. Where numbered boundaries match them, those are used."""
    if any(mesh.has(name) for name in ("base", "endo", "epi")) or not (found := find_anatomy(mesh)):
        return mesh
    areas, numbers = np.linalg.norm(mesh.area_vectors, axis=1), {}
    for name, places in found.items():
        inside = np.isin(np.arange(len(areas)), places)
        tags = [
            t
            for t in mesh.boundaries
            if t.isdecimal() and areas[mesh.on(t) & inside].sum() > 0.9 * areas[mesh.on(t)].sum()
        ]
        if tags and areas[mesh.on(tags)].sum() > 0.9 * areas[inside].sum():
            numbers[name] = tags
    if len(numbers) == len(found):
        mesh, names = (
            mesh.with_names(numbers),
            [f"{name} = {' and '.join(tags)}" for name, tags in numbers.items()],
        )
    else:
        mesh, names = mesh.with_more_surfaces(found), list(found)
    return replace(mesh, notes=(*mesh.notes, f"{FOUND}: {', '.join(names)}"))


def was_found(mesh: MeshData) -> bool:
    return any(note.startswith(FOUND) for note in mesh.notes)
