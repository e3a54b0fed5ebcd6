"""Derivative rules for NumPy's elementwise functions. At a kink, a rule takes the mean of the two slopes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from firecardiac.core.autodiff.tape import RULES, Number, Traced, joint_operation, summed_to, value_of


def _share(first: Number, second: Number) -> Number:
    """Return the derivative of the maximum in its first argument, in a small type."""
    return np.float32(0.5) * (np.greater(first, second).view(np.int8) + np.greater_equal(first, second))


# The derivative in each input, from the result r and the inputs. Only it is kept for the reverse sweep.
_SLOPES: dict[Any, Sequence[Callable[..., Number]]] = {
    np.add: (lambda r, a, b: 1, lambda r, a, b: 1),
    np.subtract: (lambda r, a, b: 1, lambda r, a, b: -1),
    np.multiply: (lambda r, a, b: b, lambda r, a, b: a),
    np.divide: (lambda r, a, b: 1 / b, lambda r, a, b: -r / b),
    np.power: (lambda r, a, b: b * a ** (b - 1), lambda r, a, b: r * np.log(np.where(a > 0, a, 1))),
    np.remainder: (lambda r, a, b: 1, lambda r, a, b: -np.floor(a / b)),
    np.maximum: (lambda r, a, b: _share(a, b), lambda r, a, b: _share(b, a)),
    np.minimum: (lambda r, a, b: _share(b, a), lambda r, a, b: _share(a, b)),
    np.arctan2: (lambda r, a, b: b / (a * a + b * b), lambda r, a, b: -a / (a * a + b * b)),
    np.negative: (lambda r, a: -1,),
    np.positive: (lambda r, a: 1,),
    np.absolute: (lambda r, a: np.sign(a),),
    np.square: (lambda r, a: 2 * a,),
    np.sqrt: (lambda r, a: 0.5 / r,),
    np.exp: (lambda r, a: r,),
    np.expm1: (lambda r, a: r + 1,),
    np.log: (lambda r, a: 1 / a,),
    np.log1p: (lambda r, a: 1 / (1 + a),),
    np.sin: (lambda r, a: np.cos(a),),
    np.cos: (lambda r, a: -np.sin(a),),
    np.tanh: (lambda r, a: 1 - r * r,),
    np.arctan: (lambda r, a: 1 / (1 + a * a),),
    np.degrees: (lambda r, a: 180 / np.pi,),
    np.where: (
        lambda r, choice, a, b: 0,
        lambda r, choice, a, b: choice != 0,
        lambda r, choice, a, b: choice == 0,
    ),
}
# These functions are piecewise constant, or tell only about a value's shape.
_CONSTANT: list[Any] = [
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.sign, np.floor, np.ceil, np.floor_divide, np.heaviside, np.isfinite, np.isnan, np.any, np.all),
    *(np.argmax, np.argmin, np.shape, np.ndim, np.size, np.zeros_like, np.ones_like),
]


def _elementwise(function: Callable[..., Number], *inputs: Number) -> Number:
    values = [value_of(value) for value in inputs]
    result = function(*values)
    slopes = [
        (slope(result, *values), getattr(value, "shape", ()))
        for slope, value, given in zip(_SLOPES[function], values, inputs)
        if type(given) is Traced
    ]

    def pullback(adjoint: Number) -> list[Number]:
        return [
            summed_to(shape, adjoint if type(slope) is int and slope == 1 else adjoint * slope)
            for slope, shape in slopes
        ]

    return joint_operation(result, inputs, pullback)


def _constant(function: Callable[..., Number], *inputs: Number, **options: Any) -> Number:
    return function(*map(value_of, inputs), **options)


def _clip(values: Number, min: Number = None, max: Number = None) -> Number:
    raised = values if min is None else np.maximum(values, min)
    return raised if max is None else np.minimum(raised, max)


RULES.update({function: partial(_elementwise, function) for function in _SLOPES})
RULES.update({function: partial(_constant, function) for function in _CONSTANT})
RULES[np.clip] = _clip
