"""The contraction laws' part of a time step, written so that automatic differentiation can record it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np

from firecardiac.adjoint.forms import Bindings, DifferentiableForm, in_node_order
from firecardiac.core.autodiff import Number, operation, pointwise, value_of
from firecardiac.mechanics.contraction import (
    PointwiseContraction,
    StepStart,
    active_stiffness,
    law_step,
    level_and_slope,
    probing_stretches,
)
from firecardiac.mechanics.tension_diffusion import DiffusingTension
from firecardiac.models.declaration import named_constants, with_fields

# The state of a simulation between steps, or its adjoint, by name.
State = dict[str, Number]


class Aim(NamedTuple):
    """What a contraction law asks of the mechanics in one step.

    Attributes:
        level: The activation at the end of the step, at its nodes.
        modulus: The active stiffness in each owned cell in kPa, or None.
        finish: A function from the final displacement to the law's part of the new state.
    """

    level: Number
    modulus: Number | None
    finish: Callable[[Number], State]


class TracedPointwiseContraction:
    """The counterpart of PointwiseContraction, as a function of the state and the law's constants."""

    def __init__(self, contraction: PointwiseContraction) -> None:
        self._own = contraction
        if contraction.law.feels_stretch:
            self._moments = DifferentiableForm(contraction.stretch_form)

    def state(self) -> State:
        """Return the law's current states."""
        return {f"contraction/{name}": values for name, values in self._own.state.items()}

    def record(self) -> list[np.ndarray]:
        """Return the law's results in the latest step, which spare evaluating it again."""
        return [np.stack(outcome) for outcome in self._own.outcomes]

    def _stretch(self, u: Number) -> Number:
        own = self._own
        return (
            own.stretch_from(self._moments([(own.u, u)]))
            if own.law.feels_stretch
            else np.ones(own.nodes.shape)
        )

    def aim(
        self,
        before: State,
        drive: Number,
        times: tuple[float, float],
        constants: Mapping[str, Number],
        known: Sequence[np.ndarray] | None,
    ) -> Aim:
        """Begin the step between two `times`, in ms. `known` is its `record`, or None to evaluate the law."""
        own = self._own
        start, end = times
        names = [*own.state, "level"]
        # Each constant that varies is an input too, so that it is cut into the same blocks as the states.
        arrays = {
            name: values
            for name, values in named_constants("contraction", own.law).items()
            if np.ndim(values) == 2
        }
        varying = arrays | {
            name: value for name, value in constants.items() if name.startswith("contraction.")
        }
        stretch = self._stretch(before["displacement"])
        states = [
            *(before[f"contraction/{name}"] for name in own.state),
            before["level"][own.nodes] @ own.to_sites,
        ]
        inputs = [drive @ own.to_sites, stretch, *states, *varying.values()]

        def outcome(values: list[Number], final_stretch: Number) -> tuple[Number, Mapping[str, Number]]:
            given = dict(zip(varying, values[2 + len(names) :]))
            law = with_fields(own.law, lambda name, value: given.get(f"contraction.{name}", value))
            step = StepStart(end, end - start, values[0], values[1], dict(zip(names, values[2:])))
            return law_step(law, step, final_stretch)

        def aimed(values: list[Number]) -> Sequence[Number]:
            levels, _ = outcome(values, probing_stretches(values[1], own.increment))
            return level_and_slope(levels, own.increment)

        def ended(values: list[Number]) -> Sequence[Number]:
            level, state = outcome(values[:-1], values[-1])
            return level, *state.values()

        def finish(u: Number) -> State:
            level, *state = pointwise(ended, [*inputs, self._stretch(u)], known[-1] if known else None)
            return {"level": self._at_nodes(level), **dict(zip(self.state(), state))}

        if not own.law.feels_stretch:
            after = finish(None)
            return Aim(after["level"], None, lambda u: after)
        level, slope = pointwise(aimed, inputs, known[0] if known else None)
        return Aim(self._at_nodes(level), active_stiffness(slope, stretch), finish)

    def _at_nodes(self, level: Number) -> Number:
        return in_node_order(level @ self._own.to_corners, self._own.nodes)


class TracedDiffusingTension:
    """The counterpart of DiffusingTension, as a function of the state and the law's constants."""

    def __init__(self, tension: DiffusingTension) -> None:
        self._own = tension
        left, right = tension.forms
        self._solution = fd.Function(tension.old.function_space())
        self._right = DifferentiableForm(right)
        self._residual = DifferentiableForm(fd.action(left, self._solution) - right)
        self._stretch = DifferentiableForm(tension.projected_stretch.form)
        self._gains = DifferentiableForm(tension.gains.form)

    def state(self) -> State:
        """Return nothing, since the tension is the law's only state."""
        return {}

    def record(self) -> list[np.ndarray]:
        """Return whether the latest step had an active stiffness."""
        return [np.array(self._own.stiffens)]

    def aim(
        self, before: State, drive: Number, times: tuple[float, float], constants: Bindings, stiffens: bool
    ) -> Aim:
        """Begin the step between two `times`, in ms."""
        own = self._own
        dt = times[1] - times[0]
        own.use_step(dt)

        def tension_with(u: Number) -> Number:
            stretch = self._stretch([(own.u, u)]) / own.projected_stretch.diagonal
            inputs = [
                (own.old, before["level"]),
                (own.drive, in_node_order(drive, own.nodes)),
                (own.stretch, stretch),
            ]
            tension = own.solve(value_of(self._right(inputs)))
            residual = self._residual([*inputs, (self._solution, tension)], constants, np.zeros_like(tension))
            return operation(tension, (residual, lambda adjoint: -own.solve(adjoint)))

        level = tension_with(before["displacement"])
        if not stiffens:
            return Aim(level, None, lambda u: {"level": level})
        modulus = self._gains([], constants)[own.gains.nodes] / (1 / dt + own.law.decay)
        return Aim(level, modulus, lambda u: {"level": tension_with(u)})
