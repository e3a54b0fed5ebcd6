"""Whether a checkpoint was written for a case's present files, where its release kept no checksums of them."""

from collections.abc import Mapping

import numpy as np

from firecardiac.geometry.meshdata import MeshData
from firecardiac.slabs import Sliceable


def holds_mesh(arrays: Mapping[str, Sliceable], mesh: MeshData) -> bool:
    """Whether a checkpoint's arrays have this mesh's points, cells and tags."""

    def agrees(name: str, allowed: float) -> bool:
        stored = arrays[f"mesh/{name}"][...]
        own = getattr(mesh, name)
        return stored.shape == own.shape and np.abs(stored - own).max(initial=0) <= allowed

    facets = [np.sort(tags) for tags in (arrays["mesh/facet_tags"][...], mesh.facet_tags)]
    is_same = agrees("points", 1e-9 * mesh.extent) and agrees("cells", 0) and agrees("cell_tags", 0)
    return is_same and np.array_equal(*facets)
