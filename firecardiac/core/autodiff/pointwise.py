"""Differentiation of a function that treats each point on its own, such as a law."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from firecardiac.core.autodiff.tape import Number, Traced, adjoints, joint_operation, summed_to, value_of

Function: TypeAlias = Callable[[list[Number]], Sequence[Number]]

# The points are traced in blocks of about this many, which bounds the memory that the record takes.
_BLOCK = 16384
# The relative step of central differences, which balances their truncation and rounding errors.
_STEP = 1e-6
# A value counts as at least this large in choosing that step.
_LEAST_SIZE = 1e-3


def pointwise(function: Function, inputs: Sequence[Number], result: np.ndarray | None = None) -> Number:
    """Return the results of `function(inputs)`, stacked on a new first axis, as one recorded operation.

    Each input is one number, or an array with a row for each point. The function is traced only when its
    adjoint is wanted. If it does anything that cannot be traced, it is differentiated by central differences.
    A known `result` spares evaluating it now.
    """
    values = [value_of(value) for value in inputs]
    wanted = [index for index, value in enumerate(inputs) if type(value) is Traced]

    def pullback(adjoint: np.ndarray) -> list[Number]:
        try:
            with np.errstate(all="ignore"):
                found = _by_tracing(function, values, wanted, adjoint)
            if all(np.isfinite(own).all() for own in found):
                return found
        except (TypeError, AttributeError, ValueError):
            pass
        return [_by_differences(function, values, index, adjoint) for index in wanted]

    return joint_operation(_stacked(function, values) if result is None else result, inputs, pullback)


def _stacked(function: Function, values: list[Number]) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*function(values)), dtype=float)


def _by_tracing(
    function: Function, values: list[Number], wanted: list[int], adjoint: np.ndarray
) -> list[Number]:
    totals = [np.zeros(np.shape(values[index])) for index in wanted]
    blocks: Sequence[slice | tuple[()]] = [()]
    if adjoint.ndim > 1:
        ends = np.linspace(0, adjoint.shape[1], 2 + adjoint[0].size // _BLOCK).astype(int)
        blocks = list(map(slice, ends[:-1], ends[1:]))
    for block in blocks:
        own = [value[block] if np.ndim(value) else value for value in values]
        for index in wanted:
            own[index] = Traced(own[index])
        seeds = [
            (output, summed_to(np.shape(output), seed[block])) for output, seed in zip(function(own), adjoint)
        ]
        for total, part in zip(totals, adjoints(seeds, [own[index] for index in wanted])):
            total[block if total.ndim else ()] += 0 if part is None else part
    return totals


def _by_differences(function: Function, values: list[Number], index: int, adjoint: np.ndarray) -> Number:
    value = values[index]
    # A constant may be tiny in our units, so a single number's step is relative to itself.
    step = _STEP * (np.maximum(np.abs(value), _LEAST_SIZE) if np.ndim(value) else abs(value) or _LEAST_SIZE)
    above, below = (
        _stacked(function, [*values[:index], value + own, *values[index + 1 :]]) for own in (step, -step)
    )
    return summed_to(np.shape(value), (adjoint * (above - below)).sum(axis=0)) / (2 * step)
