"""The equations of an ionic model, as read from its file and as an expression graph.

A `Description` is plain data, so it can be cached and loaded without the libraries that parse the file.
`IonicEquations` applies the user's changes to it, and converts it to ms and the dimensionless potential v.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from firecardiac.errors import InputError, suggestion
from firecardiac.models.ionic.cellml.graph import Graph, Node
from firecardiac.models.ionic.model import REST_MV, SPAN_MV

# A number, a variable's name, or [operation, operand, ...]. ["rate", name] is a state's derivative.
Tree: TypeAlias = float | str | list[Any]
# The name of the time in a Tree. No variable can have it.
TIME = "(time)"

# The input that is our dimensionless potential. No variable can have this name.
POTENTIAL = "(v)"
# The potentials that the two ends of a `potential_range` map to, in mV.
_USUAL_RANGE = (REST_MV, 36.0)
# A plausible initial potential lies in this range, in mV.
_PLAUSIBLE_START = (-150.0, -10.0)


@dataclass(frozen=True)
class Description:
    """An ionic model as plain data, in the file's own units. Every name is unique in the model."""

    # For a state its derivative, and for any other variable its value.
    equations: dict[str, Tree]
    initial: dict[str, float]
    # The unique name for each alternative spelling, such as COMPONENT.VARIABLE.
    aliases: dict[str, str]
    # The unit of time, in ms.
    milliseconds: float
    # The unit of each state that is a voltage, in mV.
    millivolts: dict[str, float]
    # The unit of each concentration, in µM.
    micromolar: dict[str, float]
    # The variable that was detected as the membrane potential.
    potential: str | None
    # The variable that was detected as the cytosolic calcium.
    calcium: str | None
    # The variables that were the model's own stimulus, and are now zero.
    switched_off: list[str]
    # The initial values that follow from constants.
    initial_trees: dict[str, Tree] = field(default_factory=dict)
    # The file's harmless mistakes, which were repaired in reading it.
    repairs: list[str] = field(default_factory=list)

    def named(self, name: str, among: list[str] | dict[str, float]) -> str:
        """Return the unique name of the variable that a user names. Raise InputError if it is not `among`."""
        own = name if name in self.equations else self.aliases.get(name)
        if own is not None and own in among:
            return own
        namesakes = [
            alias
            for alias, variable in self.aliases.items()
            if alias.endswith(f".{name}") and variable in among
        ]
        if len(namesakes) == 1:
            return self.aliases[namesakes[0]]
        if namesakes:
            raise InputError(f"has several variables '{name}'. Choose from: {', '.join(namesakes)}.")
        raise InputError(f"has no '{name}'. {suggestion(name, among)}")


def potential_scale(description: Description, name: str, span: Sequence[float] | None) -> tuple[float, float]:
    """Return (a, b) such that the model's own potential is a v + b.

    `span` gives that potential's values at rest and at the peak. Without it, the scale follows from the
    potential's unit and initial value.
    """
    if span is not None:
        per_millivolt = (span[1] - span[0]) / (_USUAL_RANGE[1] - _USUAL_RANGE[0])
        return SPAN_MV * per_millivolt, span[0]
    start = description.initial[name]
    # A potential with no stated unit may be in mV or in V.
    for unit in [description.millivolts[name]] if name in description.millivolts else [1.0, 1000.0]:
        if _PLAUSIBLE_START[0] < start * unit < _PLAUSIBLE_START[1]:
            return SPAN_MV / unit, REST_MV / unit
    if name in description.millivolts and start != 0:
        unit = description.millivolts[name]
        if abs(start * unit) > 2:
            return SPAN_MV / unit, REST_MV / unit
    raise InputError(
        f"its potential {name} starts at {start:g}, which is not a resting potential. Give its values at "
        "rest and at the peak, as in electrophysiology.potential_range = [0, 1]."
    )


