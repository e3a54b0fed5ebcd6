"""A Rush-Larsen and linearly implicit Euler step of an ionic model, built as nodes of its expression graph.

- A gating variable, whose rate is linear in itself and otherwise depends on v alone, is integrated exactly
  (Rush-Larsen).
- The other states y step by (I − dt J) Δy = dt f, where J has the Jacobian's whole columns for the stiff
  states and zeros for the rest. Since the columns are whole, every sum that the equations conserve is
  conserved to rounding error, such as a Markov chain's occupancies, or free and bound calcium.
- The potential steps by forward Euler.

Each cell chooses its own sub-step from its rates, so that only an upstroke or a calcium release is subdivided
finely.
"""

from collections.abc import Collection, Mapping

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components

from firecardiac.models.ionic.cellml.equations import POTENTIAL, IonicEquations
from firecardiac.models.ionic.cellml.graph import Graph, Node, derivatives

# The graph input for the time that remains of the step, in ms.
LEFT = "(left)"
# The graph input for the minimum sub-step, in ms.
SHORTEST = "(shortest)"
# The graph input for the maximum change of v in a sub-step.
CHANGE = "(change)"
# The relative change of any other state may be this many times the maximum change of v.
_LENIENCE = 4.0
# Potentials v between which a quotient is searched for 0 / 0: −170 to 170 mV.
_SEARCHED = np.linspace(-1.0, 3.0, 4001) + 1.234e-5


def sub_step(
    equations: IonicEquations, stiff: Collection[str], sizes: Mapping[str, float]
) -> tuple[Node, list[Node]]:
    """Return the graph nodes of the next sub-step's length in ms, and of each gate's increment over it.

    `stiff` names the states to treat implicitly, and `sizes` has each gate's maximum magnitude during a beat.
    """
    g = equations.graph
    rates = dict(zip(equations.gates, equations.rates[1:]))
    slopes = {name: derivatives(g, [rate], name)[0] for name, rate in rates.items()}
    linear = [name for name, slope in slopes.items() if slope != g.zero and g.inputs[slope] <= {POTENTIAL}]
    exact = [name for name in linear if g.inputs[rates[name]] <= {POTENTIAL, name}]
    exact = [name for name in exact if not _flows_into_another(g, name, rates)]
    others = {name: rate for name, rate in rates.items() if name not in exact}
    # A Markov chain's rates grow exponentially with v, and a switch may be on too briefly to show in a beat.
    switched = [name for name, slope in slopes.items() if g.nodes[slope][0] == "select"]
    implicit = [name for name in others if name in (*stiff, *linear, *switched)]

    speed = g("fmax", g("fabs", equations.rates[0]), g.number(1e-30))
    for name, rate in others.items():
        if sizes[name] > 0:
            speed = g("fmax", speed, g("mul", g("fabs", rate), g.number(1 / (_LENIENCE * sizes[name]))))
    allowed = g("fmax", g("div", g.input(CHANGE), speed), g.input(SHORTEST))
    dt = g("fmin", allowed, g.input(LEFT))

    changes = {name: _exact_change(g, name, rates[name], slopes[name], dt) for name in exact}
    changes |= _linearly_implicit(g, others, implicit, dt)
    return dt, [changes[name] for name in equations.gates]


def _flows_into_another(g: Graph, name: str, rates: dict[str, Node]) -> bool:
    """Return whether a state feeds another as in a Markov chain. Both must step together to keep
    their sum.
    """
    slopes = derivatives(g, [rate for other, rate in rates.items() if other != name], name)
    return any(slope != g.zero and g.inputs[slope] <= {POTENTIAL} for slope in slopes)


def _exact_change(g: Graph, name: str, rate: Node, slope: Node, dt: Node) -> Node:
    """Return the Rush-Larsen increment (a + b y) dt (eˣ − 1) / x, with x = b dt.

    In this form it needs only two functions of v.
    """
    linear = g("add", g.with_zero(rate, name), g("mul", slope, g.input(name)))
    return g("mul", g("mul", linear, dt), g("exprel", g("mul", slope, dt)))


def _linearly_implicit(g: Graph, rates: dict[str, Node], stiff: list[str], dt: Node) -> dict[str, Node]:
    explicit = {name: g("mul", dt, rate) for name, rate in rates.items()}
    # The entries of −dt J that are not zero, by row and then by column.
    rows: dict[str, dict[str, Node]] = {name: {} for name in rates}
    for column in stiff:
        for row, slope in zip(rates, derivatives(g, list(rates.values()), column)):
            if slope != g.zero:
                rows[row][column] = g("neg", g("mul", dt, slope))
    for name in stiff:
        # A state that is briefly unstable must not make its pivot vanish.
        rows[name][name] = g("fmax", g("add", g.one, rows[name].get(name, g.zero)), g.number(0.5))

    changes = _solved(g, {name: rows[name] for name in stiff}, {name: explicit[name] for name in stiff})
    for name in rates:
        if name not in stiff:
            changes[name] = _less_products(g, explicit[name], rows[name], changes)
    return changes


