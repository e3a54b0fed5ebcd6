"""The diffusion step, with lumped mass and stored matrices.

Since v ∇v = ∇(v²/2), the diffusion term is K0 v + K1 (v²/2) with v²/2 taken at the nodes,
and its Jacobian is K0 + K1 diag(v). Nothing is assembled until the tissue deforms.
"""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.electrophysiology.grid import Grid
from firecardiac.errors import SolverError
from firecardiac.solvers.options import InstalledOptions, failure_reason, options_of
from firecardiac.solvers.presets import Preset

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
# A step is solved once its root-mean-square error in v is below this, whatever the relative tolerance.
_NEGLIGIBLE = 1e-7


class Stiffness:
    """K0 and K1."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.linear = grid.stiffness_pattern()
        self.quadratic = self.linear.duplicate()
        self.is_linear = True
        self.version = 0
        self._half_square = grid.vector()

    def fill(self, at_rest: np.ndarray, per_potential: np.ndarray) -> None:
        self.grid.fill_stiffness(self.linear, at_rest)
        self.grid.fill_stiffness(self.quadratic, per_potential)
        self.is_linear = not self.grid.comm.allreduce(int(per_potential.any()))
        self.version += 1

    def apply(self, v: Any, result: Any) -> None:
        self.linear.mult(v, result)
        if not self.is_linear:
            self._half_square.pointwiseMult(v, v)
            self._half_square.scale(0.5)
            self.quadratic.multAdd(self._half_square, result, result)


class ImplicitDiffusion:
    """Backward Euler through a SNES, starting from the last step's change."""

    def __init__(self, stiffness: Stiffness, capacity: np.ndarray, preset: Preset) -> None:
        grid = stiffness.grid
        self._stiffness, self._capacity = stiffness, capacity
        self._mean_capacity = grid.comm.allreduce(capacity.sum()) / grid.subdivision.node_count
        self.change = np.zeros(grid.size)
        self.newton_iterations = self.krylov_iterations = 0
        self._dt, self._assembled_for = 0.0, (-1, 0.0)
        self._change, self._weights = grid.vector(self.change), grid.vector()
        self._right_side, self._work = grid.vector(), grid.vector()
        self._jacobian = stiffness.linear.duplicate()

        self.options = InstalledOptions("electrophysiology", preset)
        self.snes = PETSc.SNES().create(grid.comm)
        self.snes.setOptionsPrefix(self.options.prefix)
        self.snes.setFunction(self._residual, grid.vector())
        self.snes.setJacobian(self._tangent, self._jacobian)
        with options_of(preset):
            self.snes.setFromOptions()

    def unread_options(self) -> list[str]:
        """Nothing is known until a linear system has been solved."""
        return self.options.unread() if self.newton_iterations else []

    def _residual(self, snes: Any, v: Any, result: Any) -> None:
        self._stiffness.apply(v, result)
        self._work.pointwiseMult(self._weights, v)
        result.axpy(1.0, self._work)

    def _tangent(self, snes: Any, v: Any, jacobian: Any, preconditioner: Any) -> None:
        stiffness = self._stiffness
        if stiffness.is_linear:
            if self._assembled_for == (stiffness.version, self._dt):
                return
            stiffness.linear.copy(self._jacobian, _SAME)
        else:
            stiffness.quadratic.copy(self._jacobian, _SAME)
            self._jacobian.diagonalScale(R=v)
            self._jacobian.axpy(1.0, stiffness.linear, _SAME)
        self._jacobian.setDiagonal(self._weights, PETSc.InsertMode.ADD_VALUES)
        self._assembled_for = stiffness.version, self._dt

    def step(self, v: Any, dt: float) -> None:
        if dt != self._dt:
            self._dt = dt
            self._weights.array = self._capacity / dt
            if "snes_atol" not in self.options:
                self.snes.setTolerances(atol=_NEGLIGIBLE * self._mean_capacity / dt * np.sqrt(v.getSize()))
        self._right_side.pointwiseMult(self._weights, v)
        v.axpy(1.0, self._change)
        self._change.axpy(-1.0, v)
        self.snes.solve(self._right_side, v)
        self._change.axpy(1.0, v)
        self.newton_iterations += self.snes.getIterationNumber()
        self.krylov_iterations += self.snes.getLinearSolveIterations()
        if self.snes.getConvergedReason() < 0:
            raise SolverError(failure_reason(self.snes))
