"""Formulas in t, x, y and z, parsed into a tree of NumPy calls."""

import ast
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from firecardiac.errors import InputError, suggestion

MAX_LENGTH = 2000
MAX_DEPTH = 100

# A number, or an array with a number for each point, depending on the arguments.
Value: TypeAlias = Any

_VARIABLES = ("t", "x", "y", "z")
_CONSTANTS = {"pi": np.pi, "e": np.e}
# Each function, and how many arguments it takes.
_FUNCTIONS: dict[str, tuple[Callable[..., Value], int]] = {
    "sin": (np.sin, 1),
    "cos": (np.cos, 1),
    "tan": (np.tan, 1),
    "tanh": (np.tanh, 1),
    "exp": (np.exp, 1),
    "log": (np.log, 1),
    "sqrt": (np.sqrt, 1),
    "abs": (np.abs, 1),
    "floor": (np.floor, 1),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "atan2": (np.arctan2, 2),
    "where": (np.where, 3),
}
_OPERATORS: dict[type, Callable[..., Value]] = {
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

# A subexpression, as a function of the variables' values.
Node = Callable[[Mapping[str, Value]], Value]


def _chained(operators: list[ast.cmpop]) -> Callable[..., Value]:
    """Return a chained comparison such as a < b <= c as a function of its operands."""
    tests = [_OPERATORS[type(operator)] for operator in operators]

    def all_hold(*operands: Value) -> Value:
        results = [test(left, right) for test, left, right in zip(tests, operands, operands[1:])]
        return reduce(np.logical_and, results)

    return all_hold


class Formula:
    """A formula in t, x, y and z, such as "1.5 * sin(pi * t / 600)^2".

    A comparison is 1 where it is true and 0 elsewhere. The text is parsed, and never run as Python.

    Args:
        text: The formula.
        names: The variables that it may use.
        has_arrays: Whether it may read an array of the mesh, as array('NAME').

    Attributes:
        variables: The variables that it uses.
        arrays: The names of the arrays that it reads.
    """

    def __init__(self, text: str, names: Sequence[str] = _VARIABLES, has_arrays: bool = False) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"a formula may have at most {MAX_LENGTH} characters.")
        self.text = text
        self.variables: set[str] = set()
        self.arrays: set[str] = set()
        self._names = names
        self._has_arrays = has_arrays
        try:
            tree = ast.parse(text.strip().replace("^", "**"), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"cannot parse the formula '{text}'. Write it like '2 * sin(pi * t)'.") from None
        self._root = self._translate(tree, 0)

    @property
    def varies_in_space(self) -> bool:
        """Whether the formula uses x, y or z, and so has to be evaluated at points."""
        return bool(self.variables - {"t"})

    def __call__(
        self, t: float, points: np.ndarray | None = None, named: Mapping[str, np.ndarray] | None = None
    ) -> Value:
        """Evaluate the formula at a time in ms.

        The result is one number, or has shape (n,) for `points` of shape (n, d) in mm. In 2D, z is 0.
        `named` has the values at those points of any other variable, and of each array as "array:NAME".
        """
        values: dict[str, Value] = {"t": t, "z": 0.0, **(named or {})}
        if points is not None:
            values.update(zip("xyz", points.T))
        with np.errstate(all="ignore"):
            result = self._root(values)
        return result if points is None else np.broadcast_to(result, len(points))

    def _translate(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise InputError(f"a formula may nest at most {MAX_DEPTH} operations.")

        def call(function: Callable[..., Value], *children: ast.expr) -> Node:
            parts = [self._translate(child, depth + 1) for child in children]
            # The factor turns truth values into numbers.
            return lambda values: 1.0 * function(*(part(values) for part in parts))

        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return lambda values: np.float64(number)
            case ast.Name(id=name) if name in _CONSTANTS:
                return lambda values: _CONSTANTS[name]
            case ast.Name(id=name) if name in self._names:
                self.variables.add(name)
                return lambda values: values[name]
            case ast.Name(id=name):
                raise InputError(f"unknown name '{name}' in a formula. {suggestion(name, self._names)}")
            case ast.Call(func=ast.Name(id="array"), args=[ast.Constant(value=str() as name)]) if (
                self._has_arrays
            ):
                self.arrays.add(name)
                return lambda values: values[f"array:{name}"]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], operand)
            case ast.BoolOp(op=op, values=operands):
                return call(lambda *parts: reduce(_OPERATORS[type(op)], parts), *operands)
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(o) in _OPERATORS for o in ops):
                return call(_chained(ops), left, *rest)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in _FUNCTIONS:
                    raise InputError(f"unknown function '{name}'. {suggestion(name, _FUNCTIONS)}")
                function, count = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise InputError(f"{name} takes {count} argument(s); a decimal mark is a point.")
                return call(function, *arguments)
        raise InputError(
            f"the formula '{self.text}' may hold only numbers with decimal points, {', '.join(self._names)}, "
            f"arithmetic, comparisons and {', '.join(_FUNCTIONS)}."
        )
