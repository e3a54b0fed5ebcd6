"""A simulation's results as a differentiable function of some of its case's parameters."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import firedrake as fd
import numpy as np

from firecardiac.adjoint import support
from firecardiac.adjoint.controls import Control, Controls
from firecardiac.adjoint.sweeps import Sweeps, Watcher
from firecardiac.adjoint.trajectory import STEPWISE_READINGS, Trajectory
from firecardiac.case.build.laws import build_law
from firecardiac.case.build.mesh_distribution import case_mesh, refined_as_asked
from firecardiac.case.build.parameters import absent_term, group_of, model_parameters
from firecardiac.case.build.simulation import build_simulation
from firecardiac.case.loading import load_case
from firecardiac.case.schema.case import Case
from firecardiac.core.autodiff import NotTraceable, Number
from firecardiac.core.parallel import Comm
from firecardiac.errors import InputError, RebuildNeeded
from firecardiac.firedrake_internals import owned_cell_nodes
from firecardiac.mechanics.contraction import PointwiseContraction
from firecardiac.mechanics.tension_diffusion import DiffusingTension
from firecardiac.mesh.search import containing_cells
from firecardiac.models.declaration import Values
from firecardiac.simulation import Simulation

# The relative steps of the differences of the parameters, and of the equations, with respect to a case key.
_PARAMETER_STEP = 1e-5
_EQUATION_STEP = 1e-3
# The most variables for which the equations are built again, twice each.
_MAX_REBUILT = 40
# A shape that is differentiated has to be converged far beyond the step of the differences.
_TIGHT_UNLOADING = {
    "mechanics.tolerance": 1e-11,
    "mechanics.unloading.tolerance": 1e-8,
    "mechanics.unloading.max_iterations": 100,
}
# A wall direction that turns by more than this for a tiny change of shape has jumped to another facet.
_JUMP = 10 * _EQUATION_STEP


class DifferentiableBeat(Controls):
    """A case's simulation as a function of the variables of some controls, with its adjoint.

    Every rank holds the whole mesh and all the variables, and calls every method.

    Args:
        case: The case.
        controls: The controls.
        comm: The MPI communicator.
        watch: A function that is called after each step of a sweep.
        points: Material points in mm, in the mesh as the case gives it, whose positions are recorded.
        prepare: A function to call with each new simulation, which may add outputs.

    Attributes:
        mesh: The case's mesh, before any unloading.
        beats: The number of forward runs so far.
    """

    def __init__(
        self,
        case: Case,
        controls: Sequence[Control | str],
        comm: Comm,
        watch: Watcher,
        points: np.ndarray | None = None,
        prepare: Callable[[Simulation], None] | None = None,
    ) -> None:
        self._comm = comm
        self._watch = watch
        self._prepare = prepare
        self._unrefined = case_mesh(case, comm, divided=False)
        self.mesh = refined_as_asked(case, self._unrefined, comm, divided=False)
        super().__init__(case, controls, self.mesh)
        self._located: list[tuple[int, np.ndarray]] = []
        if points is not None:
            self.track(points)
        self._sweeps: Sweeps | None = None
        self._start: dict = {}
        self._variables = self.initial
        self._kept = self.initial
        self.beats = 0

    def track(self, points: np.ndarray) -> None:
        """Record the positions of these material points. One outside the mesh moves with the nearest cell."""
        cells, weights = containing_cells(self.mesh.points[self.mesh.cells], np.asarray(points, dtype=float))
        self._located = list(zip(cells.tolist(), weights))
        self._sweeps = None

    def check_adjoint(self) -> None:
        """Raise InputError, naming the feature, unless the adjoint covers the case and its controls."""
        support.check_case(self.case)
        for control in self.controls:
            if support.is_semi_analytic(self.case, control.key) and len(control.initial) > _MAX_REBUILT:
                raise InputError(
                    f"{control.key}: with mechanics.unloading, "
                    "the adjoint does not cover a stiffness in each cell. "
                    "Take it by segments, or start from the unloaded mesh."
                )
        simulation = self._at(self._kept).simulation
        if simulation.contraction and type(simulation.contraction) not in (
            PointwiseContraction,
            DiffusingTension,
        ):
            raise InputError(
                "mechanics.active.model: the adjoint does not cover a law with a `bind` of its own."
            )
        list(self._directions(self._kept))

    def check_outputs(self, paths: Sequence[str]) -> None:
        """Raise InputError unless each path could be that of a differentiable number in a long enough run."""
        example = self._at(self._kept).forward(0.0, self._watch, keep=False).with_a_made_up_beat()
        for path in paths:
            example.output(re.sub(r"\.beats(\.\d+|\[\d+\])", "", path))
            if path.rpartition(".")[2] in STEPWISE_READINGS:
                raise InputError(f"{path}: has no derivative, since it changes only by whole time steps.")

    def _built(self, variables: np.ndarray) -> Sweeps:
        case = load_case(self.case, self.settings(variables))
        assert case.mechanics
        tight = load_case(case, _TIGHT_UNLOADING) if case.mechanics.unloading else case
        simulation = build_simulation(tight, self._comm, self._unrefined, prepare=self._prepare)
        assert simulation.mechanics
        simulation.mechanics.newton.tolerance = case.mechanics.tolerance
        return Sweeps(case, simulation, self._located)

    def _at(self, variables: np.ndarray) -> Sweeps:
        """Return the sweeps of a simulation at t = 0 with these variables. It is rebuilt only if needed."""
        old, new = self.settings(self._variables), self.settings(variables)
        changes = {key: value for key, value in new.items() if value != old[key]}
        try:
            if not self._sweeps or any(support.changes_the_shape(self.case, key) for key in changes):
                raise RebuildNeeded
            self._sweeps.simulation.roll_back(self._start)
            self._sweeps.simulation.parameters.update(changes)
        except RebuildNeeded:
            self._sweeps = None
            self._sweeps = self._built(variables)
        simulation = self._sweeps.simulation
        assert simulation.mechanics
        simulation.mechanics.newton.forget()
        self._start = simulation.snapshot()
        self._variables = np.array(variables, dtype=float)
        return self._sweeps

    @property
    def simulation(self) -> Simulation:
        """The simulation, at t = 0."""
        return self._at(self._variables).simulation

    def run(self, variables: np.ndarray, end: float | None = None, keep: bool = True) -> Trajectory:
        """Run to `end` in ms, or to the case's end. With `keep`, it is checkpointed and traced."""
        sweeps = self._at(variables)
        self.beats += 1
        trajectory = sweeps.forward(end or self.case.time.end, self._watch, keep)
        if not keep:
            return trajectory
        self._kept = self._variables
        return sweeps.traced(trajectory)

    def gradients(self, traced: Trajectory, outputs: Sequence[tuple[Number, Number]]) -> np.ndarray:
        """Return the gradient of weights · output for each pair, of shape (outputs, variables).

        The outputs are computed from `traced`, which is what the latest `run` returned.
        """
        sweeps = self._sweeps
        assert sweeps and np.array_equal(self._variables, self._kept)
        seeds = [sweeps.seeds(traced, output, weights) for output, weights in outputs]
        directions = list(self._directions(self._kept))
        parameters = {name: self._as_input(name) for _, changes in directions for name in changes}
        rebuilt = [
            index for index, own in enumerate(self.controls) if support.is_semi_analytic(self.case, own.key)
        ]
        try:
            derivatives = sweeps.backward(seeds, parameters, self._watch, keep=bool(rebuilt))
        except NotTraceable as error:
            raise InputError(
                f"the adjoint does not cover this law's `drive`, or its settling beats: {error}."
            ) from None

        gradients = np.zeros((len(seeds), len(self.initial)))
        for gradient, own in zip(gradients, derivatives):
            for variables, changes in directions:
                for name, change in changes.items():
                    self._add(gradient, variables, name, own[name], change)
        gradients = self._comm.allreduce(gradients)
        for index in rebuilt:
            for variable in self.split(np.arange(len(self.initial)))[index]:
                gradients[:, variable] = self._semi_analytic(sweeps, variable)
        return gradients

    def _stepped(self, variables: np.ndarray, steps: np.ndarray) -> tuple[list[np.ndarray], float]:
        """Return the variables on each side for a difference, and how many steps apart they are."""
        sides = []
        for sign in (1, -1):
            try:
                case = load_case(self.case, self.settings(variables + sign * steps))
                for group in {group_of(own.key) for own in self.controls} & set(support.BY_THE_ADJOINT):
                    assert self._sweeps
                    model_parameters(case, self._sweeps.simulation, str(group))
                sides.append(sign)
            except InputError:
                sides.append(0)
        if not any(sides):
            raise InputError(
                "a control cannot change in either direction, since it is a whole number or at its bounds."
            )
        return [variables + sign * steps for sign in sides], sides[0] - sides[1]

    def _directions(self, variables: np.ndarray) -> Iterator[tuple[int | np.ndarray, dict[str, Values]]]:
        """Yield each variable's index, or each cell's for a field, with the parameters' derivatives in it."""
        for control, indices in zip(self.controls, self.split(np.arange(len(variables)))):
            if support.is_semi_analytic(self.case, control.key):
                continue
            for chosen in [indices] if control.groups is not None else indices[:, None]:
                size = _PARAMETER_STEP * (np.abs(variables[chosen]).mean() or 1.0)
                steps = size * np.isin(np.arange(len(variables)), chosen)
                changes = self._changes(control.key, variables, steps, size)
                yield (
                    (chosen[0] if control.groups is None else np.append(indices, -1)[control.groups]),
                    changes,
                )

    def _changes(self, key: str, variables: np.ndarray, steps: np.ndarray, size: float) -> dict[str, Values]:
        assert self._sweeps
        simulation = self._sweeps.simulation
        group = str(group_of(key))
        sides, span = self._stepped(variables, steps)
        cases = [load_case(self.case, self.settings(own)) for own in sides]
        above, below = (model_parameters(case, simulation, group) for case in cases)
        changes = {
            name: (value - below[name]) / (span * size)
            for name, value in above.items()
            if np.any(value != below[name])
        }
        if any(absent_term(name, simulation) for name in changes):
            raise InputError(
                f"{key}: its term is left out of the equations while it is zero. Give it a small value."
            )
        if group == "active" and _signals_differ(
            [build_law(case, self.mesh) for case in cases], bool(self.case.electrophysiology)
        ):
            raise InputError(
                f"{key}: the adjoint does not cover a constant that converts the calcium signal."
            )
        return changes

    def _as_input(self, name: str) -> Number:
        """Return a parameter's value, in the shape that its derivative is to have."""
        assert self._sweeps
        simulation = self._sweeps.simulation
        count = simulation.domain.owned_count
        if (coefficient := self._sweeps.step.coefficients.get(name)) is not None:
            return np.zeros(coefficient.dat.data_ro.shape if isinstance(coefficient, fd.Function) else count)
        role, _, own = name.partition(".")
        if role == "contraction":
            assert isinstance(simulation.contraction, PointwiseContraction)
            law = simulation.contraction.law
            is_uniform = any(
                key.name == own.removesuffix("_") and not key.regional for key in law.case_keys()
            )
            return getattr(law, own) if is_uniform else getattr(law, own) + np.zeros((count, 1))
        group = "circulation" if role == "circulation" else "calcium"
        return model_parameters(simulation.parameters.case, simulation, group)[name]

    def _add(
        self, gradient: np.ndarray, variables: int | np.ndarray, name: str, derivative: Number, change: Values
    ) -> None:
        """Add this rank's part of one parameter's contribution, by the chain rule."""
        assert self._sweeps and self._sweeps.simulation.mechanics
        domain = self._sweeps.simulation.domain
        role = name.partition(".")[0]
        if role in ("material", "viscosity", "activation", "contraction", "density") and np.ndim(derivative):
            if name in self._sweeps.step.coefficients:
                space = self._sweeps.simulation.mechanics.equations.rest.pressure.function_space()
                derivative = derivative[owned_cell_nodes(space)]
            derivative = np.bincount(domain.owned_cells, derivative[:, 0], len(domain.data.cells))
        terms = derivative * change
        if isinstance(variables, np.ndarray):
            np.add.at(
                gradient, variables[variables >= 0], np.broadcast_to(terms, variables.shape)[variables >= 0]
            )
        else:
            gradient[variables] += np.sum(terms)

    def _semi_analytic(self, sweeps: Sweeps, variable: int) -> np.ndarray:
        """Return the objectives' derivatives in one variable, by a difference of their Lagrangians."""
        size = _EQUATION_STEP * (abs(self._kept[variable]) or 1.0)
        sides, span = self._stepped(self._kept, size * (np.arange(len(self._kept)) == variable))
        values = []
        for side in sides:
            other = self._built(side)
            _align(other.simulation, sweeps.simulation)
            values.append(sweeps.lagrangian(other))
            self._watch("rebuilt", 0.0)
        return (values[0] - values[1]) / (span * size)


def _signals_differ(laws: Sequence[object], is_from_cells: bool) -> bool:
    """Return whether two contraction laws convert the same calcium signal differently."""
    first, second = laws
    signal = np.linspace(0.1, 0.8, 3)
    for method in ("drive", "micromolar") if is_from_cells else ("drive",):
        with suppress(InputError, AttributeError):
            if np.any(getattr(first, method)(signal) != getattr(second, method)(signal)):
                return True
    return False


def _align(other: Simulation, base: Simulation) -> None:
    """Make a simulation with slightly different data comparable with `base`, or raise InputError."""
    assert other.mechanics and base.mechanics
    held = [own.mechanics.system.constraints.held_at_nodes() for own in (other, base) if own.mechanics]
    if base.domain.comm.allreduce(int(not np.allclose(held[0], held[1], rtol=0, atol=1e-7))):
        raise InputError(
            "mechanics.boundary: with mechanics.unloading, "
            "the adjoint does not cover a slip condition on a curved surface."
        )
    if other.gauges and base.gauges:
        has_jumped = np.abs(other.gauges.axes - base.gauges.axes).max(axis=(0, 2)) > _JUMP
        other.gauges.axes[:, has_jumped] = base.gauges.axes[:, has_jumped]
