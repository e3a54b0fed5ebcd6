"""Checks that measured points lie on the mesh, as they do only in its unit and its coordinates."""

import numpy as np

from firecardiac.anatomy.landmarks import span
from firecardiac.errors import InputError
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.search import containing_cells

ADVICE = "Check its unit, and that it is in the coordinates of the mesh."
# The usual error of a registration, as a fraction of the mesh's extent.
REGISTRATION_ERROR = 0.05


def distances_from(mesh: MeshData, points: np.ndarray) -> np.ndarray:
    """Return roughly how far outside the mesh each point is, in mm."""
    cells, weights = containing_cells(mesh.points[mesh.cells], points)
    inside = weights.clip(0) / weights.clip(0).sum(axis=1, keepdims=True)
    nearest = np.einsum("pa,pai->pi", inside, mesh.points[mesh.cells[cells]])
    return np.linalg.norm(nearest - points, axis=1)


def check_near(distances: np.ndarray, mesh: MeshData, what: str, error: float = REGISTRATION_ERROR) -> None:
    """Raise InputError unless half of the distances are within the error, and nine tenths within twice it."""
    half, most = np.percentile(distances, [50, 90])
    if max(half, most / 2) > error * mesh.extent:
        raise InputError(f"a tenth of {what} by over {most:.3g} mm. {ADVICE} {span(mesh)}")


def check_spread(points: np.ndarray, mesh: MeshData, fraction: float) -> None:
    """Raise InputError if more than three points span less than a fraction of the mesh's extent."""
    width = np.ptp(points, axis=0).max()
    if len(points) > 3 and width < fraction * mesh.extent:
        raise InputError(f"its points span only {width:.3g} mm. {ADVICE} {span(mesh)}")
