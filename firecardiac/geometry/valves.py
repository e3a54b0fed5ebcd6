"""The valve rings of a mesh, which are the rims of its cavities' openings."""

import numpy as np

from firecardiac.errors import InputError
from firecardiac.geometry.landmarks import default_cavities, openings_of
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.point_tree import point_tree

_SAMPLES_AN_EDGE = 16


def distance_to_valves(mesh: MeshData, points: np.ndarray) -> np.ndarray:
    """From each point to the nearest valve ring, in mm."""
    skin = mesh.skin
    rings = [opening.edges for cavity in default_cavities(skin) for opening in openings_of(skin, cavity)]
    if not rings:
        raise InputError("near_valves needs a 3D cavity with an opening, named endo, or lv and rv.")
    first, second = skin.points[np.concatenate(rings).T]
    samples = np.linspace(first, second, _SAMPLES_AN_EDGE, endpoint=False)
    return point_tree(samples.reshape(-1, 3)).query(points)[0]
