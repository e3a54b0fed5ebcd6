"""The forward and the backward sweep of a simulation's discrete adjoint."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firecardiac.adjoint.checkpoints import DiskCheckpoints
from firecardiac.adjoint.contraction import State
from firecardiac.adjoint.forms import DifferentiableForm
from firecardiac.adjoint.linear_solver import AdjointSolver, Linearisation
from firecardiac.adjoint.observations import Observations
from firecardiac.adjoint.step import Constants, StepRecord, TracedStep
from firecardiac.adjoint.trajectory import Trajectory
from firecardiac.case.schema.case import Case
from firecardiac.core.autodiff import Number, Traced, adjoints, joint_operation, value_of
from firecardiac.core.state import Located
from firecardiac.mesh.fields import CellMeans
from firecardiac.output.recording.summary import ventricle_cavities
from firecardiac.simulation import Simulation

# Called after each step, with the name of the sweep and the time in ms that it has covered.
Watcher = Callable[[str, float], None]


@dataclass
class Seeds:
    """The derivatives of one objective with respect to a Trajectory's `columns` and `substeps`."""

    columns: dict[str, np.ndarray]
    substeps: np.ndarray | None

    def of_row(self, index: int) -> dict[str, np.ndarray]:
        """Return the derivatives with respect to one row, for the columns in which they are not zero."""
        return {name: own[index] for name, own in self.columns.items() if own[index].any()}

    @property
    def last_row(self) -> int:
        """The index of the last row on which the objective depends."""
        rows = [np.flatnonzero(own.reshape(len(own), -1).any(axis=1)) for own in self.columns.values()]
        return int(np.concatenate([[0], *rows]).max())


@dataclass
class _Multipliers:
    """The adjoints of one step: of the state after it, and of each substep's equations by its end time."""

    state: State
    equations: dict[float, np.ndarray] = field(default_factory=dict)


