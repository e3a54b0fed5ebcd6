"""The ECG of the eikonal model as a function of its activation times, with its derivatives.

With the action potential template U, and each lead's weights a and b at the nodes,

    lead(t) = Σ_i a_i U(t − T_i) + b_i U(t − T_i)² / 2.

The weights are first gathered into bins of T by quadratic B-splines, so that the sum becomes a small
convolution.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from firecardiac.models.ionic.template import ActionPotentialTemplate

# The narrowest bin, in ms.
_FINEST = 0.05
# The number of standard deviations over which the smoothing reaches.
_REACH = 4


class TemplateECG:
    """The leads at some sample times, linearised about an activation map.

    Args:
        weights: a and b, each of shape (leads, nodes), in mV.
        templates: The template of each ionic model.
        kinds: The index of each node's template.
        activation: T at each node in ms, or infinity where the wavefront never arrives.
        times: The sample times, in ms.
        smoothing: The standard deviation in ms of a Gaussian filter that is applied to the leads.

    Attributes:
        leads: The leads in mV, of shape (leads, samples).
    """

    def __init__(
        self,
        weights: tuple[np.ndarray, np.ndarray],
        templates: Sequence[ActionPotentialTemplate],
        kinds: np.ndarray,
        activation: np.ndarray,
        times: np.ndarray,
        smoothing: float = 0.0,
    ) -> None:
        width = max(_FINEST, smoothing / 4)
        matters = activation < times.max() + _REACH * smoothing + 2 * width
        self._size = len(activation)
        self._terms = []
        self.leads = np.zeros((len(weights[0]), len(times)))
        for kind, template in enumerate(templates):
            nodes = np.flatnonzero(matters & (kinds == kind))
            if not len(nodes):
                continue
            centres, shares, slopes = _binned(activation[nodes], width)
            for power, own in enumerate(weights, 1):
                if own.any():
                    shifted = _course(template, power, smoothing, times - centres[:, None])
                    self.leads += (shares @ own[:, nodes].T).T @ shifted
                    self._terms.append((nodes, own[:, nodes], slopes, shifted))
        for kind, template in enumerate(templates):
            at_rest = template.potentials[0]
            self.leads += (weights[0] * at_rest + weights[1] * at_rest**2 / 2)[:, kinds == kind].sum(axis=1)[
                :, None
            ]

    def tangent(self, changes: np.ndarray) -> np.ndarray:
        """Return the leads' changes, of shape (leads, samples, k), for changes of T of shape (nodes, k)."""
        found = np.zeros((*self.leads.shape, changes.shape[1]))
        for nodes, weights, slopes, shifted in self._terms:
            own = changes[nodes]
            for lead, weight in zip(found, weights):
                lead += shifted.T @ (slopes.multiply(weight).tocsc() @ own)
        return found

    def adjoint(self, adjoint: np.ndarray) -> np.ndarray:
        """Return the derivative of Σ adjoint · leads with respect to each node's T."""
        found = np.zeros(self._size)
        for nodes, weights, slopes, shifted in self._terms:
            found[nodes] += ((slopes.T @ (shifted @ adjoint.T)) * weights.T).sum(axis=1)
        return found


def _binned(activation: np.ndarray, width: float) -> tuple[np.ndarray, sparse.csc_array, sparse.csc_array]:
    """Return the bins' centres, each node's share in each bin, and that share's derivative in T."""
    nearest = np.rint(activation / width).astype(int)
    offset = activation / width - nearest
    first = nearest.min() - 1
    rows = (nearest[:, None] - first + [-1, 0, 1]).ravel()
    shape = (rows.max() + 1, len(activation))

    def matrix(*entries: np.ndarray) -> sparse.csc_array:
        return sparse.csc_array((np.column_stack(entries).ravel(), rows, 3 * np.arange(shape[1] + 1)), shape)

    shares = matrix((0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2)
    return (
        width * (first + np.arange(shape[0])),
        shares,
        matrix(offset - 0.5, -2 * offset, offset + 0.5) / width,
    )


def _course(template: ActionPotentialTemplate, power: int, smoothing: float, since: np.ndarray) -> np.ndarray:
    """Return the rise of Uᵖ / p above rest, smoothed, at times `since` activation."""
    before = int(_REACH * smoothing / template.dt) + 1
    count = int(max(since.max(), 0) / template.dt) + before + 2
    potentials = np.append(np.full(before, template.potentials[0]), template.potentials[1:count])
    values = (potentials**power - potentials[0] ** power) / power
    if smoothing:
        values = gaussian_filter1d(values, smoothing / template.dt, mode="nearest", truncate=_REACH)
    return np.interp(since, template.dt * (np.arange(len(values)) - before), values)
