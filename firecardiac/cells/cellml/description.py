"""A cell model's equations as plain data, which can be cached without the libraries that read them."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

from firecardiac.errors import InputError, suggestion

# A number, a variable's name, or [operation, operand, ...]. ["rate", name] is a state's derivative.
Tree: TypeAlias = float | str | list[Any]
# The name of the time in a Tree. No variable can have it.
TIME = "(time)"


@dataclass(frozen=True)
class Description:
    """Everything is in the file's own units, and every name is unique in the model."""

    # For a state its derivative, and for any other variable its value.
    equations: dict[str, Tree]
    initial: dict[str, float]
    # From each other way to write a name, such as COMPONENT.VARIABLE, to that name.
    aliases: dict[str, str]
    # The unit of time, in ms.
    milliseconds: float
    # For each state that is a voltage, its unit in mV; and for each concentration, its unit in µM.
    millivolts: dict[str, float]
    micromolar: dict[str, float]
    # What seem to be the membrane potential and the cytosolic calcium.
    potential: str | None
    calcium: str | None
    # The variables that were the model's own stimulus, and are now zero.
    switched_off: list[str]
    # The initial values that follow from constants.
    initial_trees: dict[str, Tree] = field(default_factory=dict)
    # The file's harmless mistakes, which were mended in reading it.
    repairs: list[str] = field(default_factory=list)

    def named(self, name: str, among: list[str] | dict[str, float]) -> str:
        """The variable that a user means. Raises InputError unless it is one of those given."""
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
