"""Tetrahedral meshing of the volume between closed surfaces, with Gmsh.

Thin walls get coarse tetrahedra too. Edges are shortened only where facets would intersect or slivers would
form.
"""

import re
import signal
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from firecardiac.anatomy.boundaries import FOUND, anatomy_warnings, with_anatomy
from firecardiac.anatomy.cavities import area_of, cavities_among
from firecardiac.anatomy.landmarks import enclosed_volume
from firecardiac.core.memory import check_memory
from firecardiac.core.subprocesses import Crash, isolated
from firecardiac.errors import InputError
from firecardiac.mesh.meshdata import MeshData, quality
from firecardiac.mesh.surfaces.closed import ClosedSurface, closed_surface
from firecardiac.mesh.surfaces.intersections import faulty_triangles
from firecardiac.mesh.surfaces.projection import NearestPoints, fit_to_surface
from firecardiac.meshing.gmsh_session import (
    TRIANGLE,
    add_geometry,
    elements,
    gmsh,
    session,
    solid_mesh,
    tetrahedra,
)

# A cell whose quality is below this is a sliver.
SLIVER = 0.04
_MAX_ROUNDS = 25
# The number of further remeshing rounds that try to remove slivers, once a valid mesh exists.
_ROUNDS_FOR_SLIVERS = 6
# The factor by which the edge length is reduced at an intersection or a sliver.
_SHORTENING = 0.7
# The growth of the edge length with distance from such a place, in mm per mm.
_GROWTH = 0.8
# The minimum edge length, as a fraction of the spacing.
_MIN_EDGE_FRACTION = 0.08
# The fixed part of the CPU time limit for one round. The limit is over five times a round's usual time.
_MIN_SECONDS = 6.0
# The part of that limit that grows with the number of facets.
_SECONDS_PER_FACET = 0.01

# The fractions of the requested spacing that are tried in turn.
_SPACING_FRACTIONS = (1.0, 0.8, 0.6, 0.45)
# The next fraction is tried if any cell's quality is below this.
_MIN_QUALITY = 0.03
# The maximum area of a base, as a fraction of the whole surface.
_MAX_BASE_FRACTION = 0.15
# For each boundary name, the words that a file's name must contain. The first match is used.
_NAMES = {
    "base": [r"base"],
    "epi": [r"epi(card\w*)?"],
    "lv": [r"lv|left", r"endo(card\w*)?"],
    "rv": [r"rv|right", r"endo(card\w*)?"],
}


class _Sizes:
    """A mesh size field, which equals the spacing except near the intersections and slivers found so far."""

    def __init__(self, spacing: float) -> None:
        self._spacing = spacing
        self._centres = np.empty((0, 3))
        self._lengths = np.empty(0)

    def at(self, point: np.ndarray) -> float:
        distances = np.linalg.norm(self._centres - point, axis=1)
        return float((self._lengths + _GROWTH * distances).min(initial=self._spacing))

    def shorten_at(self, corners: np.ndarray) -> None:
        centres = corners.mean(axis=1)
        self._lengths = np.append(self._lengths, [_SHORTENING * self.at(centre) for centre in centres])
        self._centres = np.vstack([self._centres, centres])


def remeshed(surface: ClosedSurface, spacing: float) -> tuple[MeshData, bool] | None:
    """Remesh a surface and its interior with edges of about `spacing` mm.

    Returns:
        The mesh and whether some of its edges had to be shortened, or None if Gmsh fails.
    """
    # Gmsh may never stop splitting a patch whose outline crosses itself, so it runs in a separate process
    # with a time limit.
    facets = 2.3 * surface.area / spacing**2
    seconds = _MIN_SECONDS + _SECONDS_PER_FACET * (facets + len(surface.triangles) / 10)
    with suppress(Crash):
        return isolated(lambda: _remeshed(surface, spacing, seconds))
    return None


