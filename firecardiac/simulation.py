"""The staggered time loop that couples electrophysiology, active tension and mechanics."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from firedrake.petsc import PETSc

from firecardiac.core.parallel import largest
from firecardiac.core.state import SHARED, Stateful, Variable, attribute, check_distinct
from firecardiac.core.symbolic import Expr
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.ecg.twelve_leads import TwelveLeads
from firecardiac.electrophysiology.myocardium import Myocardium
from firecardiac.errors import SolverError
from firecardiac.mechanics.boundary_conditions import LoadValue
from firecardiac.mechanics.contraction import PointwiseContraction
from firecardiac.mechanics.diagnostics.expressions import expression_variable, with_quadrature
from firecardiac.mechanics.diagnostics.strain import StrainMeasures
from firecardiac.mechanics.loads import Load
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mechanics.step_size import StepSizeControl, is_kinked
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import Fibres
from firecardiac.models.contraction.calcium_transient import PrescribedCalcium
from firecardiac.models.contraction.law import ContractionIntegrator, ContractionLaw
from firecardiac.models.declaration import Law
from firecardiac.solvers.anderson import Anderson
from firecardiac.solvers.petsc_log import stage


def time_average(times: Sequence[float], signals: Sequence[np.ndarray]) -> np.ndarray:
    """Return the mean over time of a signal that is sampled at `times`, by the trapezoidal rule."""
    weights = np.diff(times) / (2 * (times[-1] - times[0]))
    terms = [weight * (first + second) for weight, first, second in zip(weights, signals, signals[1:])]
    return sum(terms[1:], terms[0])


@dataclass
class Simulation(Stateful):
    """An electromechanical simulation, advanced by a staggered (partitioned) scheme.

    Each time step advances the electrophysiology in the latest deformation, then the activation, and then the
    mechanics. Either the electrophysiology or the mechanics may be absent. `firecardiac.build` creates a
    Simulation from a case.

    Attributes:
        domain: The mesh of the mechanics, distributed over the ranks.
        fibres: The fibre field.
        dt: The coupling time step, in ms.
        electrophysiology: The monodomain, bidomain or eikonal model, or None.
        mechanics: The mechanical problem, or None.
        law: The contraction law that computes the activation from the calcium signal, or None.
        ecg: A function that returns the potential at each electrode in mV, by name, or None.
        prescribed: An activation to use instead of `law`, as a number or a function of (t, points).
        tolerance: If given, each step is repeated in its own final deformation until the relative change in
            the displacement, and the change in the potential v, are no larger than this.
        max_iterations: The maximum number of those coupling iterations in one step.
        warnings: The warnings so far.
        time: The current time, in ms.
        coupling_iterations: The total number of coupling iterations so far, which is at least one a step.
        notes: Informational messages from building the simulation.
        step_length: The adaptive step control, with which a mechanical step may span several `dt`, or None.
        calcium: A prescribed calcium transient, which `law` uses if there is no electrophysiology.
        gauges: The strain measures of the left ventricle, computed at each step, or None.
        leads: The 12-lead ECG, sampled as the electrophysiology advances, or None.
        parameters: The parameters by their case keys, which can be set between steps. It is None unless the
            simulation was built from a case.
        contraction: The integrator of `law`, or None.
        prescribed_load: The `prescribed` activation as a load, or None.
        last_drive: The base steps' end times and the mean calcium signal in the latest step.
        integrals: The integrals that `add_output` has added, by name.
    """

    domain: Domain
    fibres: Fibres
    dt: float
    electrophysiology: Myocardium | None = None
    mechanics: Mechanics | None = None
    law: ContractionLaw | None = None
    ecg: Callable[[], dict[str, float]] | None = None
    prescribed: LoadValue | None = None
    tolerance: float | None = None
    max_iterations: int = 20
    warnings: list[str] = field(default_factory=list)
    time: float = 0.0
    coupling_iterations: int = 0
    notes: list[str] = field(default_factory=list)

    step_length: StepSizeControl | None = None
    calcium: PrescribedCalcium | None = None
    gauges: StrainMeasures | None = None
    leads: TwelveLeads | None = None

    part = "simulation"
    _built_from = ("law", "prescribed")

    def __post_init__(self) -> None:
        self.parameters: Any = None
        self.last_drive: tuple[list[float], np.ndarray] = ([], np.empty(0))
        self.integrals: dict[str, ufl.Form] = {}
        self._outputs: list[Variable] = []
        self.contraction: ContractionIntegrator | None = None
        self.prescribed_load: Load | None = None
        has_calcium = self.electrophysiology or self.calcium or not getattr(self.law, "needs_calcium", True)
        if self.mechanics and self.prescribed is not None:
            self.prescribed_load = Load(self.prescribed, self.mechanics.level.coefficient.function_space())
        elif self.mechanics and self.law and has_calcium:
            self.contraction = self.law.bind(self.mechanics)
            self._corner_order = self._mechanics_corners()
            # Build the calcium projection now, and not during the first step.
            self._drive(self.time)
        check_distinct(self.variables())

    @property
    def parts(self) -> list[Stateful]:
        """The components that have state, in the order in which they are restored."""
        candidates = (self.electrophysiology, self.mechanics, self.contraction, self.step_length, self.leads)
        return [part for part in candidates if isinstance(part, Stateful)]

    @property
    def laws(self) -> dict[str, Law]:
        """The laws in use, keyed by role: "cell" (the ionic model), "material", "contraction" and so on."""
        found: dict[str, object] = {}
        if self.electrophysiology:
            found["cell"] = self.electrophysiology.membrane.population.models[0]
        if self.mechanics:
            found["material"] = self.mechanics.model.material
            found["viscosity"] = self.mechanics.model.viscosity
            found["activation"] = self.mechanics.model.activation
            found["contraction"] = self.law if self.contraction else None
            for cavity in self.mechanics.circulation.cavities:
                found[f"circulation:{cavity.name}"] = cavity.law
        return {role: law for role, law in found.items() if isinstance(law, Law)}

    def variables(self) -> list[Variable]:
        """Return the variables of the simulation and of all its components."""
        variables = [
            # First, since a checkpoint's state has to be restored under its own parameters.
            *(self.parameters.variables() if self.parameters else ()),
            attribute(self.part, self, "time", "ms"),
            attribute(self.part, self, "coupling_iterations", "1", tally=True),
            attribute(self.part, self, "warnings", "", tally=True),
        ]
        for part in self.parts:
            variables += part.variables()
            if part is self.electrophysiology and self.ecg:
                variables.append(Variable(self.part, "ecg", "mV", SHARED, self.ecg, shown=True))
        return variables + (self.gauges.variables() if self.gauges else []) + self._outputs

    def add_output(self, name: str, expression: Expr | ufl.Form, unit: str = "1") -> Variable:
        """Add an output that a run records like the built-in ones. Add it before the run's first step.

        Args:
            name: Its name in the results.
            expression: A UFL expression, whose mean in each cell goes into the frames and the probes. Or it
                is an integral, which becomes a column of the history. It may use any Function or Constant,
                such as `mechanics.displacement`, `mechanics.stress` and the fibres in
                `mechanics.equations.frame`.
            unit: Its unit.

        Returns:
            The variable, whose `read()` gives the current value.
        """
        degree = self.mechanics.equations.quadrature_degree if self.mechanics else 2
        variable = expression_variable(name, expression, unit, self.domain, degree)
        check_distinct([*self.variables(), variable])
        self._outputs.append(variable)
        if isinstance(expression, ufl.Form):
            self.integrals[name] = with_quadrature(expression, degree)
        return variable

    def use_law(self, law: ContractionLaw) -> None:
        """Go on with a contraction law of the same class that has other constants."""
        vars(self)["law"] = law
        if isinstance(self.contraction, PointwiseContraction):
            self.contraction.use(law)

    def use_conductivity(self, conductivity: Conductivity) -> None:
        """Go on with another conductivity in the electrophysiology."""
        assert self.electrophysiology
        self.electrophysiology.conductivity = conductivity
        if self.mechanics:
            self.feed_back()
        else:
            dimension = self.domain.dimension
            self.electrophysiology.deform(np.eye(dimension), np.zeros((dimension, dimension)))

    def restored(self) -> None:
        """Update every component after its state was restored, and pass on the deformation by `feed_back`."""
        for part in self.parts:
            part.restored()
        self.feed_back()

    def steps(self, end: float) -> Iterator[float]:
        """Advance to the time `end` in ms, yielding the time after each step."""
        while self.time < end - 1e-9 * self.dt:
            following = (math.floor(self.time / self.dt + 1e-6) + 1) * self.dt
            first = end if following > end - 1e-6 * self.dt else following
            if self.step_length:
                self._adaptive_step(self.step_length, first, end)
            else:
                self._step([first])
            yield self.time

    def advance(self, end: float) -> None:
        """Advance to the time `end`, in ms."""
        for _ in self.steps(end):
            pass

    def safe_D2(self) -> tuple[float, float]:
        """Return the open interval of D2 in which the conductivity is now positive definite.

        D2 is the coefficient of stress-assisted diffusion, in mm²/ms per kPa. The interval depends on the
        current deformation and stress.
        """
        if not (self.electrophysiology and self.mechanics):
            return -math.inf, math.inf
        tissue = self.electrophysiology
        cells = self.mechanics.cells
        return tissue.conductivity.safe_D2(self.domain, tissue.fibre, cells.F, cells.stress)

    def feed_back(self) -> None:
        """Pass the current deformation and stress to the electrophysiology (mechano-electric feedback)."""
        if self.electrophysiology and self.mechanics:
            self.electrophysiology.deform(self.mechanics.cells.F, self.mechanics.cells.stress)

    def _adaptive_step(self, control: StepSizeControl, first: float, end: float) -> None:
        assert self.mechanics
        loads = [
            *self.mechanics.equations.loads.values(),
            *([self.prescribed_load] if self.prescribed_load else []),
        ]
        start = self.time
        velocity = control.velocity
        self._step(control.times(start, first, end, loads))
        control.learn(self.time - start, velocity)

    def _step(self, times: list[float]) -> None:
        """Take one mechanical step over the base steps that end at `times`, or over the first few of them."""
        if self.mechanics and self.electrophysiology and self.tolerance:
            self._iterate(times, self.mechanics, self.electrophysiology, self.tolerance)
        else:
            self._sweep(times)
        self.time = times[-1]
        # In parallel, PETSc frees discarded vectors only in this collective call.
        PETSc.garbage_cleanup(self.domain.comm)

    def _advance_electrophysiology(self, times: list[float]) -> np.ndarray:
        """Advance the electrophysiology through `times`, and return the time-averaged calcium signal.

        If the signal has a kink, the later times are deleted from the list, so that the step ends there.
        """
        signals = [self._drive(self.time)] if self.contraction else []
        for count, time in enumerate(times, 1):
            if self.leads:
                self.leads.follow(time)
            elif self.electrophysiology:
                self.electrophysiology.advance(time)
            if not signals:
                continue
            signals.append(self._drive(time))
            if 1 < count < len(times) and is_kinked(self.domain.comm, signals, least_size=1.0):
                del times[count:]
        if not signals:
            return np.empty(0)
        return time_average([self.time, *times], signals)

    def _sweep(self, times: list[float], assumed: np.ndarray | None = None) -> None:
        """Take one staggered pass. The activation uses the `assumed` displacement, if there is one."""
        mechanics = self.mechanics
        contraction = self.contraction
        with stage("Electrophysiology"):
            drive = self._advance_electrophysiology(times)
        self.last_drive = (times, drive)
        end = times[-1]
        if mechanics:
            with stage("Active tension"):
                if contraction:
                    displacement = mechanics.displacement.dat.data_ro if assumed is None else assumed
                    contraction.aim(drive, end - self.time, displacement)
                elif self.prescribed_load:
                    self.prescribed_load.aim(end)
                    mechanics.level.target = self.prescribed_load.target + np.zeros_like(
                        mechanics.level.start
                    )
            with stage("Mechanics"):
                mechanics.advance(end)
            if finish := getattr(contraction, "finish", None):
                with stage("Active tension"):
                    finish()
        self.feed_back()
        self.coupling_iterations += 1

    def _mechanics_corners(self) -> np.ndarray:
        """Return the index in the subdivision's order of each owned cell's vertices in Firedrake's order."""
        if not self.electrophysiology:
            return np.empty(0)
        corners = self.electrophysiology.grid.subdivision.corners[self.domain.owned_cells]
        same = self.domain.cell_vertices[: len(corners), :, None] == corners[:, None, :]
        return same.argmax(axis=2)

    def drive_from(self, calcium: PrescribedCalcium, time: float) -> np.ndarray:
        """Return the signal from a prescribed transient: each owned cell's mean, or its vertex values."""
        assert self.mechanics and self.law
        corners = self.domain.cell_vertices[: self.domain.owned_count]
        drive = self.law.drive(calcium.at(time, corners, getattr(self.law, "in_micromolar", False)))
        return drive if self.mechanics.model.degree else drive.mean(axis=1, keepdims=True)

    def _drive(self, time: float) -> np.ndarray:
        """Return the law's calcium signal in each owned cell: its mean, or its vertex values if l = 1."""
        assert self.mechanics and self.law
        domain = self.domain
        degree = self.mechanics.model.degree
        in_micromolar = getattr(self.law, "in_micromolar", False)
        if self.calcium and not self.electrophysiology:
            return self.drive_from(self.calcium, time)
        if not self.electrophysiology:
            return np.zeros((domain.owned_count, 1 + degree * domain.dimension))
        membrane = self.electrophysiology.membrane
        cells = membrane.population
        if not in_micromolar:
            calcium = cells.calcium()
        elif cells.has_concentration:
            calcium = cells.concentration()
        else:
            calcium = self.law.micromolar(cells.calcium())
        projected = membrane.project(self.law.drive(calcium), degree)
        return np.take_along_axis(projected, self._corner_order, axis=1) if degree else projected

    def _iterate(
        self, times: list[float], mechanics: Mechanics, tissue: Myocardium, tolerance: float
    ) -> None:
        def size(values: np.ndarray) -> float:
            return largest(self.domain.comm, np.abs(values).max(initial=0))

        # Save each part separately, since the electrophysiology must keep the latest iterate's deformation.
        saved = [(part, part.snapshot()) for part in self.parts]
        assumed = mechanics.displacement.dat.data_ro.copy()
        last_v = tissue.v.copy()
        acceleration = Anderson(self.max_iterations, self.domain.comm)
        for iteration in range(self.max_iterations):
            if iteration:
                for part, state in saved:
                    part.roll_back(state)
            self._sweep(times, assumed)
            u = mechanics.displacement.dat.data_ro.copy()
            motion = size(u - assumed) / max(size(u), 1e-4 * self.domain.data.extent)
            change = max(motion, size(tissue.v - last_v))
            if change <= tolerance:
                return
            last_v = tissue.v.copy()
            # Active stiffness also resists motions that the tension does not depend on, which slows the
            # convergence.
            if getattr(self.contraction, "stiffens", False):
                assumed = assumed + acceleration.step(assumed, u - assumed)
            else:
                assumed = u
        raise SolverError(
            f"at t = {times[-1]:g} ms the coupling iteration did not converge: the solution still changed by "
            f"{change:.2g} after {self.max_iterations} iterations. "
            "Raise coupling.tolerance or coupling.max_iterations, or lower mechanics.dt."
        )
