"""The monodomain diffusion step with lumped mass: backward Euler by a SNES, or sub-stepped forward Euler."""

import math
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.core.parallel import largest
from firecardiac.electrophysiology.kernels.stiffness import Stiffness
from firecardiac.errors import SolverError
from firecardiac.solvers.options import InstalledOptions, failure_reason, options_of
from firecardiac.solvers.presets import Preset

BLOWN_UP = 1e3
# A step is solved once its root-mean-square error in v is below this, whatever the relative tolerance.
_NEGLIGIBLE = 1e-7
# The same tolerance for each ms of a long step: 0.001 mV.
_NEGLIGIBLE_RATE = 1e-5
# The fraction of the stability limit that an explicit step may use.
_SAFETY = 0.95


class Stepper(Protocol):
    """The interface of any diffusion solver that an electrophysiology preset configures."""

    newton_iterations: int
    krylov_iterations: int

    def unread_options(self) -> list[str]:
        """Return the preset's options that PETSc has not used."""


class _PackedJacobian:
    """The methods that PETSc calls on a Python matrix."""

    def __init__(self, stiffness: Stiffness) -> None:
        self._stiffness = stiffness

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array = self._stiffness.jacobian_times(x.array_r)

    def getDiagonal(self, matrix: PETSc.Mat, result: PETSc.Vec) -> None:
        result.array = self._stiffness.jacobian_diagonal()


