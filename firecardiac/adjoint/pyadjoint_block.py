"""A function with a known gradient, as one operation on pyadjoint's tape."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyadjoint import AdjFloat, Block, annotate_tape, get_working_tape, stop_annotating

Function = Callable[[np.ndarray], Any]


class _FunctionBlock(Block):
    """The simulation's own Firedrake calls stay off the tape."""

    def __init__(self, function: Function, gradient: Function, variables: Sequence[AdjFloat]) -> None:
        super().__init__()
        self._function = function
        self._gradient = gradient
        for variable in variables:
            self.add_dependency(variable)

    def recompute_component(self, inputs: Any, block_variable: Any, idx: int, prepared: Any) -> AdjFloat:
        with stop_annotating():
            return AdjFloat(self._function(np.array(inputs, dtype=float)))

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> float:
        with stop_annotating():
            return adj_inputs[0] * float(self._gradient(np.array(inputs, dtype=float))[idx])


def annotated(function: Function, gradient: Function, variables: Sequence[float]) -> AdjFloat:
    """Evaluate a function of some numbers, and record it on pyadjoint's tape if that is annotating."""
    with stop_annotating():
        result = AdjFloat(function(np.array(variables, dtype=float)))
    if annotate_tape():
        block = _FunctionBlock(
            function, gradient, [own if isinstance(own, AdjFloat) else AdjFloat(own) for own in variables]
        )
        get_working_tape().add_block(block)
        block.add_output(result.create_block_variable())
    return result
