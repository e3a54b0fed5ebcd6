"""Compare a case's mesh with a checkpoint from a release that stored no checksums of input files."""

from collections.abc import Mapping

import numpy as np

from firecardiac.core.distributed_arrays import Sliceable
from firecardiac.mesh.meshdata import MeshData


def holds_mesh(arrays: Mapping[str, Sliceable], mesh: MeshData) -> bool:
    """Return whether a checkpoint's arrays have this mesh's points, cells and tags."""

    def agrees(name: str, allowed: float) -> bool:
        stored = arrays[f"mesh/{name}"][...]
        own = getattr(mesh, name)
        return stored.shape == own.shape and np.abs(stored - own).max(initial=0) <= allowed

    has_its_tags = np.array_equal(np.sort(arrays["mesh/facet_tags"][...]), np.sort(mesh.facet_tags))
    return (
        has_its_tags
        and agrees("points", 1e-9 * mesh.extent)
        and agrees("cells", 0)
        and agrees("cell_tags", 0)
    )