def _remeshed(surface: ClosedSurface, spacing: float, seconds: float) -> tuple[MeshData, bool] | None:
    found: list[tuple[MeshData, bool]] = []
    sizes = _Sizes(spacing)
    with suppress(InputError), session(spacing, "", ""):
        signal.setitimer(signal.ITIMER_PROF, seconds)
        add_geometry(surface, spacing, remesh=True)
        for attempt in range(_MAX_ROUNDS):
            signal.setitimer(signal.ITIMER_PROF, seconds)
            gmsh.model.mesh.generate(2)
            points, triangles, _ = elements(TRIANGLE)
            faults = points[triangles[faulty_triangles(points, triangles)]]
            if not len(faults):
                mesh = solid_mesh()
                found.append((mesh, attempt > 0))
                faults = mesh.points[mesh.cells[quality(mesh) < SLIVER]]
                if not len(faults) or len(found) > _ROUNDS_FOR_SLIVERS:
                    break
            sizes.shorten_at(faults)
            gmsh.model.mesh.clear()
            gmsh.option.setNumber("Mesh.MeshSizeMin", _MIN_EDGE_FRACTION * spacing)
            gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
            gmsh.model.mesh.setSizeCallback(lambda _, __, x, y, z, ___: sizes.at(np.array([x, y, z])))
    return max(found, key=lambda own: quality(own[0]).min(), default=None)


def tetrahedralise(
    paths: Sequence[Path], spacing: float, scale: float = 1.0, names: Sequence[str | None] = ()
) -> MeshData:
    """Mesh the volume that some surface files enclose together. A closed surface inside another is a cavity.

    Args:
        paths: The surface files. The kth file becomes boundary k, counting from 1.
        spacing: The target edge length, in mm.
        scale: The length of the files' unit, in mm.
        names: The name of each file's boundary. A missing name is inferred from the file's name, or else from
            the surface's shape.

    Raises:
        InputError: If the surfaces are not closed, are too small for the spacing, or cannot be meshed.
    """
    surface = closed_surface(paths, scale)
    # Assume 8 cells of 1.5 kB for each cube of the spacing, and a wall that fills a fifth of its box.
    cubes = np.prod(np.ptp(surface.points, axis=0)) / 5 / spacing**3 + surface.area / spacing**2
    check_memory(12_000 * cubes, f"--spacing {spacing:g}", "Raise it, or check --unit.")
    extent = np.ptp(surface.points, axis=0).max()
    if extent < 3 * spacing:
        raise InputError(
            f"the surfaces are only {extent:.3g} mm long, for a --spacing of {spacing:g} mm. "
            "Give their --unit, or lower the spacing."
        )
    mesh = _coarsest_mesh(surface, spacing)
    edges = np.median(np.linalg.norm(np.diff(mesh.points[mesh.facets], axis=1), axis=2))
    if edges < 0.5 * spacing:
        note = f"sharp edges limit the facets to {edges:.2g} mm. If they are voxel steps, smooth the surfaces"
        mesh = replace(mesh, notes=(*mesh.notes, note))
    nearest = NearestPoints(surface)
    patches = surface.patches
    patch = patches[nearest(mesh.points[mesh.facets].mean(axis=1))[0]]
    for entity in mesh.boundaries:
        # Take the majority, since a facet near a thin rim may be nearer to the surface behind it.
        patch[mesh.on(entity)] = np.bincount(patch[mesh.on(entity)]).argmax()
    originals = np.unique(patches, return_index=True)[1][np.searchsorted(np.unique(patches), patch)]
    source = surface.sources[originals]
    mesh = fit_to_surface(
        MeshData.untagged(mesh.points, mesh.cells, notes=(*surface.notes, *mesh.notes)), nearest, SLIVER
    )
    places = {number: np.flatnonzero(source == number - 1) for number in range(1, len(paths) + 1)}
    for number, path in enumerate(paths, 1):
        if not len(places[number]):
            raise InputError(f"{path}: is no part of the mesh's boundary. Leave it out, or lower --spacing.")
    given = dict(enumerate(names, 1))
    named = {number: given.get(number) or _name_from(path) for number, path in enumerate(paths, 1)}
    mesh = mesh.with_surfaces(places, {})
    if surface.labels is not None:
        mesh = _with_labels(mesh, surface.labels[originals], surface.label_names)
    mesh = _with_names(mesh, places, named)
    missing = [name for name in ("endo", "epi") if not mesh.has(name)]
    if missing and not any(note.startswith("found no") for note in mesh.notes):
        note = (
            f"found no {' or '.join(missing)}. For a heart, give each surface a file of its own, as NAME=FILE"
        )
        mesh = replace(mesh, notes=(*mesh.notes, note))
    return mesh


