"""Arithmetic in t, x, y and z, parsed into a tree of NumPy calls."""

import ast
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from firecardiac.errors import InputError, suggestion

MAX_LENGTH = 2000
MAX_DEPTH = 100

_VARIABLES = ("t", "x", "y", "z")
_CONSTANTS = {"pi": np.pi, "e": np.e}
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs")},
    "floor": (np.floor, 1),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "atan2": (np.arctan2, 2),
    "where": (np.where, 3),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
}

Node = Callable[[Mapping[str, Any]], Any]


class Formula:
    """Such as "1.5 * sin(pi * t / 600)^2". A comparison is 1 where true and 0 elsewhere."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"a formula may have at most {MAX_LENGTH} characters.")
        self.text = text
        self.variables: set[str] = set()
        try:
            tree = ast.parse(text.strip().replace("^", "**"), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"cannot parse the formula '{text}'. Write it like '2 * sin(pi * t)'.") from None
        self._root = self._translate(tree, 0)

    @property
    def varies_in_space(self) -> bool:
        return bool(self.variables - {"t"})

    def __call__(self, t: float, points: np.ndarray | None = None) -> Any:
        values: dict[str, Any] = {"t": t, "z": 0.0}
        if points is not None:
            values.update(zip("xyz", points.T))
        with np.errstate(all="ignore"):
            result = self._root(values)
        return result if points is None else np.broadcast_to(result, len(points))

    def _translate(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise InputError(f"a formula may nest at most {MAX_DEPTH} operations.")

        def call(function: Callable[..., Any], *children: ast.expr) -> Node:
            parts = [self._translate(child, depth + 1) for child in children]
            return lambda values: 1.0 * function(*(part(values) for part in parts))

        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return lambda values: np.float64(number)
            case ast.Name(id=name) if name in _CONSTANTS:
                return lambda values: _CONSTANTS[name]
            case ast.Name(id=name) if name in _VARIABLES:
                self.variables.add(name)
                return lambda values: values[name]
            case ast.Name(id=name):
                raise InputError(f"unknown name '{name}' in a formula. {suggestion(name, _VARIABLES)}")
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], operand)
            case ast.BoolOp(op=op, values=operands):
                return call(lambda *parts: reduce(_OPERATORS[type(op)], parts), *operands)
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(o) in _OPERATORS for o in ops):
                tests = [_OPERATORS[type(op)] for op in ops]
                return call(
                    lambda *v: reduce(np.logical_and, (f(a, b) for f, a, b in zip(tests, v, v[1:]))),
                    left,
                    *rest,
                )
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in _FUNCTIONS:
                    raise InputError(f"unknown function '{name}'. {suggestion(name, _FUNCTIONS)}")
                function, count = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise InputError(f"{name} takes {count} argument(s); a decimal mark is a point.")
                return call(function, *arguments)
        raise InputError(
            f"the formula '{self.text}' may hold only numbers with decimal points, t, x, y, z, "
            f"arithmetic, comparisons and {', '.join(_FUNCTIONS)}."
        )
