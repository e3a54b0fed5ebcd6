"""Derivative rules for NumPy's reductions, products and changes of shape."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from firecardiac.core.autodiff.tape import RULES, NotTraceable, Number, operation, summed_to, value_of


def _rule(function: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return lambda rule: RULES.setdefault(function, rule)


@_rule(np.reshape)
def _reshape(values: Number, shape: Any) -> Number:
    old = np.shape(values)
    return operation(np.reshape(value_of(values), shape), (values, lambda adjoint: np.reshape(adjoint, old)))


@_rule(np.ravel)
def _ravel(values: Number) -> Number:
    return _reshape(values, -1)


@_rule(np.transpose)
def _transpose(values: Number, axes: Sequence[int] | None = None) -> Number:
    back = None if axes is None else np.argsort(axes)
    return operation(
        np.transpose(value_of(values), axes), (values, lambda adjoint: np.transpose(adjoint, back))
    )


@_rule(np.broadcast_to)
def _broadcast_to(values: Number, shape: Any) -> Number:
    return operation(np.broadcast_to(value_of(values), shape), (values, partial(summed_to, np.shape(values))))


@_rule(np.stack)
def _stack(parts: Sequence[Number], axis: int = 0) -> Number:
    stacked = np.stack([value_of(part) for part in parts], axis)
    return operation(
        stacked, *((part, partial(np.take, indices=at, axis=axis)) for at, part in enumerate(parts))
    )


@_rule(np.concatenate)
def _concatenate(parts: Sequence[Number]) -> Number:
    ends = np.cumsum([len(part) for part in parts])

    def rows(start: int, end: int) -> Callable[[np.ndarray], np.ndarray]:
        return lambda adjoint: adjoint[start:end]

    joined = np.concatenate([value_of(part) for part in parts])
    return operation(joined, *((part, rows(end - len(part), end)) for part, end in zip(parts, ends)))


@_rule(np.sum)
def _sum(values: Number, axis: int | None = None, keepdims: bool = False) -> Number:
    shape = np.shape(values)

    def pullback(adjoint: Number) -> np.ndarray:
        return np.broadcast_to(adjoint if axis is None or keepdims else np.expand_dims(adjoint, axis), shape)

    return operation(np.sum(value_of(values), axis, keepdims=keepdims), (values, pullback))


@_rule(np.mean)
def _mean(values: Number, axis: int | None = None, keepdims: bool = False) -> Number:
    return _sum(values, axis, keepdims) / (np.size(values) if axis is None else np.shape(values)[axis])


def _extreme(pick: Callable[..., Any], values: Number, axis: int | None = None) -> Number:
    """Equal extremes share the adjoint, so that it does not depend on their order."""
    plain = value_of(values)
    is_extreme = plain == pick(plain, axis, keepdims=True)
    shares = is_extreme / is_extreme.sum(axis, keepdims=True)
    return operation(
        pick(plain, axis), (values, lambda g: shares * (g if axis is None else np.expand_dims(g, axis)))
    )


RULES[np.max] = partial(_extreme, np.max)
RULES[np.min] = partial(_extreme, np.min)


@_rule(np.diff)
def _diff(values: Number) -> Number:
    return values[..., 1:] - values[..., :-1]


@_rule(np.trapezoid)
def _trapezoid(heights: Number, places: Number) -> Number:
    return np.sum((heights[1:] + heights[:-1]) / 2 * np.diff(places))


@_rule(np.bincount)
def _bincount(bins: np.ndarray, weights: Number, minlength: int = 0) -> Number:
    return operation(
        np.bincount(bins, value_of(weights), minlength), (weights, lambda adjoint: adjoint[bins])
    )


@_rule(np.interp)
def _interp(at: Number, places: np.ndarray, heights: Number) -> Number:
    x, y = value_of(at), value_of(heights)

    def through_the_place(adjoint: Number) -> Number:
        slopes = np.concatenate([[0], np.diff(y) / np.diff(places), [0]])
        return (
            adjoint
            * (slopes[np.searchsorted(places, x, "left")] + slopes[np.searchsorted(places, x, "right")])
            / 2
        )

    def through_the_heights(adjoint: Number) -> np.ndarray:
        position = np.ravel(np.interp(x, places, np.arange(len(places))))
        below = position.astype(int)
        upper = np.ravel(adjoint) * (position - below)
        count = len(places) + 1
        return (np.bincount(below, np.ravel(adjoint) - upper, count) + np.bincount(below + 1, upper, count))[
            :-1
        ]

    return operation(np.interp(x, places, y), (at, through_the_place), (heights, through_the_heights))


@_rule(np.matmul)
def _matmul(first: Number, second: Number) -> Number:
    if np.ndim(second) == 1:
        return _matmul(first, second[:, None])[..., 0]
    if np.ndim(first) == 1:
        return _matmul(first[None], second)[..., 0, :]
    a, b = value_of(first), value_of(second)
    return operation(
        a @ b,
        (first, lambda adjoint: summed_to(a.shape, adjoint @ b.swapaxes(-1, -2))),
        (second, lambda adjoint: summed_to(b.shape, a.swapaxes(-1, -2) @ adjoint)),
    )


@_rule(np.einsum)
def _einsum(subscripts: str, *operands: Number) -> Number:
    given, arrow, result = subscripts.partition("->")
    terms = given.split(",")
    values = [value_of(operand) for operand in operands]

    def pullback(own: int, adjoint: Number) -> Number:
        others = [term for index, term in enumerate(terms) if index != own]
        return np.einsum(
            f"{','.join([result, *others])}->{terms[own]}", adjoint, *values[:own], *values[own + 1 :]
        )

    if not arrow or len(terms) < 2 or any(len(set(term)) < len(term) for term in terms):
        raise NotTraceable(f"numpy.einsum('{subscripts}') has no derivative rule")
    pairs = [(operand, partial(pullback, index)) for index, operand in enumerate(operands)]
    return operation(np.einsum(subscripts, *values), *pairs)


@_rule(np.outer)
def _outer(first: Number, second: Number) -> Number:
    return first[:, None] * second


@_rule(np.cross)
def _cross(first: Number, second: Number) -> Number:
    a, b = value_of(first), value_of(second)
    return operation(
        np.cross(a, b),
        (first, lambda adjoint: summed_to(a.shape, np.cross(b, adjoint))),
        (second, lambda adjoint: summed_to(b.shape, np.cross(adjoint, a))),
    )


@_rule(np.linalg.norm)
def _norm(values: Number, axis: int | None = None) -> Number:
    return np.sqrt(np.sum(values * values, axis))


@_rule(np.linalg.solve)
def _solve(matrices: Number, right_sides: Number) -> Number:
    inverses = np.linalg.inv(value_of(matrices))
    transposed = inverses.swapaxes(-1, -2)
    return operation(inverses, (matrices, lambda adjoint: -transposed @ adjoint @ transposed)) @ right_sides