def _with_labels(mesh: MeshData, labels: np.ndarray, names: dict[str, int]) -> MeshData:
    """Add a boundary label_N for each label, and name them as the file does, or else by their shapes."""
    pieces = {f"label_{label}": np.flatnonzero(labels == label) for label in np.unique(labels)}
    mesh = mesh.with_more_surfaces(pieces)
    groups: dict[str, list[str]] = {}
    for name, label in names.items():
        if f"label_{label}" in pieces:
            groups.setdefault(_name_from(Path(name)) or name, []).append(f"label_{label}")
    mesh = mesh.with_names(groups)
    found = {name: [piece] for name, piece in cavities_among(mesh, pieces).items()}
    if not found or mesh.has("endo") or mesh.has("epi"):
        return mesh
    outside = [piece for piece in pieces if [piece] not in found.values()]
    epi = min(outside, key=lambda piece: enclosed_volume(mesh, pieces[piece]), default=None)
    rest = [piece for piece in outside if piece != epi]
    whole = area_of(mesh, np.arange(len(labels)))
    # If a large patch is left over, such as a separately labelled septum, the shape is a better guide.
    if epi is None or sum(area_of(mesh, pieces[piece]) for piece in rest) > _MAX_BASE_FRACTION * whole:
        return mesh
    found |= {"epi": [epi], **({"base": rest} if rest else {})}
    listed = ", ".join(f"{name} = {' and '.join(own)}" for name, own in found.items())
    warnings = anatomy_warnings(mesh, {name: pieces[own[0]] for name, own in found.items()})
    return replace(mesh.with_names(found), notes=(*mesh.notes, f"{FOUND}: {listed}", *warnings))


def _name_from(path: Path) -> str | None:
    words = re.findall(
        r"[a-z]+", re.sub(r"(LV|RV|(?<![A-Za-z])[lr]v(?=[eE]ndo))", r" \1 ", path.stem).lower()
    )
    for name, patterns in _NAMES.items():
        if all(any(re.fullmatch(pattern, word) for word in words) for pattern in patterns):
            return name
    return None


def _with_names(mesh: MeshData, places: dict[int, np.ndarray], named: dict[int, str | None]) -> MeshData:
    groups: dict[str, list[int]] = {}
    for number, name in named.items():
        if name:
            groups.setdefault(name, []).append(number)
    if "lv" in groups and "rv" not in groups and "endo" not in groups:
        groups["endo"] = groups["lv"]
    by_shape = {name: [number] for name, number in cavities_among(mesh, places).items()}
    if by_shape:
        by_shape["epi"] = [min(places, key=lambda number: enclosed_volume(mesh, places[number]))]
    guessed = {
        name: own
        for name, own in by_shape.items()
        if name not in groups and not named[own[0]] and not mesh.has(name)
    }
    mesh = mesh.with_names(groups | guessed)
    if guessed:
        warnings = anatomy_warnings(mesh, {name: places[own[0]] for name, own in guessed.items()})
        found = ", ".join(f"{name} = {own[0]}" for name, own in guessed.items())
        mesh = replace(mesh, notes=(*mesh.notes, f"{FOUND}: {found}", *warnings))
    return with_anatomy(mesh)


def _coarsest_mesh(surface: ClosedSurface, spacing: float) -> MeshData:
    """Return the coarsest usable mesh. Facets that cut through a thin wall are refined locally or
    globally.
    """
    with_slivers = []
    for fraction in _SPACING_FRACTIONS:
        if not (found := remeshed(surface, fraction * spacing)):
            continue
        mesh, is_shortened = found
        notes = []
        if fraction < 1:
            notes.append(
                f"the walls are too thin for edges of {spacing:g} mm, so they are {fraction * spacing:.3g}"
            )
        if is_shortened:
            notes.append("edges are shorter where thin walls would have crossed or had slivers")
        mesh = replace(mesh, notes=tuple(notes))
        if quality(mesh).min() >= _MIN_QUALITY:
            return mesh
        with_slivers.append(mesh)
    if with_slivers:
        return with_slivers[0]
    note = "Gmsh cannot remesh the surfaces at this spacing, so their own triangles were kept"
    return replace(tetrahedra(surface, spacing, remesh=False), notes=(note,))
