"""A fast-conducting layer on a surface, such as the endocardium."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.electrophysiology.fine_mesh import FineMesh
from firecardiac.mesh.meshdata import Label


@dataclass(frozen=True)
class FastLayer:
    """A thin, fast-conducting layer on a boundary, as a surrogate for the Purkinje network.

    It is too thin to mesh, so it enters as surface diffusion with the coefficient D × thickness.

    Attributes:
        on: The label of the boundary.
        D: The layer's diffusivity, in mm²/ms.
        thickness: The layer's thickness, in mm.
        speed: The conduction velocity in mm/ms, which the eikonal models use in place of D and thickness.
    """

    on: Label = "endo"
    D: float = 2.0
    thickness: float = 0.5
    speed: float = 1.5

    def entries(self, grid: FineMesh) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes of the layer's fine facets on this rank, and each facet's stiffness matrix.

            D thickness ∫ ∇φ_a · ∇φ_b ds

        The gradients are tangential to the surface. The shapes are (facets, d) and (facets, d, d).
        """
        nodes, corners = grid.subdivision.fine_facets(self.on, grid.starts, grid.domain.owned_cells)
        edges = corners[:, 1:] - corners[:, :1]
        metric = edges @ edges.transpose(0, 2, 1)
        size = edges.shape[1]
        gradients = np.vstack([-np.ones(size), np.eye(size)])  # in the facet's own coordinates
        measures = np.sqrt(np.linalg.det(metric))[:, None, None] / size
        return nodes, self.D * self.thickness * measures * gradients @ np.linalg.inv(metric) @ gradients.T

    def matrix(self, grid: FineMesh) -> PETSc.Mat:
        """Assemble the layer's own stiffness matrix over the nodes of the fine mesh."""
        nodes, entries = self.entries(grid)
        matrix = grid.matrix(*np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :]))
        matrix.setValuesCOO(entries.ravel())
        return matrix
