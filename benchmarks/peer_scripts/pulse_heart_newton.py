"""Newton's method for a step of fenicsx-pulse: as it comes, and tuned."""

from collections import deque
from typing import Any, ClassVar

import dolfinx.fem.petsc
import numpy as np

from benchmarks.peer_scripts.pulse_heart_problem import Heart
from firecardiac.solvers.anderson import Anderson

_MOST_ITERATIONS = 50


class OwnNewton:
    """A new Jacobian and LU factors in every iteration, from the last step's solution."""

    # pulse's 1e-6 N and mL, in kPa mm² and mm³.
    OPTIONS: ClassVar[dict[str, Any]] = {"snes_atol": 1e-3}

    def __init__(self, problem: Heart) -> None:
        self._problem = problem
        self.iterations = 0
        self.jacobians = 0

    def solve(self, allowed_residual: float) -> None:
        self._problem.solve(raise_on_failure=True)
        self.iterations += self._problem.problem.solver.getIterationNumber()
        self.jacobians = self.iterations


class TunedNewton:
    """Newton's method from a guess extrapolated at some `order`, with lagged LU and Anderson acceleration.

    It stops at the residual that our own solver was allowed, with the pressure's rows weighted as ours are.
    The Jacobian is refactorised when a valve has opened or closed, after a step of more than `patience`
    iterations, and within a step after every `restart` iterations.
    """

    def __init__(
        self, problem: Heart, pressure_weight: float, order: int, patience: int, restart: int
    ) -> None:
        self._problem = problem
        self._forms = problem.problem
        self._patience = patience
        self._restart = restart
        self._past: deque[np.ndarray] = deque(maxlen=order + 1)
        self._state = self._forms.x
        self._correction = self._state.duplicate()
        self._weights = np.ones(self._state.getSize())
        self._weights[-problem.p.x.array.size :] = pressure_weight
        self._ksp = self._forms.solver.getKSP()
        self._ksp.setOperators(self._forms.A)
        # The valves that were open when the factors were made. None asks for new factors.
        self._factored_with: list[tuple[bool, bool]] | None = None
        self.iterations = 0
        self.jacobians = 0

    def _extrapolate(self) -> None:
        """Newton's backward differences, for equal steps."""
        self._past.append(self._state.array.copy())
        for order in range(1, len(self._past)):
            self._state.array[:] += np.diff(self._past, order, axis=0)[-1]

    def _residual_norm(self) -> float:
        forms = self._forms
        dolfinx.fem.petsc.assign(self._state, forms.u)
        # DOLFINx's own callback would also lift Dirichlet conditions, of which there are none.
        forms.b.array[:] = np.concatenate([dolfinx.fem.assemble_vector(form).array for form in forms.F])
        return float(np.linalg.norm(self._weights * forms.b.array_r))

    def _new_jacobian(self) -> None:
        """Assemble the Jacobian, which the next linear solve factorises."""
        forms = self._forms
        forms.A.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(forms.A, forms.J)
        forms.A.assemble()
        self._factored_with = self._problem.open_valves()
        self.jacobians += 1

    def solve(self, allowed_residual: float) -> None:
        self._extrapolate()
        uses = 0
        first = self.iterations
        acceleration = Anderson(self._restart)
        while not (norm := self._residual_norm()) <= allowed_residual:
            if not np.isfinite(norm) or self.iterations - first == _MOST_ITERATIONS:
                raise RuntimeError(f"Newton's method stopped at a residual of {norm:g}")
            if uses == self._restart or self._factored_with != self._problem.open_valves():
                self._new_jacobian()
                uses = 0
                acceleration = Anderson(self._restart)
            self._ksp.solve(self._forms.b, self._correction)
            self._state.array[:] += acceleration.step(self._state.array_r, -self._correction.array_r)
            uses += 1
            self.iterations += 1
        if uses > self._patience:
            self._factored_with = None
        self._problem.update_fields()
