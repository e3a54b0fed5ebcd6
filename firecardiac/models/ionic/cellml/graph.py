"""An expression graph with common subexpression elimination, constant folding and symbolic derivatives.

A node is an integer: its index in the graph, which is greater than those of its operands. A condition has the
value 1 or 0.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

Node: TypeAlias = int

_NUMPY: dict[str, Callable[..., Any]] = {
    "neg": np.negative,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
    "exprel": lambda x: np.where(x == 0, 1.0, np.expm1(np.minimum(x, 50)) / np.minimum(x, 50)),
}
_SAME_NAME = ("sqrt", "sin", "cos", "tan", "exp", "log", "log10", "floor", "ceil", "fabs", "fmin", "fmax")


_NUMPY |= {name: getattr(np, name) for name in _SAME_NAME}
# Integer powers up to this become products, which are cheaper and allow a negative base.
_HIGHEST_PRODUCT = 32


class Graph:
    """A directed acyclic graph of arithmetic, in which each distinct expression appears once.

    `nodes[n]` is ("number", value), ("input", name), or an operation followed by the nodes of its operands.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        # For each node, the names of the inputs that it depends on.
        self.inputs: list[frozenset[str]] = []
        self._places: dict[tuple[Any, ...], Node] = {}
        self.zero = self.number(0)
        self.one = self.number(1)

    def _node(self, entry: tuple[Any, ...], inputs: frozenset[str]) -> Node:
        if entry not in self._places:
            self._places[entry] = len(self.nodes)
            self.nodes.append(entry)
            self.inputs.append(inputs)
        return self._places[entry]

    def number(self, value: float) -> Node:
        """Return the node of a constant."""
        return self._node(("number", float(value)), frozenset())

    def input(self, name: str) -> Node:
        """Return the node of a named input, whose value is given when the graph is evaluated."""
        return self._node(("input", name), frozenset([name]))

    def value(self, node: Node) -> float | None:
        """Return the value of a node if it is a constant, and otherwise None."""
        operation, *operands = self.nodes[node]
        return operands[0] if operation == "number" else None

    def operands(self, node: Node) -> list[Node]:
        """Return the nodes from which a node is computed directly."""
        operation, *operands = self.nodes[node]
        return [] if operation in ("number", "input") else operands

    def __call__(self, operation: str, *operands: Node) -> Node:
        """Return the node of an operation, or a simpler node that has the same value."""
        values = [self.value(operand) for operand in operands]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.number(_NUMPY[operation](*values))
        if operation in ("add", "mul"):
            operands = tuple(sorted(operands))
        simpler = self._simplified(operation, *operands)
        if simpler is not None:
            return simpler
        inputs = frozenset[str]().union(*(self.inputs[operand] for operand in operands))
        return self._node((operation, *operands), inputs)

    def _simplified(self, operation: str, first: Node, *others: Node) -> Node | None:
        match operation, self.value(first), [self.value(other) for other in others]:
            case ("mul" | "div", 0, _):
                return self.zero
            case ("add", 0, _) | ("mul", 1, _):
                return others[0]
            case ("sub", 0, _):
                return self("neg", others[0])
            case ("sub", _, [0]) | ("div", _, [1]):
                return first
            case ("pow", _, [float(exponent)]):
                return self._power(first, exponent)
            case ("select", float(condition), _):
                return others[0] if condition else others[1]
            case ("select", _, _) if others[0] == others[1]:
                return others[0]
        return None

    def _power(self, base: Node, exponent: float) -> Node | None:
        if not math.isfinite(exponent) or 2 * exponent % 1 or abs(exponent) > _HIGHEST_PRODUCT:
            return None
        if exponent < 0:
            return self("div", self.one, self("pow", base, self.number(-exponent)))
        if exponent == 0:
            return self.one
        if exponent == 0.5:
            return self("sqrt", base)
        if exponent % 2 == 0:
            root = self("pow", base, self.number(exponent / 2))
            return self("mul", root, root)
        return self("mul", base, self("pow", base, self.number(exponent - 1)))

    def needed(self, results: Iterable[Node], known: Collection[Node] = ()) -> list[Node]:
        """Return the results and their dependencies in evaluation order, stopping at the `known` nodes."""
        wanted = set(results)
        for node in range(max(wanted, default=0), -1, -1):
            if node in wanted and node not in known:
                wanted.update(self.operands(node))
        return sorted(wanted)

    def with_zero(self, result: Node, name: str) -> Node:
        """Return the node of `result` with the named input set to 0."""
        new: dict[Node, Node] = {}
        for node in self.needed([result]):
            if name not in self.inputs[node]:
                new[node] = node
            elif self.nodes[node][0] == "input":
                new[node] = self.zero
            else:
                new[node] = self(self.nodes[node][0], *(new[operand] for operand in self.operands(node)))
        return new[result]

    def evaluated(self, results: list[Node], inputs: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Evaluate the results with NumPy, given an array for each input that they need."""
        values: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            for node in self.needed(results):
                operation, *operands = self.nodes[node]
                if operation == "number":
                    values[node] = operands[0]
                elif operation == "input":
                    values[node] = inputs[operands[0]]
                else:
                    values[node] = 1.0 * _NUMPY[operation](*(values[operand] for operand in operands))
        return [np.asarray(values[node]) for node in results]


def derivatives(graph: Graph, results: list[Node], name: str) -> list[Node]:
    """Return the node of each result's derivative with respect to one input. Conditions count as constant."""
    slopes: dict[Node, Node] = {}
    for node in graph.needed(results):
        if name not in graph.inputs[node]:
            slopes[node] = graph.zero
        elif graph.nodes[node][0] == "input":
            slopes[node] = graph.one
        else:
            slopes[node] = _slope(graph, node, [slopes[operand] for operand in graph.operands(node)])
    return [slopes[node] for node in results]


def _slope(g: Graph, node: Node, slopes: list[Node]) -> Node:
    operation, *operands = g.nodes[node]
    match operation, operands, slopes:
        case "add" | "sub" | "neg", _, _:
            return g(operation, *slopes)
        case "mul", [a, b], [da, db]:
            return g("add", g("mul", da, b), g("mul", a, db))
        case "div", [a, b], [da, db]:
            return g("div", g("sub", da, g("mul", node, db)), b)
        case "pow", [a, b], [da, db]:
            # Not b aᵇ / a, which is 0 / 0 at a = 0.
            by_base = g("mul", b, g("pow", a, g("sub", b, g.one)))
            by_exponent = g("mul", node, g("log", a))
            return g("add", g("mul", da, by_base), g("mul", db, by_exponent))
        case "select", [condition, _, _], [_, if_so, if_not]:
            return g("select", condition, if_so, if_not)
        case _, [a], [da]:
            return g("mul", _outer_slope(g, operation, node, a), da)
    return g.zero


def _outer_slope(g: Graph, function: str, value: Node, a: Node) -> Node:
    """Return f′(a), where `value` is f(a)."""
    match function:
        case "exp":
            return value
        case "log":
            return g("div", g.one, a)
        case "log10":
            return g("div", g.number(1 / math.log(10)), a)
        case "sqrt":
            return g("div", g.number(0.5), value)
        case "sin":
            return g("cos", a)
        case "cos":
            return g("neg", g("sin", a))
        case "tan":
            return g("add", g.one, g("mul", value, value))
        case "asin" | "acos":
            sign = 1 if function == "asin" else -1
            return g("div", g.number(sign), g("sqrt", g("sub", g.one, g("mul", a, a))))
        case "atan":
            return g("div", g.one, g("add", g.one, g("mul", a, a)))
        case "fabs":
            return g("select", g("lt", a, g.zero), g.number(-1), g.one)
    return g.zero
