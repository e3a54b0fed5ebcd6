"""The error bars of a fit, on linear models whose truth is drawn from the prior."""

import numpy as np
import pytest
from scipy import sparse

from firecardiac.workflows.fitting.posterior import Posterior, inflation, reweighted


def coverage(estimate, errors_of, trials=400):
    """The shares of the errors that are within one and within two standard deviations."""
    random = np.random.default_rng(0)
    S = random.standard_normal((20, 1, 4)) + 0.1 * random.standard_normal((20, 30, 4))
    S = S.reshape(600, 4)
    ratios = []
    for _ in range(trials):
        truth = random.standard_normal(4)
        data = S @ truth + errors_of(random).ravel()
        fitted = np.linalg.solve(S.T @ S + np.eye(4), S.T @ data)
        values, deviations = estimate(S, fitted, S @ fitted - data)
        ratios.append(np.abs(values - truth) / deviations)
    return [np.mean(np.less(ratios, count)) for count in (1, 2)]


def laplace(S, fitted, residuals):
    widening = inflation(residuals.reshape(20, 30).T)
    return fitted, Posterior.of(sparse.eye_array(4), S / widening).deviations


def resampled(S, fitted, residuals):
    R, r = reweighted(sparse.eye_array(4), fitted, S, residuals, np.repeat(np.arange(20), 30))
    values = fitted - np.linalg.solve(R.T @ R + np.eye(4), R.T @ r + fitted)
    return values, Posterior.of(sparse.eye_array(4), R).deviations


@pytest.mark.parametrize("noise", [1, 3])
def test_error_bars_cover_the_truth_even_if_the_noise_was_understated(noise):
    shares = coverage(laplace, lambda random: noise * random.standard_normal(600))
    assert shares == pytest.approx([0.68, 0.95], abs=0.04)


@pytest.mark.parametrize("shared", [0.5, 5])
def test_the_jackknife_covers_errors_that_are_shared_within_a_block(shared):
    def errors(random):
        return shared * random.standard_normal((20, 1)) + random.standard_normal((20, 30))

    assert coverage(resampled, errors) == pytest.approx([0.68, 0.95], abs=0.06)


def test_the_jackknife_never_narrows_the_error_bars_of_independent_noise():
    assert 0.68 < coverage(resampled, lambda random: random.standard_normal(600))[0] < 0.8


def test_data_that_contradict_each_other_leave_a_value_near_its_prior():
    """Two blocks say 30 ± 1 and −10 ± 1 of a value whose prior is 0 ± 1."""
    S, data, fitted = np.ones((2, 1)), np.array([30.0, -10.0]), np.array([20 / 3])
    R, r = reweighted(sparse.eye_array(1), fitted, S, S @ fitted - data, np.arange(2))
    assert abs(fitted - np.linalg.solve(R.T @ R + 1, R.T @ r + fitted)) < 0.05
    assert not Posterior.of(sparse.eye_array(1), R).is_determined


def test_what_the_data_cannot_determine_is_named():
    S = np.array([[10.0, 0, 0, 0], [0, 10, 10, 0]])
    posterior = Posterior.of(sparse.eye_array(4), S)
    assert posterior.is_determined.tolist() == [True, False, False, False]
    assert [own["names"] for own in posterior.confounded("abcd")] == [["b", "c"]]


def test_enough_directions_give_the_whole_posterior():
    S = np.random.default_rng(0).standard_normal((3, 50))
    directions = np.linalg.qr(S.T)[0]
    whole, part = (
        Posterior.of(sparse.eye_array(50), S),
        Posterior.of(sparse.eye_array(50), S @ directions, directions),
    )
    assert part.deviations == pytest.approx(whole.deviations)