class ImplicitDiffusion:
    """The backward Euler diffusion step, solved by Newton's method.

        capacity (v − v_old) / dt + K0 v + K1 v²/2 = 0

    The capacity is χ times the lumped mass, in mm³. The first guess repeats the previous step's `change` in
    v.
    """

    def __init__(self, stiffness: Stiffness, capacity: np.ndarray, preset: Preset) -> None:
        grid = stiffness.grid
        self._stiffness = stiffness
        self._capacity = capacity
        self._unit_residual = grid.comm.allreduce(capacity.sum()) / math.sqrt(grid.node_count)
        self.change = np.zeros(grid.size)
        self.newton_iterations = 0
        self.krylov_iterations = 0
        self._dt = 0.0
        self._weights = capacity
        # The version of the stiffness that the Jacobian was made from.
        self._linearised = -1
        self._right_side = grid.vector()
        self._solution = grid.vector()

        self.options = InstalledOptions("electrophysiology", preset)
        snes = PETSc.SNES().create(grid.comm)
        self.snes = snes
        snes.setOptionsPrefix(self.options.prefix)
        snes.setFunction(self._residual, grid.vector())
        self._packed = self.options.values.get("pc_type") in ("jacobi", "none")
        if self._packed:
            stiffness.drop_zeros()
            sizes = [self._solution.getSizes()] * 2
            jacobian = PETSc.Mat().createPython(sizes, _PackedJacobian(stiffness), comm=grid.comm)
        else:
            jacobian = stiffness.jacobian_matrix()
        snes.setJacobian(self._tangent, jacobian)
        with options_of(preset):
            snes.setFromOptions()
        self._preset = preset

    def unread_options(self) -> list[str]:
        """Return the preset's options that PETSc has not used, or none before the first linear solve."""
        return self.options.unread() if self.newton_iterations else []

    def _residual(self, snes: PETSc.SNES, v: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array = self._stiffness.apply(v.array_r)

    def _tangent(
        self, snes: PETSc.SNES, v: PETSc.Vec, jacobian: PETSc.Mat, preconditioner: PETSc.Mat
    ) -> None:
        stiffness = self._stiffness
        if stiffness.is_linear and self._linearised == stiffness.version:
            return
        stiffness.linearise(v.array_r)
        self._linearised = stiffness.version
        if self._packed:
            preconditioner.stateIncrease()
        else:
            stiffness.jacobian_matrix(preconditioner)

    def step(self, v: np.ndarray, dt: float) -> None:
        """Diffuse the potential in place for dt, in ms."""
        self._prepare(v, dt, _NEGLIGIBLE)
        self._solve(v)

    def long_step(self, v: np.ndarray, dt: float, known: tuple[np.ndarray, np.ndarray] | None) -> None:
        """Take the long step of the multirate scheme, for tissue that changes slowly.

        `known` holds some nodes and their potentials at the end of the step. Those nodes get the source that
        makes these potentials their solution, so they act as Dirichlet conditions for the others.
        """
        self._prepare(v, dt, _NEGLIGIBLE_RATE * dt)
        if "ksp_atol" not in self.options:
            self.snes.getKSP().setTolerances(atol=self.snes.getTolerances()[1] / 2)
        if known:
            nodes, potentials = known
            self._solution.array[nodes] = potentials
            self._right_side.array[nodes] = self._stiffness.apply(self._solution.array_r)[nodes]
        self._solve(v)

    def _prepare(self, v: np.ndarray, dt: float, negligible: float) -> None:
        if dt != self._dt:
            self._dt = dt
            self._weights = self._capacity / dt
            self._stiffness.set_weights(self._weights)
            if "snes_atol" not in self.options:
                self.snes.setTolerances(atol=negligible * self._unit_residual / dt)
        np.multiply(self._weights, v, out=self._right_side.array)
        np.add(v, self.change, out=self._solution.array)

    def _solve(self, v: np.ndarray) -> None:
        with options_of(self._preset):
            self.snes.solve(self._right_side, self._solution)
        self.newton_iterations += self.snes.getIterationNumber()
        self.krylov_iterations += self.snes.getLinearSolveIterations()
        if self.snes.getConvergedReason() < 0:
            raise SolverError(failure_reason(self.snes))
        np.subtract(self._solution.array_r, v, out=self.change)
        v[:] = self._solution.array_r


class ExplicitDiffusion:
    """The forward Euler diffusion step, in as many sub-steps as Gershgorin's bound requires for stability."""

    newton_iterations = 0
    krylov_iterations = 0

    def __init__(self, stiffness: Stiffness, capacity: np.ndarray, preset: Preset) -> None:
        self._stiffness = stiffness
        self._capacity = capacity
        self._preset = preset
        self._comm = stiffness.grid.comm
        stiffness.drop_zeros()
        self.change = np.zeros(len(capacity))
        # Bounds on the rates of K0 and of K1, in 1/ms, and the version of the stiffness that they are for.
        self._rates = [0.0, 0.0]
        self._bounded = -1
        self._sub_step = 0.0
        self._factors = capacity
        self.sub_steps = 0

    def unread_options(self) -> list[str]:
        """Return all of the preset's PETSc options, since no system is solved."""
        return list(self._preset.petsc_options())

    def stable_step(self, highest_potential: float) -> float:
        """Return the stability limit 2 / λ in ms, where λ bounds the eigenvalues for v up to a
        given value.
        """
        if self._bounded != self._stiffness.version:
            self._bounded = self._stiffness.version
            bounds = self._stiffness.row_bounds()
            self._rates = [largest(self._comm, (bound / self._capacity).max(initial=0)) for bound in bounds]
        return 2 / (self._rates[0] + self._rates[1] * highest_potential)

    def step(self, v: np.ndarray, dt: float) -> None:
        """Diffuse the potential in place for dt, in ms."""
        highest = largest(self._comm, min(BLOWN_UP, v.max(initial=0)))
        if highest >= BLOWN_UP:
            raise SolverError("the potential has blown up")
        count = math.ceil(dt / (_SAFETY * self.stable_step(highest)))
        if dt / count != self._sub_step:
            self._sub_step = dt / count
            self._factors = self._sub_step / self._capacity
        for _ in range(count):
            flux = self._stiffness.apply(v)
            flux *= self._factors
            v -= flux
        self.sub_steps += count
