"""The uncertainty of fitted parameters, by Laplace's approximation with the Gauss-Newton Hessian."""

from collections.abc import Sequence
from dataclasses import dataclass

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


def prior_variances(prior: sparse.sparray) -> np.ndarray:
    """Return the diagonal of (LᵀL)⁻¹."""
    precision = sparse.csc_array(prior.T @ prior)
    if prior.shape[0] == prior.shape[1]:
        return 1 / precision.diagonal()
    if prior.shape[1] <= _MOST_DENSE:
        return np.linalg.inv(precision.toarray()).diagonal()
    noise = np.random.default_rng(0).standard_normal((prior.shape[0], _SAMPLES))
    return (splu(precision).solve(prior.T @ noise) ** 2).mean(axis=1)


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
                about any others, which tends to overstate the uncertainty.
        """
        variances = prior_variances(prior)
        hessian = sensitivities.T @ sensitivities
        if directions is None:
            covariance = np.linalg.inv(hessian + (prior.T @ prior).toarray())
            deviations = np.sqrt(covariance.diagonal())
            return cls(deviations, np.sqrt(variances), covariance / np.outer(deviations, deviations))
        explained = directions @ np.linalg.solve(np.eye(len(hessian)) + hessian, hessian)
        remaining = np.maximum(variances - (explained * directions).sum(axis=1), 1e-4 * variances)
        return cls(np.sqrt(remaining), np.sqrt(variances), None)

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


def reweighted(
    prior: sparse.sparray, z: np.ndarray, sensitivities: np.ndarray, residuals: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an equivalent S and r that allow for errors which are correlated within blocks of the data.

    The errors of a model and its mesh are of that kind. With S = Q R, the data act only through Qᵀ r, whose
    covariance is the identity for independent noise. A jackknife estimates it again, by leaving out each
    block in turn. Along each principal axis where that gives more, R and Qᵀ r are scaled down.

    Args:
        prior: L.
        z: The variables at which the model is linearised.
        sensitivities: The derivatives S of the weighted residuals.
        residuals: Those residuals r.
        blocks: The block of each residual, or −1 if it is always kept.
    """
    Q, R = np.linalg.qr(sensitivities)
    precision = (prior.T @ prior).toarray()
    hessian = R.T @ R + precision
    step = -np.linalg.solve(hessian, sensitivities.T @ residuals + precision @ z)
    at_the_minimum = residuals + sensitivities @ step
    covariance = np.zeros((len(R), len(R)))
    for block in np.unique(blocks[blocks >= 0]):
        S, r = sensitivities[blocks == block], at_the_minimum[blocks == block]
        when_left_out = r + S @ np.linalg.solve(hessian - S.T @ S, S.T @ r)
        share = Q[blocks == block].T @ when_left_out
        covariance += np.outer(share, share)
    variances, axes = np.linalg.eigh(covariance)
    weights = axes.T / np.sqrt(np.maximum(variances, 1))[:, None]
    return weights @ R, weights @ (Q.T @ residuals)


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
