"""Anderson's acceleration of a fixed-point iteration x ← x + miss(x)."""

import numpy as np

from firecardiac.core.parallel import Comm


class Anderson:
    """Steps to the mix of the last `memory` iterates whose misses cancel best, in least squares.

    With a `comm`, each rank gives its own part of the vectors. Where parts overlap, `counted` picks the
    entries that this rank answers for.
    """

    def __init__(self, memory: int, comm: Comm | None = None, counted: np.ndarray | None = None) -> None:
        self._counted = slice(None) if counted is None else counted
        self._memory = memory
        self._comm = comm
        self._tried: list[np.ndarray] = []
        self._misses: list[np.ndarray] = []

    def step(self, tried: np.ndarray, miss: np.ndarray) -> np.ndarray:
        """What to add to `tried` for the next iterate: miss − (ΔX + ΔM) γ, in the shape of `miss`.

        ΔX and ΔM hold the differences of successive iterates and misses, and γ minimises ‖miss − ΔM γ‖.
        """
        self._tried = [*self._tried, tried.flatten()][-self._memory :]
        self._misses = [*self._misses, miss.flatten()][-self._memory :]
        moves = np.diff(self._tried, axis=0)
        changes = np.diff(self._misses, axis=0)
        # Each rank's triangular factor stands for its rows, so little is sent and no accuracy is lost.
        columns = np.vstack([changes, miss.ravel()]).T[self._counted]
        factor = np.asarray(np.linalg.qr(columns, mode="r"))
        if self._comm is not None:
            factor = np.vstack(self._comm.allgather(factor))
        weights = np.linalg.lstsq(factor[:, :-1], factor[:, -1], rcond=1e-8)[0]
        return miss - (weights @ (moves + changes)).reshape(miss.shape)
