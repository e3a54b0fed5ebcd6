"""Generation of the C kernels of an ionic model.

The generated code contains only numbers and our own identifiers, and no text from the model's file.
"""

import math
from collections.abc import Collection, Mapping
from pathlib import Path

from firecardiac.models.ionic.cellml.equations import POTENTIAL, IonicEquations
from firecardiac.models.ionic.cellml.graph import Graph, Node
from firecardiac.models.ionic.cellml.rush_larsen import (
    CHANGE,
    LEFT,
    SHORTEST,
    chains,
    singular_potentials,
    sub_step,
)

# Operands are computed before any choice between them, so that the loop has no branches and vectorises.
_FORMATS = {
    "neg": "-{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "eq": "{0} == {1} ? 1.0 : 0.0",
    "ne": "{0} != {1} ? 1.0 : 0.0",
    "lt": "{0} < {1} ? 1.0 : 0.0",
    "le": "{0} <= {1} ? 1.0 : 0.0",
    "gt": "{0} > {1} ? 1.0 : 0.0",
    "ge": "{0} >= {1} ? 1.0 : 0.0",
    "and": "{0} * {1}",
    "or": "fmax({0}, {1})",
    "not": "1.0 - {0}",
    "select": "{0} != 0.0 ? {1} : {2}",
    # So that a steep sigmoid, and its slope, never overflow.
    "exp": "exp(fmax(fmin({0}, 300.0), -300.0))",
    "exprel": "fabs({0}) < 1e-5 ? 1 + {0} / 2"
    " : (exp(fmin({0}, 50.0)) - 1) / (fmin({0}, 50.0) + (fabs({0}) < 1e-5))",
}
# single.c has the functions that end in _single.
_SINGLE_FORMATS = {
    **{name: text.replace(".0", ".0f").replace("fmax", "fmaxf") for name, text in _FORMATS.items()},
    "exp": "exp_single({0})",
    "exprel": "exprel_single({0})",
    "log": "log_single({0})",
    "log10": "log_single({0}) * 0.4342944819f",
    "pow": "pow_single({0}, {1})",
}
_CONDITIONS = {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"}
# Operations that cost less than looking their result up.
_CHEAP = {"number", "input", "neg", "add", "sub", "mul", *_CONDITIONS}
# The distance that v keeps from a singular potential: 1e-5 mV.
_CLEARANCE = 1e-7
# The same in single precision, where 0 / 0 is taken from a table: 0.03 mV.
_SINGLE_CLEARANCE = 3e-4

_RATES = """\
#include <math.h>

void rates(const double *y, double *out)
{{
    {body}
}}
"""

_ADVANCE = """\
static __attribute__((noinline)) void {name}(long n, long stride, double shortest, double change,
    double scale, double *restrict left, double *restrict v, double *restrict gates)
{{
    {opening}
    for (long i = 0; i < n; i++) {{
        {body}
    }}
    {closing}
}}
"""
_VECTORISED = "VECTORISED"
# Clang sizes its vectors for the loop's doubles, and would leave half of each empty for the floats.
_SIZES = """\
#include <math.h>
#define GATES {gates}
#define CHUNK 64
#if defined(__clang__) && defined(__AVX512F__)
#define LANES 16
#define VECTORISED _Pragma("omp simd simdlen(16)")
#else
#define LANES 8
#define VECTORISED _Pragma("omp simd")
#endif
"""

# A Hill term overflows in single precision as its concentration passes through zero.
_RESCUE = """\
for (long i = 0; i < n; i++)
        if (overflowed[i]) {
            advance_in_double(1, stride, shortest, change, scale, left + i, v + i, gates + i);
            rescues++;
        }"""

_TABULATE = """\
static void tabulate(double potential, float *row)
{{
    {body}
}}
"""


def _literal(value: float, single: bool = False) -> str:
    if math.isnan(value):
        return "NAN"
    largest = 1e37 if single else 1e300
    return f"({max(min(value, largest), -largest)!r}{'f' if single else ''})"


def _lines(
    graph: Graph,
    results: list[Node],
    inputs: Mapping[str, str],
    single: bool = False,
    known: Mapping[Node, str] | None = None,
) -> list[str]:
    """Return C statements that assign each needed node n to xn. `known` has the C for some nodes."""
    known = known or {}
    formats = _SINGLE_FORMATS if single else _FORMATS
    lines = []
    for node in graph.needed(results, known):
        operation, *operands = graph.nodes[node]
        if node in known:
            value = known[node]
        elif operation == "number":
            value = _literal(operands[0], single)
        elif operation == "input":
            value = inputs[operands[0]]
        else:
            names = [f"x{operand}" for operand in operands]
            call = f"{operation}{'f' if single else ''}({', '.join(names)})"
            value = formats.get(operation, call).format(*names)
        lines.append(f"const {'float' if single else 'double'} x{node} = {value};")
    return lines


def _potential_lines(
    equations: IonicEquations, source: str, tabled: Collection[Node] | None = None
) -> list[str]:
    clearance = _CLEARANCE if tabled is None else _SINGLE_CLEARANCE
    lines = [f"double potential = {source};"]
    for singular in singular_potentials(equations, tabled or ()):
        near = f"fabs(potential - {_literal(singular)}) < {clearance}"
        lines.append(f"potential = {near} ? {_literal(singular + clearance)} : potential;")
    return lines


def rates_source(equations: IonicEquations) -> str:
    """Return the C source of `rates(y, out)`, which computes the time derivatives of one cell, per ms."""
    inputs = {name: f"y[{index}]" for index, name in enumerate(equations.states)}
    lines = _potential_lines(equations, "y[0]")
    lines += _lines(equations.graph, equations.rates, inputs | {POTENTIAL: "potential"})
    lines += [f"out[{index}] = x{rate};" for index, rate in enumerate(equations.rates)]
    return _RATES.format(body="\n    ".join(lines))


def _tabled(graph: Graph, results: list[Node]) -> list[Node]:
    """Return the nodes to tabulate: the expensive functions of v alone that the results use directly."""
    costly: set[Node] = set()
    for node in graph.needed(results):
        is_costly = graph.nodes[node][0] not in _CHEAP or costly.intersection(graph.operands(node))
        # A condition is never interpolated.
        if graph.inputs[node] == {POTENTIAL} and is_costly and graph.nodes[node][0] not in _CONDITIONS:
            costly.add(node)
    return [node for node in graph.needed(results, costly) if node in costly]


def _beside(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _table_source(graph: Graph, columns: list[Node]) -> str:
    lines = _lines(graph, columns, {POTENTIAL: "potential"})
    lines += [f"row[{index}] = fmax(fmin(x{node}, 1e30), -1e30);" for index, node in enumerate(columns)]
    padded = max(1, math.ceil(len(columns) / 8)) * 8
    return f"#define COLUMNS {padded}\n" + _TABULATE.format(body="\n    ".join(lines)) + _beside("single.c")


class _KernelStep:
    """The generator of the C for one sub-step, in single or double precision."""

    def __init__(self, equations: IonicEquations, stiff: Collection[str], sizes: Mapping[str, float]) -> None:
        self._equations = equations
        self._graph = equations.graph
        self._places = {name: f"gates[{row} * stride + i]" for row, name in enumerate(equations.gates)}
        self._inputs = self._places | {LEFT: "left[i]", SHORTEST: "shortest", CHANGE: "change"}
        self._dt, self._changes = sub_step(equations, stiff, sizes)
        self._results = [self._dt, equations.rates[0], *self._changes]

    def _updates(self, kept_sums: Collection[list[str]] = ()) -> dict[str, str]:
        """Return the C expression for the new value of everything that a sub-step changes."""
        added = {name: f"(double)x{change}" for name, change in zip(self._places, self._changes)}
        for first, *others in kept_sums:
            added[first] = f"-({' + '.join(added[name] for name in others)})"
        dt, current = self._results[:2]
        return {
            **{place: f"{place} + {added[name]}" for name, place in self._places.items()},
            "v[i]": f"v[i] + scale * x{dt} * x{current}",
            "left[i]": f"(x{dt} < 0.999999 * left[i] ? left[i] - x{dt} : 0)",
        }

    def in_double(self, name: str, opening: str = "") -> str:
        lines = _potential_lines(self._equations, "v[i]")
        lines += _lines(self._graph, self._results, self._inputs | {POTENTIAL: "potential"})
        lines += [f"{place} = {value};" for place, value in self._updates().items()]
        return _ADVANCE.format(name=name, opening=opening, body="\n        ".join(lines), closing="")

    def in_single(self) -> str:
        graph = self._graph
        columns = _tabled(graph, self._results)
        opening = [
            "float potentials[CHUNK], found[COLUMNS][CHUNK];",
            "int overflowed[CHUNK];",
            "const int mask = exponent_bits;",
            "for (long i = 0; i < n; i++) {",
            *_potential_lines(self._equations, "v[i]", _tabled(graph, self._equations.rates)),
            "potentials[i] = potential; }",
            "look_up(n, potentials, found);",
            _VECTORISED,
        ]
        known = {node: f"found[{index}][i]" for index, node in enumerate(columns)}
        # An unlimited change is passed as a number that is too large for a float.
        inputs = {POTENTIAL: "potentials[i]", CHANGE: "fmin(change, 1e6)"}
        lines = _lines(graph, self._results, self._inputs | inputs, True, known)
        total = " + ".join(f"x{node}" for node in self._results)
        lines.append(f"const int failed = overflowed[i] = !is_finite({total}, mask);")
        # Rounding would let the sum of a Markov chain's occupancies drift.
        for index, (place, value) in enumerate(self._updates(chains(self._equations)).items()):
            lines.append(f"const double old{index} = {place}, new{index} = {value};")
            lines.append(f"{place} = failed ? old{index} : new{index};")
        advance = _ADVANCE.format(
            name="advance", opening="\n    ".join(opening), body="\n        ".join(lines), closing=_RESCUE
        )
        return _table_source(graph, columns) + self.in_double("advance_in_double") + advance


def react_source(
    equations: IonicEquations, stiff: Collection[str], sizes: Mapping[str, float], single: bool = False
) -> str:
    """Return the C source of `repeat`, which advances many cells in place. stepping.c has its arguments.

    Args:
        equations: The model's equations.
        stiff: The names of the states to treat implicitly.
        sizes: The maximum magnitude of each state during a beat.
        single: Whether to take functions of v from a lookup table and compute increments in single
            precision. The states stay in double, and a cell that overflows repeats that step in double.
    """
    step = _KernelStep(equations, stiff, sizes)
    sizing = _SIZES.format(gates=len(equations.gates))
    advance = step.in_single() if single else step.in_double("advance", _VECTORISED)
    return sizing + advance + _beside("stepping.c")
