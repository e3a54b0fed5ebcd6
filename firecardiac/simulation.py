"""The staggered time loop."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.core.parallel import largest
from firecardiac.core.state import SHARED, Stateful, Variable, attribute, check_distinct
from firecardiac.electrophysiology.ecg.twelve_leads import TwelveLeads
from firecardiac.electrophysiology.myocardium import Myocardium
from firecardiac.errors import SolverError
from firecardiac.mechanics.boundary_conditions import LoadValue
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


@dataclass
class Simulation(Stateful):
    """Each step of `dt`, in ms, advances the electrophysiology, then the activation, then the mechanics.

    Either physics may be absent. Activation follows `law`, or is `prescribed` as a function of (t, points).
    With a `tolerance`, a step is repeated in its own final deformation until that stops changing.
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

    # With one, a step of the mechanics may span several of dt.
    step_length: StepSizeControl | None = None
    # Drives the law where there is no electrophysiology.
    calcium: PrescribedCalcium | None = None
    # Measures the ventricles' strains and motion at each step.
    gauges: StrainMeasures | None = None
    # Samples the twelve leads as the electrophysiology advances.
    leads: TwelveLeads | None = None

    part = "simulation"
    _built_from = ("law", "prescribed")

    def __post_init__(self) -> None:
        self._excitation: ContractionIntegrator | None = None
        self._prescribed: Load | None = None
        has_its_drive = self.electrophysiology or self.calcium or not getattr(self.law, "needs_calcium", True)
        if self.mechanics and self.prescribed is not None:
            self._prescribed = Load(self.prescribed, self.mechanics.level.coefficient.function_space())
        elif self.mechanics and self.law and has_its_drive:
            self._excitation = self.law.bind(self.mechanics)
            self._corner_order = self._mechanics_corners()
            # Builds the projection now, and not in the first step.
            self._drive(self.time)
        check_distinct(self.variables())

    @property
    def parts(self) -> list[Stateful]:
        """Whatever has state, in the order in which it is restored."""
        candidates = (self.electrophysiology, self.mechanics, self._excitation, self.step_length, self.leads)
        return [part for part in candidates if isinstance(part, Stateful)]

    @property
    def laws(self) -> dict[str, Law]:
        """The declared laws in use, each by its role."""
        found: dict[str, object] = {}
        if self.electrophysiology:
            found["cell"] = self.electrophysiology.membrane.population.models[0]
        if self.mechanics:
            found["material"] = self.mechanics.model.material
            found["viscosity"] = self.mechanics.model.viscosity
            found["activation"] = self.mechanics.model.activation
            found["contraction"] = self.law if self._excitation else None
            for cavity in self.mechanics.circulation.cavities:
                found[f"circulation:{cavity.name}"] = cavity.law
        return {role: law for role, law in found.items() if isinstance(law, Law)}

    def variables(self) -> list[Variable]:
        """Those of every part, and the simulation's own."""
        variables = [
            attribute(self.part, self, "time", "ms"),
            attribute(self.part, self, "coupling_iterations", "1", tally=True),
            attribute(self.part, self, "warnings", "", tally=True),
        ]
        for part in self.parts:
            variables += part.variables()
            if part is self.electrophysiology and self.ecg:
                variables.append(Variable(self.part, "ecg", "mV", SHARED, self.ecg, shown=True))
        return variables + (self.gauges.variables() if self.gauges else [])

    def restored(self) -> None:
        """Bring every part up to date, and give the electrophysiology its deformation."""
        for part in self.parts:
            part.restored()
        self.feed_back()

    def steps(self, end: float) -> Iterator[float]:
        """Advance to a time in ms, yielding the time after each step."""
        while self.time < end - 1e-9 * self.dt:
            following = (math.floor(self.time / self.dt + 1e-6) + 1) * self.dt
            first = end if following > end - 1e-6 * self.dt else following
            if self.step_length:
                self._adaptive_step(self.step_length, first, end)
            else:
                self._step([first])
            yield self.time

    def advance(self, end: float) -> None:
        """Advance to a time in ms."""
        for _ in self.steps(end):
            pass

    def safe_D2(self) -> tuple[float, float]:
        """The open interval of D2 in which the conductivity is positive definite under the present stress."""
        if not (self.electrophysiology and self.mechanics):
            return -math.inf, math.inf
        tissue = self.electrophysiology
        cells = self.mechanics.cells
        return tissue.conductivity.safe_D2(self.domain, tissue.fibre, cells.F, cells.stress)

    def feed_back(self) -> None:
        """Give the electrophysiology the present deformation and stress."""
        if self.electrophysiology and self.mechanics:
            self.electrophysiology.deform(self.mechanics.cells.F, self.mechanics.cells.stress)

    def _adaptive_step(self, control: StepSizeControl, first: float, end: float) -> None:
        assert self.mechanics
        loads = [*self.mechanics.equations.loads.values(), *([self._prescribed] if self._prescribed else [])]
        start = self.time
        velocity = control.velocity
        self._step(control.times(start, first, end, loads))
        control.learn(self.time - start, velocity)

    def _step(self, times: list[float]) -> None:
        """One step of the mechanics, over the intervals that end at these times, or the first few of them."""
        if self.mechanics and self.electrophysiology and self.tolerance:
            self._iterate(times, self.mechanics, self.electrophysiology, self.tolerance)
        else:
            self._sweep(times)
        self.time = times[-1]
        # On several ranks, PETSc keeps every dropped vector until all of them ask for it to be freed.
        PETSc.garbage_cleanup(self.domain.comm)

    def _advance_wave(self, times: list[float]) -> np.ndarray:
        """Returns the mean drive. It drops the times after a kink in that, so that the step ends there."""
        drives = [self._drive(self.time)] if self._excitation else []
        for count, time in enumerate(times, 1):
            if self.leads:
                self.leads.follow(time)
            elif self.electrophysiology:
                self.electrophysiology.advance(time)
            if not drives:
                continue
            drives.append(self._drive(time))
            if 1 < count < len(times) and is_kinked(self.domain.comm, drives, least_size=1.0):
                del times[count:]
        if not drives:
            return np.empty(0)
        shares = np.diff([self.time, *times]) / (times[-1] - self.time)
        return np.tensordot(shares, np.add(drives[:-1], drives[1:]), axes=1) / 2

    def _sweep(self, times: list[float], assumed: np.ndarray | None = None) -> None:
        """One pass over the physics. The activation sees the `assumed` displacement, or the present one."""
        mechanics = self.mechanics
        excitation = self._excitation
        with stage("Electrophysiology"):
            drive = self._advance_wave(times)
        end = times[-1]
        if mechanics:
            with stage("Active tension"):
                if excitation:
                    displacement = mechanics.displacement.dat.data_ro if assumed is None else assumed
                    excitation.aim(drive, end - self.time, displacement)
                elif self._prescribed:
                    self._prescribed.aim(end)
                    mechanics.level.target = self._prescribed.target + np.zeros_like(mechanics.level.start)
            with stage("Mechanics"):
                mechanics.advance(end)
            if finish := getattr(excitation, "finish", None):
                with stage("Active tension"):
                    finish()
        self.feed_back()
        self.coupling_iterations += 1

    def _mechanics_corners(self) -> np.ndarray:
        """For each corner of an owned cell in Firedrake's order, its place in the subdivision's."""
        if not self.electrophysiology:
            return np.empty(0)
        corners = self.electrophysiology.grid.subdivision.corners[self.domain.owned_cells]
        same = self.domain.cell_vertices[: len(corners), :, None] == corners[:, None, :]
        return same.argmax(axis=2)

    def _drive(self, time: float) -> np.ndarray:
        """The law's drive, projected onto each owned cell: its mean, or for l = 1 its corner values."""
        assert self.mechanics and self.law
        domain = self.domain
        degree = self.mechanics.model.degree
        in_micromolar = getattr(self.law, "in_micromolar", False)
        if self.calcium and not self.electrophysiology:
            corners = domain.cell_vertices[: domain.owned_count]
            drive = self.law.drive(self.calcium.at(time, corners, in_micromolar))
            return drive if degree else drive.mean(axis=1, keepdims=True)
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

        # Part by part, since the electrophysiology has to keep the deformation of the latest sweep.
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
            # A stabilised tension also holds back motions that it would not feel, so they settle slowly.
            if getattr(self._excitation, "stiffens", False):
                assumed = assumed + acceleration.step(assumed, u - assumed)
            else:
                assumed = u
        raise SolverError(
            f"at t = {times[-1]:g} ms the coupling still changed by {change:.2g} after {self.max_iterations} "
            "iterations. Raise coupling.tolerance or coupling.max_iterations, or lower mechanics.dt."
        )
