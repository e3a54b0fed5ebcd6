"""A fast-conducting layer on a surface, such as the endocardium."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.electrophysiology.fine_mesh import FineMesh
from firecardiac.mesh.meshdata import Label


@dataclass(frozen=True)
class FastLayer:
    """A sheet on a boundary that conducts along itself, standing in for the Purkinje network.

    It is too thin to mesh, so it enters as surface diffusion of strength D × thickness.
    `D` is in mm²/ms, and `thickness` in mm. The eikonal models take its `speed` instead, in mm/ms.
    """

    on: Label = "endo"
    D: float = 2.0
    thickness: float = 0.5
    speed: float = 1.5

    def entries(self, grid: FineMesh) -> tuple[np.ndarray, np.ndarray]:
        """The small facets of this rank's cells, and each one's matrix D thickness ∫ ∇φ_a · ∇φ_b ds.

        The gradients are along the surface. The shapes are (facets, d) and (facets, d, d).
        """
        nodes, corners = grid.subdivision.fine_facets(self.on, grid.starts, grid.domain.owned_cells)
        edges = corners[:, 1:] - corners[:, :1]
        metric = edges @ edges.transpose(0, 2, 1)
        size = edges.shape[1]
        gradients = np.vstack([-np.ones(size), np.eye(size)])  # in the facet's own coordinates
        measures = np.sqrt(np.linalg.det(metric))[:, None, None] / size
        return nodes, self.D * self.thickness * measures * gradients @ np.linalg.inv(metric) @ gradients.T

    def matrix(self, grid: FineMesh) -> PETSc.Mat:
        """The layer's own stiffness, as a PETSc matrix over the nodes."""
        nodes, entries = self.entries(grid)
        matrix = grid.matrix(*np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :]))
        matrix.setValuesCOO(entries.ravel())
        return matrix
