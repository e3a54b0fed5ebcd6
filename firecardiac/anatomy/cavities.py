"""Tell the cavities of a heart from its outside, among pieces of its surface that are already known."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from firecardiac.anatomy.landmarks import enclosed_volume
from firecardiac.mesh.meshdata import MeshData

Piece = TypeVar("Piece")

# Volume over area^1.5 is 0.094 for a sphere, about 0.05 for a right ventricle, and near 0 for a ring.
_LEAST_ROUNDNESS = 0.02
# A piece with less of the whole surface than this is no ventricle's cavity.
_LEAST_SHARE = 0.04


def area_of(mesh: MeshData, places: np.ndarray) -> float:
    """The area in mm² of some places in `mesh.facets`."""
    return float(np.linalg.norm(mesh.area_vectors[places], axis=1).sum())


def cavities_among(mesh: MeshData, pieces: Mapping[Piece, np.ndarray]) -> dict[str, Piece]:
    """Which piece is endo, or which two are lv and rv. Empty if there are none, or more.

    Each piece is its places in `mesh.facets`. The left ventricle is the rounder; the right is a crescent.
    """
    whole = area_of(mesh, np.arange(len(mesh.facets)))
    roundness = {
        piece: enclosed_volume(mesh, places) / area_of(mesh, places) ** 1.5
        for piece, places in pieces.items()
        if area_of(mesh, places) > _LEAST_SHARE * whole
    }
    hollow = [piece for piece, value in roundness.items() if value > _LEAST_ROUNDNESS]
    hollow.sort(key=lambda piece: -roundness[piece])
    names = {1: ("endo",), 2: ("lv", "rv")}.get(len(hollow), ())
    return dict(zip(names, hollow))
