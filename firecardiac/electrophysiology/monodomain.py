"""The monodomain model, solved by Godunov splitting: a reaction step, and then a diffusion step.

χ ∂v/∂t − div(D ∇v) = −g + I
"""

import math
from collections.abc import Sequence
from functools import cached_property
from time import perf_counter
from typing import NoReturn

import numpy as np

from firecardiac.core.files import Json
from firecardiac.core.state import Variable
from firecardiac.electrophysiology.conduction_velocity.correction import Tensors, VelocityCorrection
from firecardiac.electrophysiology.conduction_velocity.estimates import ConductionVelocities
from firecardiac.electrophysiology.conductivity import Conductivity, CutCells
from firecardiac.electrophysiology.diffusion import BLOWN_UP, ExplicitDiffusion, ImplicitDiffusion, Stepper
from firecardiac.electrophysiology.fast_layer import FastLayer
from firecardiac.electrophysiology.kernels.stiffness import Stiffness
from firecardiac.electrophysiology.membrane import IonicModelMap
from firecardiac.electrophysiology.multirate import Multirate
from firecardiac.electrophysiology.myocardium import MeshLike, Myocardium
from firecardiac.electrophysiology.purkinje.network import PurkinjeNetwork
from firecardiac.electrophysiology.stimulus import Currents, Stimulus
from firecardiac.electrophysiology.stretch_current import StretchCurrent
from firecardiac.electrophysiology.variables import tissue_variables
from firecardiac.errors import InputError, SolverError
from firecardiac.mesh.fibres import Fibres
from firecardiac.models.ionic.minimal import MinimalModel
from firecardiac.models.ionic.model import IonicModel
from firecardiac.solvers.presets import PresetLike, load_preset

State = dict[str, np.ndarray]