class Sweeps:
    """The forward run of a simulation with its checkpoints, and the adjoint run back through them.

    Args:
        case: The case that the simulation was built from.
        simulation: The simulation, at t = 0.
        located: The material points whose positions are recorded.
    """

    def __init__(self, case: Case, simulation: Simulation, located: Located = ()) -> None:
        assert simulation.mechanics
        self.simulation = simulation
        self._case = case
        self._mechanics = simulation.mechanics
        self._comm = simulation.domain.comm
        self.step = TracedStep(simulation)
        self._observations = Observations(case, simulation, self.step, located)
        self._rest_forms: dict[str, DifferentiableForm] = {}
        self._records = DiskCheckpoints()
        self._multipliers = DiskCheckpoints()
        self._seeds: Sequence[Seeds] = ()
        self._first_substeps = [0]
        self.iterations = 0

    def forward(self, end: float, watch: Watcher, keep: bool = True) -> Trajectory:
        """Run from t = 0 to `end` in ms. Without `keep`, the last run's checkpoints stay as they are."""
        simulation = self.simulation
        records = DiskCheckpoints()
        rows = [self._observations.current()]
        substeps = []
        firsts = [0]
        before = self.step.state()
        for time in simulation.steps(end):
            if keep:
                records.append(self.step.record(before, rows[-1]["time"]))
                before = self.step.state()
            substeps += [(own.dt, own.cavities) for own in self._mechanics.substeps]
            firsts.append(len(substeps))
            rows.append(self._observations.current())
            watch("forward", time)
        if keep:
            self._records, self._first_substeps = records, firsts
        is_kept = self._observations.is_differentiable
        names = [name for name in rows[0] if is_kept(name) or name == "time" or name.startswith("phase:")]
        return Trajectory(
            {name: np.array([row[name] for row in rows], dtype=float) for name in names},
            np.array([cavities for _, cavities in substeps]),
            [dt for dt, _ in substeps],
            [cavity.name for cavity in self._mechanics.circulation.cavities],
            ventricle_cavities(simulation) if self._case.reads_the_heart else {},
            [probe.name for probe in self._case.probe],
        )

    def traced(self, trajectory: Trajectory) -> Trajectory:
        """Return a trajectory whose results are inputs for automatic differentiation."""
        is_traced = self._observations.is_differentiable
        columns = {name: Traced(own) if is_traced(name) else own for name, own in trajectory.columns.items()}
        return replace(trajectory, columns=columns, substeps=Traced(trajectory.substeps))

    def seeds(self, traced: Trajectory, output: Number, weights: Number = 1.0) -> Seeds:
        """Return the derivatives of weights · output, for an output that was computed from `traced`."""
        inputs = {name: own for name, own in traced.columns.items() if isinstance(own, Traced)}
        *columns, substeps = adjoints(
            [(output, weights / self._comm.size)], [*inputs.values(), traced.substeps]
        )
        return Seeds({name: own for name, own in zip(inputs, columns) if own is not None}, substeps)

    def _seeded(
        self,
        index: int,
        state: State,
        cavities: Sequence[Number],
        all_seeds: Sequence[Seeds],
        later: Sequence[State],
    ) -> Iterator[list[tuple[Number, Number]]]:
        """Yield, for each objective, the results of the step that ends in row `index` with their adjoints."""
        in_row = [seeds.of_row(index) for seeds in all_seeds]
        row = self._observations(state, [name for own in in_row for name in own])
        for seeds, own, adjoint in zip(all_seeds, in_row, later):
            pairs = [(state[name], value) for name, value in adjoint.items()]
            pairs += [(row[name], value) for name, value in own.items()]
            if seeds.substeps is not None and index:
                pairs += zip(cavities, seeds.substeps[self._first_substeps[index - 1] :])
            yield pairs

    def backward(
        self, all_seeds: Sequence[Seeds], parameters: Mapping[str, Number], watch: Watcher, keep: bool = False
    ) -> list[dict[str, Number]]:
        """Return, for each objective, this rank's part of its derivative with respect to each parameter.

        The simulation is left in no particular state.

        Args:
            all_seeds: The derivatives of the objectives with respect to the results of the kept forward run.
            parameters: The values of the parameters, in the shapes that their derivatives are to have.
            watch: A function that follows the progress.
            keep: Whether to keep the adjoint states, for `lagrangian`.
        """
        constants = {name: Traced(value) for name, value in parameters.items()}
        if any(name.startswith("material.") for name in parameters):
            count = self.simulation.domain.owned_count
            constants |= {name: Traced(np.zeros(count)) for name in ("rest.pressure", "rest.stiffness")}
        totals: list[dict[str, Number]] = [dict.fromkeys(constants, 0.0) for _ in all_seeds]
        later: list[State] = [{} for _ in all_seeds]
        solver = AdjointSolver(self._mechanics, self._mechanics.newton.tolerance)
        self._multipliers = DiskCheckpoints()
        self._seeds = all_seeds
        multipliers: list[_Multipliers] = []
        series = 0

        def solve(at: Linearisation, residual: Number, balances: Number, solution: np.ndarray) -> Number:
            size = len(at.solution)

            def pullback(adjoint: np.ndarray) -> list[np.ndarray]:
                found = solver.solve(
                    at, -np.append(adjoint[:size], self._comm.allreduce(adjoint[size:])), series
                )
                found = np.append(found[:size], found[size:] / self._comm.size)
                multipliers[series].equations[at.time] = found
                return [found]

            return joint_operation(solution, [np.concatenate([residual, balances])], pullback)

        last = (
            len(self._records)
            if any(own.substeps is not None for own in all_seeds)
            else max(own.last_row for own in all_seeds)
        )
        end = self._records[-1].times[-1]
        for index in range(last, -1, -1):
            record: StepRecord = self._records[max(index - 1, 0)]
            before = {name: Traced(values) for name, values in record.before.items()}
            after, cavities = (
                self.step(before, record, constants, solve)
                if index
                else (self.step.initial(record.before, constants), [])
            )
            multipliers = [_Multipliers(own) for own in later]
            for series, pairs in enumerate(self._seeded(index, after, cavities, all_seeds, list(later))):
                found = adjoints(pairs, [*before.values(), *constants.values()])
                later[series] = {name: own for name, own in zip(before, found) if own is not None}
                for name, own in zip(constants, found[len(before) :]):
                    totals[series][name] = totals[series][name] + (0.0 if own is None else own)
            if keep:
                self._multipliers.append(multipliers)
            PETSc.garbage_cleanup(self._comm)
            if index:
                watch("backward", end - record.times[0])
        self.iterations = solver.iterations
        return [self._without_rest(total, constants) for total in totals]

    def _without_rest(self, totals: dict[str, Number], constants: Constants) -> dict[str, Number]:
        """Pass the derivatives in the resting pressure and stiffness on to the material's parameters."""
        material = {name: own for name, own in constants.items() if name.startswith("material.")}
        bound = [(self.step.coefficients[name], own) for name, own in material.items()]
        for name in ("rest.pressure", "rest.stiffness") if material else ():
            function: fd.Function = self.step.coefficients[name]
            if name not in self._rest_forms:
                definition = self._mechanics.equations.rest.definitions()[function]
                self._rest_forms[name] = DifferentiableForm(
                    CellMeans(self.simulation.domain, definition, 0).form
                )
            values = function.dat.data_ro
            pair = (self._rest_forms[name]([], bound, values), totals.pop(name) + np.zeros_like(values))
            for key, own in zip(material, adjoints([pair], list(material.values()))):
                totals[key] = totals[key] + (0.0 if own is None else own)
        return totals

    def lagrangian(self, other: "Sweeps") -> np.ndarray:
        """Return each objective's Lagrangian, with this run's states and adjoints in other equations.

        `other` is a simulation at t = 0, with the same unknowns but other data. The derivative of the result
        with respect to those data is the objective's.
        """
        totals = np.zeros(len(self._seeds))
        other._first_substeps = self._first_substeps
        initial = other.step.state()

        def solve(
            multipliers: Sequence[_Multipliers],
            at: Linearisation,
            residual: Number,
            balances: Number,
            solution: np.ndarray,
        ) -> Number:
            equations = np.append(residual, balances)
            totals[:] += [
                own.equations[at.time] @ equations if at.time in own.equations else 0.0 for own in multipliers
            ]
            return solution

        for index in range(len(self._multipliers)):
            multipliers = self._multipliers[-1 - index]
            after = initial
            cavities: list[Number] = []
            if index:
                record = self._records[index - 1]
                after, cavities = other.step(
                    record.before, record, {}, partial(solve, multipliers), evaluates=True
                )
            later = [own.state for own in multipliers]
            for series, pairs in enumerate(other._seeded(index, after, cavities, self._seeds, later)):
                totals[series] += sum(np.sum(value_of(result) * adjoint) for result, adjoint in pairs)
        return self._comm.allreduce(totals)
