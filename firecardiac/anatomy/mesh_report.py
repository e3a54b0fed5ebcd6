"""The description of a mesh that `firecardiac mesh info` prints."""

from typing import Any

import numpy as np

from firecardiac.anatomy.landmarks import cavity_volume, default_cavities, long_axis
from firecardiac.mesh.meshdata import MeshData, quality
from firecardiac.mesh.simplices import cell_sizes

# Free-form, since it is printed as JSON.
Description = dict[str, Any]


def _spread(values: np.ndarray) -> dict[str, float]:
    return dict(zip(("min", "median", "max"), np.percentile(values, [0, 50, 100])))


def describe_mesh(mesh: MeshData) -> Description:
    """Return a mesh's counts, sizes, boundaries, cavities, regions and quality, in mm, mm² and mm³."""
    areas = np.linalg.norm(mesh.area_vectors, axis=1)
    regions = list(mesh.regions)
    if mesh.cell_tags.any():
        regions += [str(tag) for tag in np.unique(mesh.cell_tags)]
    return {
        "dimension": mesh.dimension,
        "vertices": len(mesh.points),
        "cells": len(mesh.cells),
        "volume": mesh.volumes.sum(),
        "bounds": [mesh.points.min(axis=0), mesh.points.max(axis=0)],
        "boundaries": {
            name: {"facets": mesh.on(name).sum(), "area": areas[mesh.on(name)].sum()}
            for name in mesh.boundaries
        },
        "cavities": {name: cavity_volume(mesh, on) for name, on in default_cavities(mesh).items()},
        "long_axis": long_axis(mesh) if mesh.has("base") else None,
        "regions": {
            name: {"cells": mesh.in_region(name).sum(), "volume": mesh.volumes[mesh.in_region(name)].sum()}
            for name in regions
        },
        "data": [*mesh.point_data, *mesh.cell_data],
        "cell_size": _spread(cell_sizes(mesh.volumes, mesh.dimension)),
        "quality": _spread(quality(mesh)),
        "notes": mesh.notes,
    }
