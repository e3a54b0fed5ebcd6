"""Write a small left ventricle that has no symmetry: python meshes/asymmetric_ventricle.py FILE [SPACING]"""

import sys

import numpy as np

from firecardiac.mesh.io.writing import write_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.meshing.shapes import ellipsoid, mapped


def _reshape(points: np.ndarray) -> np.ndarray:
    """Flatten the septal side, swell the free wall, and lean the apex. The base stays flat."""
    x, y, z = points.T
    towards_apex = (5 - z) / 25
    return np.stack(
        [x + 0.012 * (x**2 - 0.5 * y**2) + 3 * towards_apex**2, 0.9 * y + 0.01 * x * y + towards_apex**3, z],
        axis=1,
    )


def asymmetric_ventricle(spacing: float = 1.5) -> MeshData:
    """Return the ventricle's mesh, with edges of about `spacing` mm."""
    return mapped(ellipsoid(spacing), _reshape)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    write_mesh(asymmetric_ventricle(*map(float, sys.argv[2:])), sys.argv[1])
