"""Traced values, the graph of operations that made them, and the reverse sweep over that graph."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from heapq import heappop, heappush
from itertools import count
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from firecardiac.core.parallel import Comm

# A number, an array or a Traced.
Number: TypeAlias = Any
# The map from the adjoint of an operation's result to the adjoint of one of its inputs.
Pullback: TypeAlias = Callable[[Any], Any]

# The traced version of each NumPy function. The modules of rules fill it.
RULES: dict[Callable[..., Any], Callable[..., Any]] = {}
_ORDER = count()


class NotTraceable(TypeError):
    """An operation on a traced value for which there is no derivative rule."""


class _Node:
    """One operation. `pullback` maps the adjoint of its result to those of its `parents`."""

    __slots__ = ("order", "parents", "pullback")

    def __init__(self, parents: Sequence["_Node"] = (), pullback: Pullback | None = None) -> None:
        self.order = next(_ORDER)
        self.parents = parents
        self.pullback = pullback


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *arguments, **options: function(self, *arguments, **options)


class Traced(NDArrayOperatorsMixin):
    """A number or an array that records the NumPy operations on it. `Traced(value)` is a new input."""

    __slots__ = ("node", "value")

    def __init__(self, value: Number, node: _Node | None = None) -> None:
        self.value = value
        self.node = node or _Node()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Number, **options: Any) -> Number:
        # An in-place operator only rebinds its name, since the old value may be needed for the derivative.
        options.pop("out", None)
        if method != "__call__" or options or ufunc not in RULES:
            raise NotTraceable(f"numpy.{ufunc.__name__} has no derivative rule")
        return RULES[ufunc](*inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Number:
        if function not in RULES:
            raise NotTraceable(f"numpy.{function.__name__} has no derivative rule")
        return RULES[function](*arguments, **options)

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise NotTraceable("converting to an array would lose the derivative")

    def __float__(self) -> float:
        raise NotTraceable("converting to a float would lose the derivative")

    def __bool__(self) -> bool:
        return bool(self.value)

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator["Traced"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "Traced":
        shape = self.shape
        may_repeat = any(np.ndim(part) for part in (index if isinstance(index, tuple) else [index]))

        def pullback(adjoint: Any) -> np.ndarray:
            whole = np.zeros(shape)
            if may_repeat:
                np.add.at(whole, index, adjoint)
            else:
                whole[index] = adjoint
            return whole

        return operation(self.value[index], (self, pullback))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value."""
        return np.shape(self.value)

    @property
    def ndim(self) -> int:
        """The number of the value's axes."""
        return len(self.shape)

    @property
    def T(self) -> "Traced":
        """The transpose."""
        return self.transpose()

    def transpose(self, *axes: int) -> "Traced":
        """Permute the axes."""
        return RULES[np.transpose](self, axes or None)

    def reshape(self, *shape: Any) -> "Traced":
        """Give the values another shape."""
        return RULES[np.reshape](self, shape[0] if len(shape) == 1 else shape)

    def copy(self) -> "Traced":
        """Return the value itself, since a traced value never changes."""
        return self

    def tolist(self) -> list["Traced"]:
        """Return the rows as a list."""
        return list(self)

    sum = _method(np.sum)
    mean = _method(np.mean)
    max = _method(np.max)
    min = _method(np.min)
    argmax = _method(np.argmax)
    argmin = _method(np.argmin)
    clip = _method(np.clip)
    ravel = _method(np.ravel)


def is_traced(value: object) -> bool:
    """Return whether a value is a Traced."""
    return type(value) is Traced


def value_of(value: Number) -> Number:
    """Return a Traced's value. Anything else is returned unchanged."""
    return value.value if type(value) is Traced else value


def operation(result: Number, *inputs: tuple[Number, Pullback]) -> Number:
    """Record an operation, given its result and each of its inputs with that input's pullback.

    The result is returned as it is if no input is traced.
    """
    traced = [(value.node, pullback) for value, pullback in inputs if type(value) is Traced]
    if not traced:
        return result
    parents, pullbacks = zip(*traced)
    return Traced(result, _Node(parents, lambda adjoint: [pullback(adjoint) for pullback in pullbacks]))


def joint_operation(result: Number, inputs: Sequence[Number], pullback: Pullback) -> Number:
    """Record an operation whose one pullback returns a list with the adjoint of each traced input."""
    parents = [value.node for value in inputs if type(value) is Traced]
    return Traced(result, _Node(parents, pullback)) if parents else result


def summed(comm: Comm, part: Number) -> Number:
    """Return the sum of a value over the ranks. Collective."""
    return operation(comm.allreduce(value_of(part)), (part, comm.allreduce))


def adjoints(seeds: Iterable[tuple[Number, Number]], inputs: Sequence[Traced]) -> list[Number]:
    """Return the derivative of Σ seed · output with respect to each input, or None if there is no dependence.

    `seeds` are pairs of an output and its adjoint. Operations are visited in the reverse of their order,
    which is the same on every rank, so a pullback may be collective.
    """
    found: dict[int, Number] = {}
    waiting: list[tuple[int, _Node]] = []

    def add(node: _Node, adjoint: Number) -> None:
        if node.order in found:
            found[node.order] = found[node.order] + adjoint
        else:
            found[node.order] = adjoint
            heappush(waiting, (-node.order, node))

    for output, adjoint in seeds:
        if type(output) is Traced and adjoint is not None:
            add(output.node, adjoint)
    while waiting:
        _, node = heappop(waiting)
        if node.pullback:
            for parent, adjoint in zip(node.parents, node.pullback(found.pop(node.order))):
                if adjoint is not None:
                    add(parent, adjoint)
    return [found.get(value.node.order) for value in inputs]


def summed_to(shape: tuple[int, ...], adjoint: Number) -> Number:
    """Sum an adjoint over the axes along which a value of this shape was broadcast."""
    own = getattr(adjoint, "shape", ())
    if own == shape:
        return adjoint
    added = len(own) - len(shape)
    axes = [*range(added), *(added + axis for axis, size in enumerate(shape) if size == 1)]
    return np.sum(adjoint, axis=tuple(axes)).reshape(shape)
