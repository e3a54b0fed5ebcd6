"""Extraction of a submesh, such as the ventricles of a whole heart, and the naming of its surfaces."""

import re
from dataclasses import replace

import numpy as np

from firecardiac.anatomy.boundaries import FOUND, anatomy_warnings, surface_components
from firecardiac.anatomy.cavities import area_of, cavities_among
from firecardiac.mesh import simplices
from firecardiac.mesh.io.connectivity import loose_cells
from firecardiac.mesh.meshdata import Label, MeshData

# A cut with more than this fraction of the area is where other tissue surrounded the heart, not a base.
_MAX_BASE_FRACTION = 0.1
# Notes about the whole mesh that may not hold for a submesh.
_WHOLE_MESH_NOTES = re.compile("parts that are not connected|facets that are not on the boundary")


def extract_submesh(mesh: MeshData, label: Label, drop_loose_cells: bool = False) -> MeshData:
    """Return the submesh of a region, with its data and the remaining parts of the boundaries.

    Facets that were shared with cells of tag N form the new boundary beside_N. In 3D, unless the mesh names
    them already, the cavities become endo or lv and rv, the cuts become base, and the rest becomes epi.

    Args:
        mesh: The whole mesh.
        label: The names or tags of the regions to keep.
        drop_loose_cells: Whether to omit cells that would be attached by only an edge or a vertex.
    """
    chosen = mesh.in_region(label)
    loose = np.flatnonzero(chosen)[loose_cells(mesh.cells[chosen])] if drop_loose_cells else []
    chosen[loose] = False
    dropped = f", leaving out {len(loose)} that hung loose" if len(loose) else ""
    used, cells = np.unique(mesh.cells[chosen], return_inverse=True)
    tags = mesh.cell_tags[chosen]
    part = MeshData.untagged(
        mesh.points[used],
        cells.reshape(-1, mesh.dimension + 1),
        cell_tags=tags,
        regions={name: own for name, own in mesh.regions.items() if np.isin(own, tags).any()},
        point_data={name: values[used] for name, values in mesh.point_data.items()},
        cell_data={name: values[chosen] for name, values in mesh.cell_data.items()},
        notes=(
            *(note for note in mesh.notes if not _WHOLE_MESH_NOTES.search(note)),
            f"kept {np.count_nonzero(chosen):,} of {len(chosen):,} cells{dropped}",
        ),
    )
    facets = used[part.facets]
    # Each facet's index among the whole mesh's boundary facets, or −1 if it was an interior facet.
    before = simplices.find_rows(facets, mesh.facets)
    cuts = _cuts(mesh, ~chosen, facets)
    # Never reuse one of the file's boundary numbers for another surface.
    taken = max([0, *mesh.numbered_boundaries()[0], *mesh.interfaces])
    part = _with_old_boundaries(part, mesh, facets, before).with_more_surfaces(cuts, after=taken)
    if mesh.dimension == 2 or part.has("endo", "epi"):
        return part
    return _with_anatomy(part, cuts, _old_surfaces(mesh, before), taken)


def _cuts(mesh: MeshData, dropped: np.ndarray, facets: np.ndarray) -> dict[str, np.ndarray]:
    """Return the indices of the facets that were shared with dropped cells, grouped by those cells' tags."""
    if not dropped.any():
        return {}
    faces = simplices.facets_of(mesh.cells[dropped]).reshape(-1, mesh.dimension)
    twins = simplices.find_rows(facets, faces)
    places = np.flatnonzero(twins >= 0)
    beside = mesh.cell_tags[dropped][twins[places] // (mesh.dimension + 1)]
    return {f"beside_{tag}": places[beside == tag] for tag in np.unique(beside)}


def _with_old_boundaries(part: MeshData, mesh: MeshData, facets: np.ndarray, before: np.ndarray) -> MeshData:
    surfaces, names = mesh.numbered_boundaries()
    left = {number: np.flatnonzero(np.isin(before, places)) for number, places in surfaces.items()}
    for number, inner in mesh.interfaces.items():
        exposed = np.flatnonzero(simplices.find_rows(facets, inner) >= 0)
        left[number] = np.union1d(left.get(number, exposed), exposed)
    names |= mesh.interface_names
    left = {number: places for number, places in left.items() if len(places)}
    return part.with_surfaces(left, {name: number for name, number in names.items() if number in left})


def _old_surfaces(mesh: MeshData, before: np.ndarray) -> dict[str, np.ndarray]:
    """Return what remains of each connected component of the original boundary, such as a closed cavity."""
    places = np.flatnonzero(before >= 0)
    piece = surface_components(mesh.facets)[before[places]]
    return {f"piece {number}": places[piece == number] for number in np.unique(piece)}


def _with_anatomy(
    part: MeshData, cuts: dict[str, np.ndarray], old: dict[str, np.ndarray], taken: int
) -> MeshData:
    # A cavity may have been meshed as blood, and so be a cut.
    pieces = old | cuts
    cavities = cavities_among(part, pieces)
    if not cavities and old:
        # With open valves, the endocardium and epicardium were connected until the cuts separated them.
        places = np.concatenate(list(old.values()))
        piece = surface_components(part.facets[places])
        pieces = {f"piece {number}": places[piece == number] for number in np.unique(piece)} | cuts
        cavities = cavities_among(part, pieces)
    if not cavities:
        return part
    found = {name: pieces.pop(piece) for name, piece in cavities.items()}
    whole = area_of(part, np.arange(len(part.facets)))
    base = [
        name for name in pieces if name in cuts and area_of(part, cuts[name]) < _MAX_BASE_FRACTION * whole
    ]
    for name, members in (("base", base), ("epi", [piece for piece in pieces if piece not in base])):
        if members:
            found[name] = np.concatenate([pieces[member] for member in members])
    found = {name: places for name, places in found.items() if not part.has(name)}
    part = part.with_more_surfaces(found, after=taken)
    return replace(part, notes=(*part.notes, f"{FOUND}: {', '.join(found)}", *anatomy_warnings(part, found)))
