"""A passive volume conductor around the myocardium, such as a bath or a torso."""

from dataclasses import dataclass

import numpy as np

from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.simplices import hat_gradients


@dataclass(frozen=True, eq=False)
class VolumeConductor:
    """A passive, isotropic volume conductor, such as a bath or a torso.

    Attributes:
        mesh: The conductor's whole mesh, not partitioned, in mm.
        conductivity: The conductivity σ in S/m: one number, or one for each mesh cell.
    """

    mesh: MeshData
    conductivity: float | np.ndarray = 0.2

    def tensors(self) -> np.ndarray:
        """Return the conductivity tensor σ I of each mesh cell in S/m, in shape (cells, d, d)."""
        scalars = np.broadcast_to(self.conductivity, len(self.mesh.cells))
        return scalars[:, None, None] * np.eye(self.mesh.dimension)


def element_matrices(mesh: MeshData, cells: np.ndarray | slice, tensors: np.ndarray) -> np.ndarray:
    """Return the P1 element matrices ∫ ∇φ_a · σ ∇φ_b dx of some cells, in shape (cells, d + 1, d + 1)."""
    gradients = hat_gradients(mesh.points[mesh.cells[cells]])
    return mesh.volumes[cells, None, None] * gradients @ tensors @ gradients.transpose(0, 2, 1)


def element_pattern(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of the entries of element matrices, from each cell's nodes."""
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
    return rows.ravel(), columns.ravel()
