"""The time-dependent mechanical problem, solved by Newton's method with step cutting."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from time import perf_counter

import firedrake as fd
import numpy as np

from firecardiac.core.state import Snapshot, Stateful, Value, Variable
from firecardiac.errors import SolverError, located
from firecardiac.mechanics.active_stiffness import StepActivation
from firecardiac.mechanics.boundary_conditions import Cavity
from firecardiac.mechanics.cavities import CavityCoupling
from firecardiac.mechanics.contraction import PointwiseContraction
from firecardiac.mechanics.diagnostics.measures import AlongFibres, CellState, CellStates
from firecardiac.mechanics.equations import Equations
from firecardiac.mechanics.linearisation import SavedValues, Tangent, linearised
from firecardiac.mechanics.loads import Ramp
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.scaling import equation_weights, force_scale, negligible_force
from firecardiac.mechanics.step_size import StepCutting, Substep
from firecardiac.mechanics.system import MechanicsSystem
from firecardiac.mechanics.tension_diffusion import DiffusingTension
from firecardiac.mechanics.variables import mechanical_variables
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import Fibres
from firecardiac.mesh.fields import CellProjection
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.places import owned_fibres
from firecardiac.models.contraction.law import ContractionIntegrator, ContractionLaw
from firecardiac.models.contraction.propp import TensionLaw
from firecardiac.solvers.auto import Fallback, chosen_preset
from firecardiac.solvers.newton.predictor import Predictor
from firecardiac.solvers.newton.solver import Newton
from firecardiac.solvers.presets import FIELDS, PresetLike

_WITHOUT_STRESS = ("displacement", "pressure")


class Mechanics(Stateful):
    """The solver of finite-strain, incompressible cardiac mechanics, advanced one time step at a time.

        ρ ü − div(Π F⁻ᵀ) = b,     Π = G(u) − p J I,     J = 1

    The tissue starts at rest and unloaded. To activate it, set `level.target` before a step.

    Args:
        mesh: A Firedrake mesh, MeshData or a Domain, in mm.
        model: The constitutive laws, boundary conditions and discretisation.
        fibres: The fibre field. By default the fibres lie along x.
        solver: A solver preset, or its name, JSON file or dictionary.
        tolerance: Newton's tolerance on the residual, relative to the force scale of the solution.
        max_halvings: The maximum number of times that a failing step is halved.

    Attributes:
        stress: The Kirchhoff stress Π in kPa, as a Firedrake Function.
        displacement: The displacement u in mm, as a Firedrake Function.
        pressure: The hydrostatic pressure p in kPa, as a Firedrake Function.
        cells: The means of the solution over each owned cell.
        level: The activation, as a Ramp: the active tension Ta in kPa, or the active strain ξ.
        time: The current time, in ms.
        steps: The number of completed time steps.
        substeps: The solutions of the latest step, of which there are several if it was cut.
        retries: The number of failed nonlinear solves.
        seconds: The wall time spent in time stepping, without set-up and compilation.
    """

    part = "mechanics"
    _built_from = ("model",)
    equations_class = Equations

    def __init__(
        self,
        mesh: fd.MeshGeometry | MeshData | Domain,
        model: MechanicsModel,
        *,
        fibres: Fibres | None = None,
        solver: PresetLike = "auto",
        tolerance: float = 1e-6,
        max_halvings: int = 8,
    ) -> None:
        self.domain = Domain.of(mesh)
        self.model = model
        self.max_halvings = max_halvings
        self.time = 0.0
        self.steps = 0
        self.retries = 0
        self.seconds = 0.0
        self._fibres = fibres
        # The activation of the latest step, and the coefficients and initial state of its last solve.
        self.last_activation: StepActivation | None = None
        self._last_solve = SavedValues([])
        self._last_start: np.ndarray | None = None
        self.substeps: list[Substep] = []

        self.equations = self.equations_class(self.domain, model, fibres)
        self.level = self.equations.level
        self._choose_system(solver)
        self._make_fields()
        self._make_solver(tolerance)

    def _choose_system(self, solver: PresetLike) -> None:
        """Choose the solver preset, and build the system in the fields that it solves for."""
        equations = self.equations
        unknowns = sum(equations.spaces[name].dim() for name in _WITHOUT_STRESS)
        is_viscous = self.model.viscosity is not None
        self.preset = chosen_preset(
            solver, unknowns, self.domain.dimension, self.domain.comm.size, is_viscous
        )
        self._fallback = Fallback(solver, self.preset, unknowns)
        keeps_stress = equations.is_three_field and not self.preset.setting("eliminate_stress")
        fields = FIELDS if keeps_stress else _WITHOUT_STRESS
        with located(f"solver {self.preset.name} with element {self.model.element}"):
            self.preset.check_blocks(fields)
        self.system = MechanicsSystem(equations, fields, equation_weights(equations))

    def _make_fields(self) -> None:
        equations = self.equations
        unknown = self.system.functions
        # The system's displacement is Newton's iterate. This one changes only when a step is accepted.
        self.displacement = equations.scheme.displacement
        self.pressure = unknown["pressure"].interpolate(equations.rest_pressure)
        self.stress = unknown["stress"] if "stress" in unknown else fd.Function(equations.spaces["stress"])
        self.history = {**equations.scheme.history, "pressure": self.pressure, "stress": self.stress}
        self._cell_states = CellStates(
            self.domain, self.displacement, self.stress, self.pressure, self.level.coefficient
        )
        self.cells: CellState = self._cell_states()
        self._along_fibres: np.ndarray | None = None
        stress = equations.stress(unknown["displacement"], self.pressure)
        self._stress_projection = CellProjection(stress, equations.spaces["stress"], equations.dx)

    def _make_solver(self, tolerance: float) -> None:
        system = self.system
        cavities = [boundary for boundary in self.model.boundaries if isinstance(boundary, Cavity)]
        self.circulation = CavityCoupling(system, cavities)
        self.newton = Newton(
            system,
            self.preset,
            tolerance,
            floor=negligible_force(self.equations),
            border=self.circulation if cavities else None,
            yardstick=self._force_scale,
        )
        self._predictor = Predictor(self.domain.comm, system.slices["displacement"])
        # Compile these now, so that `seconds` counts stepping alone.
        self._force_scale(system.read())
        self.any_inverted()

    @property
    def problem(self) -> fd.NonlinearVariationalProblem:
        """One time step as a Firedrake problem. Its mixed unknown has the preset's fields, by name."""
        return self.newton.problem

    @property
    def solver(self) -> fd.NonlinearVariationalSolver:
        """The Firedrake solver of `problem`, which solves every time step."""
        return self.newton.solver

    def any_inverted(self) -> bool:
        """Return whether the current Newton iterate has an inverted element (J ≤ 0) on any rank."""
        return self._cell_states.any_inverted(self.system.functions["displacement"])

    @cached_property
    def fibre(self) -> np.ndarray:
        """The reference fibre direction at the centre of each owned cell, of shape (owned cells, d)."""
        return owned_fibres(self.domain, self._fibres)

    @cached_property
    def _fibre_means(self) -> AlongFibres:
        equations = self.equations
        fibre = equations.frame[0]
        return AlongFibres(self.domain, self.displacement, self.stress, fibre, equations.quadrature_degree)

    def along_fibres(self) -> np.ndarray:
        """Return the mean fibre stretch and the mean fibre stress in kPa, of shape (2, owned cells)."""
        if self._along_fibres is None and self.model.degree == 0:
            self._along_fibres = np.array(
                [self.cells.fibre_stretch(self.fibre), self.cells.fibre_stress(self.fibre)]
            )
        elif self._along_fibres is None:
            self._along_fibres = self._fibre_means()
        return self._along_fibres

    def excited_by(self, law: ContractionLaw) -> ContractionIntegrator:
        """Return an integrator that computes this tissue's activation from a contraction law."""
        if isinstance(law, TensionLaw):
            return DiffusingTension(law, self)
        return PointwiseContraction(law, self)

    def advance(self, end: float, report: Callable[[float], None] | None = None) -> None:
        """Take one time step. If Newton's method fails, cut it into substeps with the loads ramped.

        Args:
            end: The time at the end of the step, in ms.
            report: Called after each attempted substep, with the fraction of the step that is complete.

        Raises:
            SolverError: A substep failed at the smallest size that `max_halvings` allows.
        """
        started = perf_counter()
        start = self.time
        self.last_activation = StepActivation.of(self.level, self.equations.stiffening)
        for load in self.equations.loads.values():
            load.aim(end)
        parts = StepCutting(self.max_halvings)
        self.substeps = []
        while parts.done < 1:
            try:
                iterations = self._solve(start + parts.reach * (end - start), parts)
            except SolverError as error:
                self.retries += 1
                if not parts.can_halve:
                    raise SolverError(
                        f"mechanics failed at t = {self.time:g} ms, "
                        f"in a step of {parts.size * (end - start):.3g} ms: "
                        f"{error}. Check the loads and supports, lower mechanics.dt, or try --solver direct."
                    ) from None
                parts.halve()
            else:
                parts.accept(was_easy=iterations <= self.newton.easy)
            self._reconsider_solver()
            if report:
                report(parts.done)
        self.time = end
        self.steps += 1
        self.settle()
        self.seconds += perf_counter() - started

    def _reconsider_solver(self) -> None:
        counts = self.newton.counts
        if preset := self._fallback.after_attempt(
            counts["newton_iterations"], counts["krylov_iterations"], self.time
        ):
            self.preset = preset
            self.newton.use(preset)

    def follow_parameters(self) -> None:
        """Update what is derived from `equations.parameters()`, after any of those has been changed."""
        self.equations.rest.update()
        if self.steps == 0:
            self.pressure.interpolate(self.equations.rest_pressure)
        self.system.follow_material()
        self.newton.rebuild()

    def ramps(self) -> list[Ramp]:
        """Return every coefficient that is ramped over a step, such as the activation and the loads."""
        ramps = [self.level, *self.equations.loads.values()]
        if self.equations.stiffening:
            ramps.append(self.equations.stiffening.reference)
        return ramps

    def settle(self) -> None:
        """Set the loads and the activation to their targets, and recompute `cells`."""
        for ramp in self.ramps():
            ramp.settle()
        if self.equations.stiffening:
            self.equations.stiffening.release()
        for _, cap in self.equations.lids:
            cap.follow(self.displacement)
        self.cells = self._cell_states()
        self._along_fibres = None

    def _solve(self, end: float, parts: StepCutting) -> int:
        """Solve the next substep, and return the number of Newton iterations. A failure changes no state."""
        scheme = self.equations.scheme
        system = self.system
        dt = end - self.time
        scheme.dt.assign(dt)
        self.circulation.time = self.time
        fraction = parts.done + parts.size * (1 - scheme.lag)
        for ramp in self.ramps():
            ramp.move_to(fraction)
        system.follow_activation()

        previous = np.append(system.read(), self.circulation.values)
        self._predictor.remember(self.time, previous)
        guess = self._predictor.guess(end) if self.preset.setting("predictor") else None
        # Without inertia or viscosity the solution is path-independent, so substeps need little accuracy.
        is_rate_independent = self.model.is_timeless and not self.equations.has_inertia
        is_intermediate = is_rate_independent and parts.reach < 1
        try:
            state, iterations = self.newton.solve(
                previous, guess, None if is_rate_independent else dt, is_intermediate
            )
            system.constraints.project(state)
            system.write(state)
            if self.any_inverted():
                raise SolverError("an element is inverted (J ≤ 0)")
        except SolverError:
            system.write(previous)
            self.circulation.values = previous[system.size :]
            raise

        self._last_solve = SavedValues(self.equations.changing_coefficients())
        self._last_start = previous[: system.size]
        self.stress.dat.data_wo[...] = self._trial_stress
        cavities = self.circulation.accept(dt)
        self.substeps.append(Substep(self.time, dt, fraction, state[: system.size], cavities))
        scheme.accept(system.functions["displacement"])
        self.time = end
        return iterations

    def _force_scale(self, state: np.ndarray) -> float:
        """Return the force scale of a state, for Newton's convergence test.

        Newton's last call is for the converged state, so the stress computed here is kept for the solution.
        """
        held = state.copy()
        self.system.constraints.project(held)
        self.system.write(held)
        if "stress" in self.system.fields:
            self._trial_stress = self.stress.dat.data_ro.copy()
        else:
            self._trial_stress = self._stress_projection()
        return force_scale(self.equations, self._stress_projection.squared_norms(self._trial_stress))

    def tangent(self, as_solved: bool = False) -> Tangent:
        """Return the Jacobian of the latest step at its solution, including that step's active stiffness.

        Before the first step, and after `roll_back` or a resume, it is the Jacobian at the current state with
        no active stiffness.

        Args:
            as_solved: If False, the matrix has all three fields, with the equations as in the weak form. If
                True, it is the solver's own matrix: the preset's fields, with each equation scaled to units
                of force.
        """
        weights = equation_weights(self.equations) if as_solved else None
        system = MechanicsSystem(self.equations, self.system.fields if as_solved else FIELDS, weights)
        ends = {name: self.history[name].dat.data_ro.ravel() for name in system.fields}
        starts = dict(ends)
        if self._last_start is not None:
            solved = self.system.slices
            starts |= {name: self._last_start[solved[name]] for name in system.fields if name in solved}
        start, end = (np.concatenate(list(parts.values())) for parts in (starts, ends))
        with self.as_last_solved():
            tangent = linearised(system, start, end)
            if as_solved and self.problem.Jp is not None:
                tangent = replace(tangent, preconditioning=system.preconditioning_matrix())
            return replace(tangent, schur=system.pressure_schur()) if as_solved else tangent

    def solve_tangent(
        self, load: fd.Cofunction, transposed: bool = False, rtol: float = 1e-10
    ) -> fd.Function:
        """Solve a linear system with the Jacobian J of `problem` in the latest step.

        The preset's linear solver is used, and the cavity pressures are held fixed.

        Args:
            load: The right-hand side, in the dual of the problem's mixed space.
            transposed: Whether to solve the adjoint system, with Jᵀ.
            rtol: The relative tolerance of the linear solve.

        Returns:
            J⁻¹ load, or J⁻ᵀ load, in the problem's mixed space.

        Raises:
            SolverError: The linear solver did not converge.
        """
        right_side = np.concatenate([part.data_ro.ravel() for part in load.dat])
        self.system.project(right_side)
        with self.as_last_solved():
            values = self.newton.solve_linear(self.system.read(), right_side, rtol, transposed)
        self.system.project(values)
        solution = fd.Function(self.problem.u.function_space())
        with solution.dat.vec_wo as vector:
            vector.array = values
        return solution

    def as_last_solved(self) -> AbstractContextManager[None]:
        """Return a context in which `problem` has the latest step's coefficients, and so a zero residual."""
        return self._last_solve.in_place()

    def variables(self) -> list[Variable]:
        """Return the variables of the fields, the activation, the circulation and the solver's counters."""
        return mechanical_variables(self)

    def snapshot(self) -> Snapshot:
        """Return a copy of this rank's state between steps. Its `clock` holds the time and the step count."""
        state = super().snapshot()
        state["clock"] = (state.pop("simulation/time"), state.pop("steps"))
        state["circulation"] = state.pop("circulation/saved")
        return state

    def roll_back(self, state: Mapping[str, Value]) -> None:
        """Restore the state from a `snapshot`."""
        time, steps = state["clock"]
        declared = {"simulation/time": time, "steps": steps, "circulation/saved": state["circulation"]}
        super().roll_back({**state, **declared})

    def restored(self) -> None:
        """Update derived data after `history`, `level.target`, `time` and `steps` were set from outside."""
        self._last_solve = SavedValues([])
        self._last_start = None
        self.system.functions["displacement"].dat.data_wo[...] = self.displacement.dat.data_ro
        for load in self.equations.loads.values():
            load.aim(self.time)
            if self.steps == 0:
                # Loads are ramped up from zero over the first step.
                load.target = 0 * load.target
        self.settle()

    def resume_at(self, time: float, steps: int) -> None:
        """Resume from values of `history` and `level.target` that were set from outside.

        Args:
            time: The time of those values, in ms.
            steps: The number of time steps completed by then.
        """
        self.time = time
        self.steps = steps
        self.restored()
