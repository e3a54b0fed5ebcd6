"""The error bars of a fit, on linear models whose truth is drawn from the prior."""

import numpy as np
import pytest
from scipy import sparse

from firecardiac.workflows.fitting.posterior import Posterior, inflation, jackknife


def coverage(deviations_of, errors_of, trials=400):
    """The shares of the errors that are within one and within two standard deviations."""
    random = np.random.default_rng(0)
    S = random.standard_normal((20, 1, 4)) + 0.1 * random.standard_normal((20, 30, 4))
    S = S.reshape(600, 4)
    ratios = []
    for _ in range(trials):
        truth = random.standard_normal(4)
        data = S @ truth + errors_of(random).ravel()
        fitted = np.linalg.solve(S.T @ S + np.eye(4), S.T @ data)
        ratios.append(np.abs(fitted - truth) / deviations_of(S, S @ fitted - data))
    return [np.mean(np.less(ratios, count)) for count in (1, 2)]


def laplace(S, residuals):
    widening = inflation(residuals.reshape(20, 30).T)
    return Posterior.of(sparse.eye_array(4), S / widening).deviations


@pytest.mark.parametrize("noise", [1, 3])
def test_error_bars_cover_the_truth_even_if_the_noise_was_understated(noise):
    shares = coverage(laplace, lambda random: noise * random.standard_normal(600))
    assert shares == pytest.approx([0.68, 0.95], abs=0.04)


def test_the_jackknife_covers_errors_that_are_shared_within_a_block():
    def errors(random):
        return 0.5 * random.standard_normal((20, 1)) + random.standard_normal((20, 30))

    def resampled(S, residuals):
        return jackknife(sparse.eye_array(4), S, residuals, np.repeat(np.arange(20), 30))

    assert coverage(resampled, errors) == pytest.approx([0.68, 0.95], abs=0.06)
    assert coverage(laplace, errors)[0] < 0.5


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
