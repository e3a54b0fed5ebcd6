"""Passive tissue or fluid around the muscle."""

from dataclasses import dataclass

import numpy as np

from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.simplices import hat_gradients


@dataclass(frozen=True, eq=False)
class VolumeConductor:
    """A bath or a torso: a whole `mesh` in mm, and its `conductivity` in S/m, for all cells or for each."""

    mesh: MeshData
    conductivity: float | np.ndarray = 0.2

    def tensors(self) -> np.ndarray:
        """σ I in each cell, in shape (cells, d, d)."""
        scalars = np.broadcast_to(self.conductivity, len(self.mesh.cells))
        return scalars[:, None, None] * np.eye(self.mesh.dimension)


def element_matrices(mesh: MeshData, cells: np.ndarray | slice, tensors: np.ndarray) -> np.ndarray:
    """∫ ∇φ_a · σ ∇φ_b dx over some cells, each with its own σ, in shape (cells, d + 1, d + 1)."""
    gradients = hat_gradients(mesh.points[mesh.cells[cells]])
    return mesh.volumes[cells, None, None] * gradients @ tensors @ gradients.transpose(0, 2, 1)


def element_pattern(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of such matrices' entries, from each cell's nodes."""
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
    return rows.ravel(), columns.ravel()
