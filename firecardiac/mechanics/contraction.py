"""Pointwise time integration of a contraction law, from the calcium signal to the activation.

The activation, called `level` in the code, is the active tension Ta in kPa or the active strain ξ.
"""

from dataclasses import dataclass
from functools import partial
from operator import getitem, setitem
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from firecardiac.core.autodiff import is_traced
from firecardiac.core.parallel import largest
from firecardiac.core.state import Stateful, Variable
from firecardiac.errors import InputError, SolverError
from firecardiac.firedrake_internals import assembler, owned_cell_nodes
from firecardiac.mechanics.forms import squared_stretch
from firecardiac.mesh.places import AtCellSites
from firecardiac.models.contraction.law import Conditions, ContractionLaw
from firecardiac.models.declaration import States, check_names, with_fields
from firecardiac.models.plugins import trial_of

if TYPE_CHECKING:
    from firecardiac.mechanics.problem import Mechanics


def _corners_to_sites(dimension: int, degree: int) -> np.ndarray:
    """Return the matrix from a linear function's vertex values to its Gauss points, or [[1]] for l = 0."""
    if degree == 0:
        return np.ones((1, 1))
    own_share = 1 / np.sqrt(dimension + 2)
    return own_share * np.eye(dimension + 1) + (1 - own_share) / (dimension + 1)


@dataclass(frozen=True)
class StepStart:
    """The data known at the start of a time step, at the Gauss points. `drive` is the calcium signal."""

    end: float
    dt: float
    drive: np.ndarray
    stretch: np.ndarray
    state: States


