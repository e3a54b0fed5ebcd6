"""Identification of the ventricular cavities among known patches of a heart's surface."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from firecardiac.anatomy.landmarks import enclosed_volume
from firecardiac.mesh.meshdata import MeshData

Piece = TypeVar("Piece")

# Volume over area^1.5 is 0.094 for a sphere, about 0.05 for a right ventricle, and near 0 for a ring.
_MIN_ROUNDNESS = 0.02
# A patch with less than this fraction of the total area is not a ventricular cavity.
_MIN_AREA_FRACTION = 0.04


def area_of(mesh: MeshData, places: np.ndarray) -> float:
    """Return the total area in mm² of the facets with these indices in `mesh.facets`."""
    return float(np.linalg.norm(mesh.area_vectors[places], axis=1).sum())


def cavities_among(mesh: MeshData, pieces: Mapping[Piece, np.ndarray]) -> dict[str, Piece]:
    """Return the key of the patch that is endo, or the keys of lv and rv, by those names.

    `pieces` gives the indices in `mesh.facets` of each patch. The left ventricle is the rounder cavity, since
    the right is a crescent. The result is empty if there are no cavities, or more than two.
    """
    whole = area_of(mesh, np.arange(len(mesh.facets)))
    roundness = {
        piece: enclosed_volume(mesh, places) / area_of(mesh, places) ** 1.5
        for piece, places in pieces.items()
        if area_of(mesh, places) > _MIN_AREA_FRACTION * whole
    }
    hollow = [piece for piece, value in roundness.items() if value > _MIN_ROUNDNESS]
    hollow.sort(key=lambda piece: -roundness[piece])
    names = {1: ("endo",), 2: ("lv", "rv")}.get(len(hollow), ())
    return dict(zip(names, hollow))
