"""Automatic differentiation, against central differences."""

import math

import numpy as np
import pytest

from firecardiac.core.autodiff import NotTraceable, Traced, adjoints, pointwise
from firecardiac.models.contraction.land import Land
from firecardiac.models.contraction.law import Conditions

RANDOM = np.random.default_rng(0)
FUNCTIONS = {
    "arithmetic": lambda a, b: (a - b) * a / (2 + b) ** a - -b % 0.3,
    "functions": lambda a, b: np.exp(a) + np.log(b) * np.sqrt(a) + np.tanh(a) * np.sin(b) / np.cos(a / 2),
    "others": lambda a, b: np.expm1(a) * np.log1p(b) + np.square(np.arctan(a)) + np.degrees(np.arctan2(a, b)),
    "kinks": lambda a, b: np.maximum(a, b) * np.minimum(a, 0.7) + abs(a - b) + np.clip(a, 0.6, 0.9),
    "choice": lambda a, b: np.where(a > b, a * a, b),
    "reductions": lambda a, b: a.sum(axis=1) * a.max(axis=1) + a.min() * b.mean() + a.mean(axis=1),
    "shapes": lambda a, b: np.concatenate(
        [a.T.ravel(), np.stack([b, 2 * b], axis=1).reshape(-1), a[[0, 0], 1]]
    ),
    "broadcast": lambda a, b: np.broadcast_to(b, (2, 4, 3)) * a,
    "products": lambda a, b: (a @ b) @ np.outer(a[:, 0], b) + np.einsum("ij,ij,j->j", a, a, b),
    "geometry": lambda a, b: np.linalg.norm(np.cross(a, b), axis=1),
    "solve": lambda a, b: np.linalg.solve(a[:3] + 2 * np.eye(3), b[:, None]),
    "curves": lambda a, b: np.interp(a, np.array([0.55, 0.7, 0.95]), b) + np.trapezoid(a[0], b),
    "bins": lambda a, b: np.bincount(np.array([2, 0, 2]), b * np.diff(a)[0, 0], 4),
}


def assert_derivatives_agree(function, values, tolerance=1e-7):
    traced = [Traced(own) for own in values]
    result = function(*traced)
    weights = np.random.default_rng(1).standard_normal(result.shape)
    assert result.value == pytest.approx(function(*values))
    for index, found in enumerate(adjoints([(result, weights)], traced)):
        step = 1e-6 * np.random.default_rng(2).standard_normal(np.shape(values[index]))
        above, below = (
            function(*values[:index], values[index] + own, *values[index + 1 :]) for own in (step, -step)
        )
        assert np.sum(found * step) == pytest.approx(np.sum(weights * (above - below)) / 2, rel=tolerance)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_rule_gives_the_derivative(name):
    random = np.random.default_rng(3)
    assert_derivatives_agree(FUNCTIONS[name], [random.uniform(0.5, 1, (4, 3)), random.uniform(0.5, 1, 3)])


@pytest.mark.parametrize("losing", [float, np.asarray, np.cumsum, np.hypot.reduce])
def test_a_derivative_is_never_lost_silently(losing):
    with pytest.raises(NotTraceable):
        losing(Traced(np.ones(1)))


def test_an_input_that_is_not_used_has_no_adjoint():
    used, unused = Traced(2.0), Traced(3.0)
    assert adjoints([(used**3, 1.0)], [used, unused]) == [12, None]


def test_lands_step_is_differentiated_in_blocks():
    names = [state.name for state in Land.states]
    states = {name: RANDOM.uniform(0.1, 0.2, (5000, 4)) for name in names}

    def step(values):
        calcium, stretch, kws = values
        at = Conditions(2.0, calcium, stretch, (stretch - 1) / 2)
        law = Land(kws=kws)
        after = law.advance(states, at, 2.0)
        return [law.level(after, at), after["strong"]]

    values = [RANDOM.uniform(0.4, 1, (5000, 4)), RANDOM.uniform(1.01, 1.02, (5000, 4)), 0.02]
    assert_derivatives_agree(lambda *given: pointwise(step, given), values, 1e-5)


def test_a_function_that_cannot_be_traced_is_differenced():
    def step(values):
        return [math.erf(values[0]) * values[1], math.hypot(*values)]

    assert_derivatives_agree(lambda *given: pointwise(step, given), [0.3, 2e-4 + 1])