def law_step(
    law: ContractionLaw, step: StepStart, stretch: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the activation and the law's states at the end of a step, if it ends at this fibre stretch."""

    def at_sites(values: np.ndarray) -> np.ndarray:
        spread = np.broadcast_to(values, stretch.shape)
        # A copy, since a law may do its arithmetic in place.
        return spread if is_traced(spread) else np.array(spread, dtype=float)

    names = [state.name for state in law.states]
    at = Conditions(step.end, at_sites(step.drive), stretch, (stretch - step.stretch) / step.dt)
    before = {name: at_sites(values) for name, values in step.state.items()}
    after = law.advance(before, at, step.dt)
    is_its_own_state = isinstance(after, dict) and "level" in after
    check_names(law, "advance", after, list(before) if is_its_own_state else names)
    given = law.level({**before, **after}, at)
    if given is None:
        raise InputError(f"{type(law).__name__}.level should return the activation, but returned None.")
    return at_sites(given), {name: at_sites(after[name]) for name in names}


def level_and_slope(levels: np.ndarray, increment: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the activation and its derivative in the stretch, from its values at `probing_stretches`."""
    return levels[0], (levels[1] - levels[0]) / increment


def probing_stretches(stretch: np.ndarray, increment: float) -> np.ndarray:
    """Return a stretch stacked on a slightly larger one, so that an adaptive integrator treats both alike."""
    return np.stack([stretch, stretch + increment])


def active_stiffness(slope: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Return Ka = ∂Ta/∂I4f in each cell in kPa, from ∂Ta/∂λ at its Gauss points.

    It is never negative: a tension that falls with stretch is stable without it.
    """
    return np.maximum((slope / (2 * stretch)).max(axis=1), 0)


class PointwiseContraction(Stateful):
    """The integrator of a contraction law whose states are stored at the Gauss points of each owned cell.

    A cell has one Gauss point for P1 displacement, and d + 1 for P2 displacement (the paper's l = 1).

    A tension that rises with stretch causes oscillations if it is held fixed over a step. So `aim` computes
    the law's active stiffness Ka = ∂Ta/∂λ over the step, the mechanics is solved with Ta + Ka Δλ (Regazzoni
    and Quarteroni 2021), and `finish` integrates the law again with the resulting stretch.

    Attributes:
        law: The law, with each constant that varies as an array of shape (owned cells, 1).
        increment: The increment of stretch for the finite difference that gives Ka.
        state: Each of the law's states, of shape (owned cells, Gauss points).
        nodes: The nodes of the activation in each owned cell, of the same shape.
        to_sites, to_corners: The matrices from values at those nodes to values at the Gauss points, and back.
        outcomes: The law's results in the latest step. From `aim` they are the activation and its slope, if
            the law depends on stretch. Then come the final activation and states.
        stretch_form: The form from which `stretch_from` computes λ, for the displacement `u`.
    """

    part = "contraction"

    def __init__(self, law: ContractionLaw, mechanics: "Mechanics") -> None:
        domain = mechanics.domain
        if mechanics.model.activation and mechanics.model.activation.continuous:
            raise InputError(f"{type(law).__name__} acts point by point. Use ActiveStress(continuous=False).")
        self._mechanics = mechanics
        self._constants = {key.name for key in law.case_keys()}
        self.use(law)
        self.increment = mechanics.model.stretch_increment
        space = mechanics.level.coefficient.function_space()
        self.nodes = owned_cell_nodes(space)
        self.to_sites = _corners_to_sites(domain.dimension, mechanics.model.degree)
        self.to_corners = np.linalg.inv(self.to_sites)
        self.state = {state.name: np.full(self.nodes.shape, float(state.initial)) for state in law.states}
        # Whether the current step has a non-zero active stiffness.
        self.stiffens = False
        if law.feels_stretch:
            equations = mechanics.equations
            self.u = fd.Function(equations.spaces["displacement"])
            per_volume = squared_stretch(self.u, equations.frame[0]) / fd.CellVolume(domain.mesh)
            self.stretch_form = per_volume * fd.TestFunction(space) * equations.dx
            self._stretch_moments = assembler(self.stretch_form)
        # Take a trial step, so that a faulty law is reported before the run starts.
        self._begin(np.zeros(self.nodes.shape), 1e-3)
        with trial_of(law):
            self._outcome(self._step.stretch)

    def use(self, law: ContractionLaw) -> None:
        """Go on with a law of the same class that has other constants."""
        self.law = with_fields(law, self._in_owned_cells)

    def _in_owned_cells(self, name: str, value: object) -> object:
        domain = self._mechanics.domain
        if isinstance(value, list | tuple) and name in self._constants:
            value = np.asarray(value, dtype=float)
        if isinstance(value, np.ndarray) and value.shape == (len(domain.data.cells),):
            return value[domain.owned_cells, None]
        return value

    def variables(self) -> list[Variable]:
        """Return a variable for each state that the law declares. The mechanics stores the activation."""
        place = AtCellSites(self._mechanics.domain, self.nodes.shape[1])
        return [
            Variable(
                self.part,
                state.name,
                state.unit,
                place,
                read=partial(getitem, self.state, state.name),
                write=partial(setitem, self.state, state.name),
                shown=True,
            )
            for state in self.law.states
        ]

    def aim(self, drive: np.ndarray, dt: float, u: np.ndarray) -> None:
        """Set the activation that the mechanics is to reach in the next step, and the active stiffness.

        Args:
            drive: The calcium signal, with a row for each owned cell: its mean, or its vertex values.
            dt: The time step, in ms.
            u: The displacement assumed at the end of the step, in mm, of shape (owned nodes, d).
        """
        self._begin(drive, dt)
        if not self.law.feels_stretch:
            self._accept(self._step.stretch)
            return
        stretch = self._stretch_with(u)
        levels, _ = self._outcome(probing_stretches(stretch, self.increment))
        level, slope = level_and_slope(levels, self.increment)
        self.outcomes.append((level, slope))
        self._set_target(level)
        self._stabilise(slope, stretch, u)

    def finish(self) -> None:
        """Update a stretch-dependent law with the final stretch, after the mechanics has taken the step."""
        if self.law.feels_stretch:
            self._accept(self._stretch_with(self._mechanics.displacement.dat.data_ro))
            self._mechanics.settle()

    def _begin(self, drive: np.ndarray, dt: float) -> None:
        mechanics = self._mechanics
        self.outcomes: list[tuple[np.ndarray, ...]] = []
        level = np.broadcast_to(mechanics.level.start, self.nodes.size)[self.nodes]
        self._step = StepStart(
            end=mechanics.time + dt,
            dt=dt,
            drive=drive @ self.to_sites,
            stretch=self._stretch_with(mechanics.displacement.dat.data_ro),
            state=self.state | {"level": level @ self.to_sites},
        )

    def _stretch_with(self, u: np.ndarray) -> np.ndarray:
        """Return the fibre stretch λ at the Gauss points, for the displacement `u`."""
        if not self.law.feels_stretch:
            return np.ones(self.nodes.shape)
        self.u.dat.data_wo[:] = u
        return self.stretch_from(self._stretch_moments.assemble().dat.data_ro)

    def stretch_from(self, moments: np.ndarray) -> np.ndarray:
        """Return the fibre stretch λ at the Gauss points, from the assembled `stretch_form`."""
        return np.sqrt(self.nodes.shape[1] * moments[self.nodes] @ self.to_corners)

    def _outcome(self, stretch: np.ndarray) -> tuple[np.ndarray, States]:
        """Return the activation and the states at the end of the step, if it ends at this stretch."""
        law = self.law
        step = self._step
        level, state = law_step(law, step, stretch)
        broken = not all(np.isfinite(values).all() for values in (level, *state.values()))
        if self._mechanics.domain.comm.allreduce(int(broken)):
            raise SolverError(
                f"the contraction law '{law.case_name()}' is not finite at t = {step.end:g} ms. "
                "Check its equations, constants and initial states, or lower mechanics.dt. "
                "If it is stiff, give it an `advance` of its own."
            )
        return level, state

    def _accept(self, stretch: np.ndarray) -> None:
        level, state = self._outcome(stretch)
        self.outcomes.append((level, *state.values()))
        self.state.update(state)
        self._set_target(level)

    def _set_target(self, level: np.ndarray) -> None:
        target = np.empty(self.nodes.size)
        target[self.nodes] = level @ self.to_corners
        self._mechanics.level.target = target

    def _stabilise(self, slope: np.ndarray, stretch: np.ndarray, u: np.ndarray) -> None:
        """Set the active stiffness from `slope`, which is ∂activation/∂λ at the Gauss points."""
        mechanics = self._mechanics
        comm = mechanics.domain.comm
        if stiffening := mechanics.equations.stiffening:
            modulus = active_stiffness(slope, stretch)
            self.stiffens = bool(comm.allreduce(int(modulus.any())))
            stiffening.aim(modulus, mechanics.displacement.dat.data_ro, u)
        elif largest(comm, np.abs(slope).max(initial=0)) >= 1:
            # Unloaded tissue has λ = 1 + ξ, so each step would multiply the previous error by the slope.
            raise SolverError(
                f"at t = {self._step.end:g} ms the strain of '{self.law.case_name()}' changes by more than "
                "the stretch that causes it, so the coupling would oscillate. Lower mechanics.dt if it acts "
                "through a state, or write the law as a tension."
            )