class Monodomain(Myocardium):
    """The monodomain model for the dimensionless potential v, with P1 elements and Godunov splitting.

        χ ∂v/∂t − div(D ∇v) = −g + I

    Here g is the ionic current and I the applied current. The potential in mV is V = 85.7 v − 84.

    Args:
        mesh: A Firedrake mesh, a MeshData or a Domain, in mm.
        fibres: The fibre field.
        conductivity: The conductivity tensor D.
        cells: The ionic model, or a map of several. The default is the minimal model.
        stimuli: The stimulus currents.
        dt: The maximum time step, in ms.
        divisions: The number of parts into which each edge of `mesh` is cut to make the fine mesh.
        gates: Where the ionic model is integrated: at the "nodes" or in the "cells" of the fine mesh.
        chi: The dimensionless factor χ. The ionic model's own current is divided by χ to give g.
        threshold: The value of v whose upward crossing marks activation.
        fast_layer: A fast-conducting layer on a boundary.
        stretch_current: A stretch-activated current.
        solver: The preset of the diffusion solver.
        adaptive: Whether to use multirate stepping, in which only nodes near a wavefront take steps of dt.
        correct_speed: Whether to adjust the conductivity so that the conduction velocity on this mesh, with
            this time step, matches the converged one.
        purkinje: A Purkinje network, which stimulates the myocardium at its junctions and can be activated
            retrogradely there.
    """

    model = "monodomain"

    def __init__(
        self,
        mesh: MeshLike,
        *,
        fibres: Fibres | None = None,
        conductivity: Conductivity | None = None,
        cells: IonicModel | IonicModelMap | None = None,
        stimuli: Sequence[Stimulus] = (),
        dt: float = 0.05,
        divisions: int = 1,
        gates: str = "nodes",
        chi: float = 1.0,
        threshold: float = 0.5,
        fast_layer: FastLayer | None = None,
        stretch_current: StretchCurrent | None = None,
        solver: PresetLike = "auto",
        adaptive: bool = False,
        correct_speed: bool = False,
        purkinje: PurkinjeNetwork | None = None,
    ) -> None:
        if adaptive and gates != "nodes":
            raise InputError('adaptive steps need gates = "nodes".')
        cells = cells or MinimalModel()
        super().__init__(mesh, fibres, conductivity, cells, stimuli, divisions, gates, threshold, purkinje)
        grid = self.grid
        self.dt = dt
        self.chi = chi
        # The stimuli, and any other currents that act in the current interval.
        self.currents: Currents = self.stimuli
        self.stiffness = Stiffness(grid, self.cut_cells)
        self.stretch_current = stretch_current
        self.stretch_rates = np.empty(0)
        self.multirate = Multirate(self) if adaptive else None
        self._layer_matrix = fast_layer.matrix(grid) if fast_layer else None
        if fast_layer:
            self.stiffness.add_constant(*fast_layer.entries(grid))
        self._corrects_speed = correct_speed
        self._correction: VelocityCorrection | None = None
        self._corrected_cut_cells: CutCells | None = None
        self._undeform()
        self.use_solver(solver)

    def use_solver(self, solver: PresetLike) -> None:
        """Take the diffusion steps with another preset from now on."""
        self.preset = load_preset(solver, "electrophysiology")
        self.stiffness.restore_zeros()
        self.stiffness.set_weights(np.zeros(self.grid.size))
        self.is_explicit = self.preset.setting("scheme") == "explicit"
        if self._corrects_speed:
            # The correction depends on the scheme, since their errors differ.
            self.speeds = ConductionVelocities(self, self._fibres, correct=True)
            assert self.speeds.correction
            self._correction = self.speeds.correction.part(self.domain.owned_cells)
            if self.cut_cells:
                physical = (D / self.chi for D in self._physical)
                self._corrected_cut_cells = self._correction.in_cut_cells(self.cut_cells, *physical)
            self._fill()
        capacity = self.chi * self.grid.mass
        self.diffusion: ExplicitDiffusion | ImplicitDiffusion
        if not self.is_explicit:
            self.diffusion = ImplicitDiffusion(self.stiffness, capacity, self.preset)
        elif self.multirate:
            # Long steps are always implicit.
            self.diffusion = ImplicitDiffusion(self.stiffness, capacity, load_preset("ep_auto"))
        else:
            self.diffusion = ExplicitDiffusion(self.stiffness, capacity, self.preset)

    @property
    def stepper(self) -> Stepper:
        """The diffusion solver that `preset` configures."""
        return self.diffusion

    def _deformed(self, F: np.ndarray, stress: np.ndarray) -> None:
        self._fill()
        if self.stretch_current:
            self.stretch_rates = self.stretch_current.rates(self.grid, F, self.fibre)

    def _fill(self) -> None:
        self._physical_entries: np.ndarray | None = None
        diffused = self._diffused()
        self._diffuses_physically = diffused is self._physical
        self.stiffness.fill(*diffused, self._corrected_cut_cells)

    def _diffused(self) -> Tensors:
        """Return D at v = 0 and dD/dv, as the diffusion step uses them."""
        if not self._correction:
            return self._physical
        at_rest, per_potential = self._correction.corrected(*(D / self.chi for D in self._physical))
        return self.chi * at_rest, self.chi * per_potential

    @cached_property
    def speeds(self) -> ConductionVelocities:
        """Estimates of the conduction velocities on this mesh with this time step. Collective on
        first use.
        """
        return ConductionVelocities(self, self._fibres, correct=False)

    def advance(self, end: float) -> None:
        """Advance to a time in ms, in equal steps no longer than dt."""
        started = perf_counter()
        start = self.time
        count = math.ceil((end - start) / self.dt - 1e-6)
        dt = self.dt if math.isclose(count * self.dt, end - start) else (end - start) / max(count, 1)
        span = max(1, math.floor(min(self._foresight() / dt + 1e-6, count)))
        for first in range(0, count, span):
            self._cover(start + first * dt, min(span, count - first), dt)
        # Kernels are compiled with -ffast-math, so NaN can only be looked for here.
        if self.grid.comm.allreduce(int(not np.abs(self.v).max(initial=0) < BLOWN_UP)):
            self._fail(end, "the potential has blown up")
        self.time = end
        self.steps += count
        self.seconds += perf_counter() - started

    def _foresight(self) -> float:
        """Return how far ahead `_currents` can be known, in ms."""
        return self.junctions.foresight if self.junctions else math.inf

    def _currents(self, start: float, end: float) -> Currents:
        if not self.junctions:
            return self.stimuli
        self.junctions.conduct(start, end, self.times.last)
        return [*self.stimuli, *self.junctions.currents(start)]

    def _cover(self, start: float, count: int, dt: float) -> None:
        end = start + count * dt
        self.currents = self._currents(start, end)
        if self.multirate:
            try:
                self.multirate.advance(start, count, dt)
            except SolverError as error:
                self._fail(end, str(error))
        else:
            for index in range(count):
                self._step(start + index * dt, dt)

    def _step(self, t: float, dt: float) -> None:
        self.membrane.react(self.v, dt, self.chi**-2)
        self.add_currents(self.v, self.stretch_rates, self.currents, t, dt)
        try:
            self._diffuse(t, dt)
        except SolverError as error:
            self._fail(t + dt, str(error))
        self.times.update(self.v, t, dt)

    def _diffuse(self, t: float, dt: float) -> None:
        self.diffusion.step(self.v, dt)

    def add_currents(
        self,
        v: np.ndarray,
        stretch_rates: np.ndarray,
        stimuli: Currents,
        t: float,
        dt: float,
    ) -> None:
        """Apply the stretch-activated current and the stimuli to v in place, from t to t + dt.

        Args:
            v: The potential at some nodes.
            stretch_rates: The conductance of the stretch-activated channels at those nodes, in 1/ms.
            stimuli: Each stimulus, with the indices in `v` of its nodes.
            t: The start of the step, in ms.
            dt: The length of the step, in ms.
        """
        if self.stretch_current:
            rates = stretch_rates * (dt / self.chi)
            v += rates / (1 + rates) * (self.stretch_current.reversal - v)
        for stimulus, nodes in stimuli:
            if stimulus.acts(t, t + dt):
                v[nodes] = stimulus.applied(v[nodes], t, t + dt, self.chi)

    def _fail(self, t: float, reason: str) -> NoReturn:
        raise SolverError(
            f"electrophysiology failed at t = {t:g} ms: {reason}. "
            "Lower electrophysiology.dt or the stimulus, or choose another electrophysiology.solver."
        ) from None

    def muscle_flux(self) -> np.ndarray:
        """Return `Myocardium.muscle_flux`, reusing the matrices of the diffusion step."""
        if not self._diffuses_physically:
            if self._physical_entries is None:
                self._physical_entries = self.stiffness.other_entries(*self._physical)
            return self.stiffness.flux_with(self._physical_entries, self.v)
        flux = self.stiffness.flux(self.v)
        if self._layer_matrix is not None:
            through_layer = self.grid.vector()
            self._layer_matrix.mult(self.grid.vector(self.v), through_layer)
            flux -= through_layer.array_r
        return flux

    def costs(self) -> dict[str, Json]:
        """Return the costs, with the preset, its iteration counts and any share of short multirate steps."""
        costs = super().costs() | {
            "solver": self.preset.name,
            "newton_iterations": self.stepper.newton_iterations,
            "krylov_iterations": self.stepper.krylov_iterations,
        }
        if self.multirate:
            taken, fixed = self.multirate.short_share
            costs["short_step_share"] = taken / max(fixed, 1)
        return costs

    def unread_options(self) -> list[str]:
        """Return the preset's options that PETSc has not used."""
        return self.stepper.unread_options()

    def variables(self) -> list[Variable]:
        """Return the variables for the potential, ionic states, activation times and solver counters."""
        return tissue_variables(self)
