"""Conductivity at the resolution of the fine mesh, in the coarse cells that a region's border cuts."""

from dataclasses import dataclass

import numpy as np

from firecardiac.geometry.domain import Domain


@dataclass(frozen=True, eq=False)
class CutCells:
    """For some coarse `cells`, a factor on the conductivity in each of their children.

    Both arrays have shape (cells, children), in the order of the Subdivision's lattice. `at_rest` multiplies
    D at v = 0, and `per_potential` multiplies dD/dv.
    """

    cells: np.ndarray
    at_rest: np.ndarray
    per_potential: np.ndarray

    def owned(self, domain: Domain) -> "CutCells":
        """From cells of the MeshData, to those that this rank owns, numbered by their place among those."""
        places = np.full(len(domain.data.cells), -1)
        places[domain.owned_cells] = np.arange(domain.owned_count)
        is_owned = places[self.cells] >= 0
        return CutCells(places[self.cells][is_owned], self.at_rest[is_owned], self.per_potential[is_owned])

    def kinds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each distinct cell and two factors, as three arrays; and which of them each child has."""
        cells = np.broadcast_to(self.cells[:, None], self.at_rest.shape)
        rows = np.stack([cells, self.at_rest, self.per_potential], axis=-1).reshape(-1, 3)
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        return distinct[:, 0].astype(int), distinct[:, 1], distinct[:, 2], which.reshape(cells.shape)