def _less_products(g: Graph, total: Node, row: dict[str, Node], values: dict[str, Node]) -> Node:
    for column, entry in row.items():
        total = g("sub", total, g("mul", entry, values[column]))
    return total


def _solved(g: Graph, rows: dict[str, dict[str, Node]], right: dict[str, Node]) -> dict[str, Node]:
    """Solve by sparse Gaussian elimination, always taking the diagonal pivot that causes the least
    fill-in.
    """

    def fill(name: str) -> int:
        return (len(rows[name]) - 1) * (sum(name in row for row in rows.values()) - 1)

    eliminated = []
    while rows:
        pivot = min(rows, key=fill)
        pivot_row = rows.pop(pivot)
        inverse = g("div", g.one, pivot_row.pop(pivot))
        eliminated.append((pivot, inverse, pivot_row))
        for name, row in rows.items():
            if pivot in row:
                factor = g("mul", row.pop(pivot), inverse)
                right[name] = g("sub", right[name], g("mul", factor, right[pivot]))
                for column, entry in pivot_row.items():
                    row[column] = g("sub", row.get(column, g.zero), g("mul", factor, entry))
    solution: dict[str, Node] = {}
    for pivot, inverse, row in reversed(eliminated):
        solution[pivot] = g("mul", inverse, _less_products(g, right[pivot], row, solution))
    return solution


def chains(equations: IonicEquations) -> list[list[str]]:
    """Return the groups of states whose sum is conserved, such as the occupancies of a Markov chain."""
    g = equations.graph
    rates = dict(zip(equations.gates, equations.rates[1:]))
    # An occupancy's rate is linear in itself. Its chain may also feed states that are no part of it.
    linear = [name for name, rate in rates.items() if name not in g.inputs[derivatives(g, [rate], name)[0]]]
    feeds = np.array([[other in g.inputs[rates[name]] for other in linear] for name in linear], ndmin=2)
    groups = []
    for connection in ("weak", "strong") if linear else ():
        numbers = connected_components(feeds, connection=connection)[1]
        groups += [
            [name for name, own in zip(linear, numbers) if own == number] for number in np.unique(numbers)
        ]
    scatter = np.random.default_rng(0).uniform(0.5, 1.5, (len(equations.states), 8))
    states = (np.array(equations.start)[:, None] + 1e-3) * scatter
    states[0] = np.linspace(0.01, 1.3, 8)
    values = dict(zip(rates, g.evaluated(list(rates.values()), dict(zip(equations.states, states)))))

    def is_kept(group: list[str]) -> bool:
        terms = np.array([np.broadcast_to(values[name], 8) for name in group])
        return bool(np.all(np.abs(terms.sum(axis=0)) < 1e-12 * np.abs(terms).sum(axis=0)))

    kept: list[list[str]] = []
    for group in filter(is_kept, groups):
        if not any(group[0] in earlier for earlier in kept):
            kept.append(group)
    return kept


def _factors_in_v(g: Graph, node: Node) -> list[Node]:
    """Return the factors of a product that depend on v alone."""
    if g.inputs[node] == {POTENTIAL}:
        return [node]
    count = {"mul": 2, "div": 1, "neg": 1}.get(g.nodes[node][0], 0)
    return [factor for operand in g.operands(node)[:count] for factor in _factors_in_v(g, operand)]


def singular_potentials(equations: IonicEquations, tabled: Collection[Node] = ()) -> list[float]:
    """Return each v at which a denominator vanishes, as in x / (eˣ − 1). The kernel avoids these values.

    Quotients that are only needed to compute the `tabled` nodes are ignored.
    """
    g = equations.graph
    computed = [node for node in g.needed(equations.rates, tabled) if node not in tabled]
    quotients = [node for node in computed if g.nodes[node][0] == "div"]
    factors = [factor for node in quotients for factor in _factors_in_v(g, g.operands(node)[1])]
    divisors = list(dict.fromkeys(factors))
    found = set()
    for divisor, values in zip(divisors, g.evaluated(divisors, {POTENTIAL: _SEARCHED})):

        def at(v: float, divisor: Node = divisor) -> float:
            return float(g.evaluated([divisor], {POTENTIAL: np.array(v)})[0])

        for index in np.flatnonzero(np.sign(values[:-1]) * np.sign(values[1:]) < 0):
            found.add(round(brentq(at, _SEARCHED[index], _SEARCHED[index + 1], xtol=1e-14), 11))
    return sorted(found)
