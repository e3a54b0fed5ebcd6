"""The uncertainty of fitted parameters, by Laplace's approximation with the Gauss-Newton Hessian."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# The data do not determine a parameter whose standard deviation stays above this fraction of the prior's.
UNDETERMINED = 0.7
# Two parameters that are correlated more strongly than this are determined only together.
_CONFOUNDED = 0.9
# The prior's variances are exact up to this many variables, and are sampled beyond it.
_MOST_DENSE = 3000
_SAMPLES = 400


@dataclass(frozen=True)
class Posterior:
    """A Gaussian approximation of the posterior, in the optimiser's variables.

    Attributes:
        deviations: Each variable's standard deviation.
        prior_deviations: Those of the prior.
        correlations: The correlation matrix, or None if only some directions of the Hessian are known.
    """

    deviations: np.ndarray
    prior_deviations: np.ndarray
    correlations: np.ndarray | None

    @classmethod
    def of(
        cls, prior: sparse.sparray, sensitivities: np.ndarray, directions: np.ndarray | None = None
    ) -> "Posterior":
        """Return the posterior with the covariance (SᵀS + LᵀL)⁻¹.

        Args:
            prior: L.
            sensitivities: The derivatives S of the weighted residuals, or S Q if `directions` are given.
            directions: Some directions Q, which are orthonormal under LᵀL. The data are taken to say nothing
                about any others, which can only overstate the uncertainty.
        """
        precision = sparse.csc_array(prior.T @ prior)
        if prior.shape[1] <= _MOST_DENSE:
            variances = np.linalg.inv(precision.toarray()).diagonal()
        elif prior.shape[0] == prior.shape[1]:
            variances = 1 / precision.diagonal()
        else:
            noise = np.random.default_rng(0).standard_normal((prior.shape[0], _SAMPLES))
            variances = (splu(precision).solve(prior.T @ noise) ** 2).mean(axis=1)
        hessian = sensitivities.T @ sensitivities
        if directions is None:
            covariance = np.linalg.inv(hessian + precision.toarray())
            deviations = np.sqrt(covariance.diagonal())
            return cls(deviations, np.sqrt(variances), covariance / np.outer(deviations, deviations))
        explained = directions @ np.linalg.solve(np.eye(len(hessian)) + hessian, hessian)
        remaining = np.maximum(variances - (explained * directions).sum(axis=1), 1e-4 * variances)
        return cls(np.sqrt(remaining), np.sqrt(variances), None)

    def at_least(self, deviations: np.ndarray) -> "Posterior":
        """Return the posterior with no standard deviation below another estimate's, or above the prior's."""
        return replace(
            self, deviations=np.maximum(self.deviations, np.minimum(deviations, self.prior_deviations))
        )

    @property
    def is_determined(self) -> np.ndarray:
        """Whether the data have narrowed each variable's prior appreciably."""
        return self.deviations < UNDETERMINED * self.prior_deviations

    def confounded(self, labels: Sequence[str]) -> list[dict[str, object]]:
        """Return the pairs of variables that the data can hardly tell apart, with their correlations."""
        if self.correlations is None:
            return []
        pairs = np.argwhere(np.triu(np.abs(self.correlations) > _CONFOUNDED, 1))
        return [
            {"names": [labels[i], labels[j]], "correlation": float(self.correlations[i, j])} for i, j in pairs
        ]


def jackknife(
    prior: sparse.sparray, sensitivities: np.ndarray, residuals: np.ndarray, blocks: np.ndarray
) -> np.ndarray:
    """Return standard deviations from the changes of the fit when each block of the data is left out in turn.

    They allow for errors that are correlated within a block, as those of the model and its mesh are.

    Args:
        prior: L.
        sensitivities: The derivatives S of the weighted residuals.
        residuals: Those residuals.
        blocks: The block of each residual, or −1 if it is always kept.
    """
    hessian = sensitivities.T @ sensitivities + (prior.T @ prior).toarray()
    changes = [np.zeros(len(hessian))]
    for block in np.unique(blocks[blocks >= 0]):
        own = sensitivities[blocks == block]
        changes.append(np.linalg.solve(hessian - own.T @ own, own.T @ residuals[blocks == block]))
    return np.linalg.norm(changes, axis=0)


def inflation(residuals: np.ndarray) -> float:
    """Return the factor on a measurement's standard deviation that allows for the misfit which remains.

    If the weighted residuals have a mean square χ² above 1, the model cannot reproduce the data, and the
    factor is at least √χ². That error is smooth in time, so it does not average out as noise does. With the
    residuals' correlation ρ from one time to the next, the variance is multiplied by (1 + ρ) / (1 − ρ) as
    well.

    Args:
        residuals: The weighted residuals, with a row for each time, and NaN where there is none.
    """
    mean_square = np.nanmean(residuals**2)
    products = residuals[1:] * residuals[:-1]
    correlation = np.nanmean(products) / mean_square if np.isfinite(products).any() and mean_square else 0.0
    excess = np.clip(correlation * min(mean_square, 1), 0, 0.99)
    return float(np.sqrt(max(mean_square, 1) * min((1 + excess) / (1 - excess), len(residuals))))
