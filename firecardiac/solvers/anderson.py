"""Anderson acceleration of a fixed-point iteration x ← x + r(x), where r is the residual."""

import numpy as np

from firecardiac.core.parallel import Comm


class Anderson:
    """Anderson acceleration, which combines recent iterates so as to minimise their combined residual.

    Args:
        memory: The number of iterates to keep.
        comm: The communicator, if each rank gives only its own part of the vectors.
        counted: Where the ranks' parts overlap, a mask of the entries that this rank contributes.
    """

    def __init__(self, memory: int, comm: Comm | None = None, counted: np.ndarray | None = None) -> None:
        self._counted = slice(None) if counted is None else counted
        self._memory = memory
        self._comm = comm
        self._iterates: list[np.ndarray] = []
        self._residuals: list[np.ndarray] = []

    def step(self, tried: np.ndarray, miss: np.ndarray) -> np.ndarray:
        """Return the update to add to the iterate `tried`, whose residual r is `miss`.

            update = r − (ΔX + ΔR) γ,   where γ minimises ‖r − ΔR γ‖

        The columns of ΔX and ΔR are the differences of successive iterates and residuals. The update has the
        shape of `miss`.
        """
        self._iterates = [*self._iterates, tried.flatten()][-self._memory :]
        self._residuals = [*self._residuals, miss.flatten()][-self._memory :]
        moves = np.diff(self._iterates, axis=0)
        changes = np.diff(self._residuals, axis=0)
        # Tall-skinny QR: each rank sends only its triangular factor, with no loss of accuracy.
        columns = np.vstack([changes, miss.ravel()]).T[self._counted]
        factor = np.asarray(np.linalg.qr(columns, mode="r"))
        if self._comm is not None:
            factor = np.vstack(self._comm.allgather(factor))
        weights = np.linalg.lstsq(factor[:, :-1], factor[:, -1], rcond=1e-8)[0]
        return miss - (weights @ (moves + changes)).reshape(miss.shape)