class IonicEquations:
    """The right-hand sides of an ionic model as an expression graph, in ms and the dimensionless potential.

    Args:
        description: The model as it was read.
        potential: The name of the state that is the membrane potential.
        scale: The pair (a, b) from `potential_scale`.
        changes: New values of constants.
        factors: Multipliers on any variables that are not states.

    Attributes:
        gates: The sorted names of the states other than v, which keep the file's units. The time in ms is
            appended if any rate depends on it.
        rates: The graph nodes of dv/dt and then of the derivative of each of `gates`, per ms.
        start: The initial values, in the same order.
    """

    def __init__(
        self,
        description: Description,
        potential: str,
        scale: tuple[float, float],
        changes: Mapping[str, float],
        factors: Mapping[str, float],
    ) -> None:
        self.graph = Graph()
        self._description = description
        self._changes = changes
        self._factors: dict[str, float] = {}
        for name, factor in factors.items():
            for part in self._parts(name):
                self._factors[part] = self._factors.get(part, 1.0) * factor

        g = self.graph
        slope, offset = scale
        self._values = {name: g.input(name) for name in description.initial}
        self._values[potential] = g("add", g("mul", g.number(slope), g.input(POTENTIAL)), g.number(offset))
        self._values[TIME] = g("div", g.input(TIME), g.number(description.milliseconds))
        self._own_rates: dict[str, Node] = {}

        self.gates = sorted(set(description.initial) - {potential})
        per_ms = 1 / description.milliseconds
        self.rates = [g("mul", self._own_rate(potential), g.number(per_ms / slope))]
        self.rates += [g("mul", self._own_rate(gate), g.number(per_ms)) for gate in self.gates]
        initial = dict(description.initial)
        for name, tree in description.initial_trees.items():
            initial[name] = g.value(self._node(tree)) or 0.0
        self.start = [(initial[potential] - offset) / slope, *(initial[gate] for gate in self.gates)]
        # The variables that a rate or an initial value follows from.
        self.used = set(self._values)
        if any(TIME in g.inputs[rate] for rate in self.rates):
            self.gates.append(TIME)
            self.rates.append(g.one)
            self.start.append(0.0)

    @property
    def states(self) -> list[str]:
        """The names of the graph's inputs, in the order of `rates`."""
        return [POTENTIAL, *self.gates]

    def value(self, name: str) -> Node:
        """Return the graph node of a variable, in the file's units."""
        if name not in self._values:
            own = self._node(self._changes.get(name, self._description.equations[name]))
            self._values[name] = self.graph("mul", own, self.graph.number(self._factors.get(name, 1.0)))
        return self._values[name]

    def is_idle(self, name: str) -> bool:
        """Return whether changing or scaling a variable has no effect, because no state depends on it."""
        return not self.used.intersection([name, *self._parts(name)])

    def constants(self) -> dict[str, float]:
        """Return the value of every variable that is constant."""
        names = sorted(set(self._description.equations) - set(self._description.initial))
        values = {name: self.graph.value(self.value(name)) for name in names}
        return {name: value for name, value in values.items() if value is not None}

    def _parts(self, name: str) -> list[str]:
        """Return the variables to scale in order to scale this one: itself, or the currents that it sums.

        A model may use the sum of a current's components for the potential, and the components one by one for
        the ion concentrations.
        """
        terms = _summed_names(self._description.equations[name])
        varying = [term for term in terms if isinstance(self._description.equations.get(term), list)]
        if len(terms) < 2 or len(varying) < len(terms) or set(terms) & set(self._description.initial):
            return [name]
        return [part for term in dict.fromkeys(terms) for part in self._parts(term)]

    def _own_rate(self, state: str) -> Node:
        if state not in self._own_rates:
            self._own_rates[state] = self._node(self._description.equations[state])
        return self._own_rates[state]

    def _node(self, tree: Tree) -> Node:
        if isinstance(tree, str):
            return self.value(tree)
        if not isinstance(tree, list):
            return self.graph.number(tree)
        operation, *operands = tree
        if operation == "rate":
            return self._own_rate(operands[0])
        return self.graph(operation, *map(self._node, operands))


def _summed_names(tree: Tree) -> list[str]:
    """Return the terms of an expression that is a plain sum of variables, or else an empty list."""
    if isinstance(tree, str):
        return [tree]
    if not isinstance(tree, list) or tree[0] != "add":
        return []
    left = _summed_names(tree[1])
    right = _summed_names(tree[2])
    return left + right if left and right else []
