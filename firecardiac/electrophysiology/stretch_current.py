"""The current through stretch-activated channels."""

from dataclasses import dataclass

import numpy as np

from firecardiac.electrophysiology.fine_mesh import FineMesh


@dataclass(frozen=True)
class StretchCurrent:
    """The current through stretch-activated channels.

        I = conductance (λf − 1)₊ (reversal − v),   λf = |F f0|

    Attributes:
        conductance: The conductance per unit of fibre strain, in 1/ms.
        reversal: The reversal potential, on the dimensionless scale of v.
    """

    conductance: float = 0.1
    reversal: float = 0.75

    def rates(self, grid: FineMesh, F: np.ndarray, fibre: np.ndarray) -> np.ndarray:
        """Return conductance (λf − 1)₊ at the owned nodes in 1/ms, from F and f0 in each owned
        coarse cell.
        """
        stretch = np.linalg.norm(np.einsum("cij,cj->ci", F, fibre), axis=1)
        return self.conductance * grid.nodal_means(np.maximum(stretch - 1, 0))
