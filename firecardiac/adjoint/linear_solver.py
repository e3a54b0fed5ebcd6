"""The solution of a time step's adjoint system, with the preconditioner of the case's solver preset.

With the tissue's residual R, the cavities' volume balances C, the unknowns x and the cavity pressures P,

    [ Rₓᵀ  Cₓᵀ ] [ μ ]   [ f ]
    [ R_Pᵀ C_Pᵀ ] [ ν ] = [ g ].

Flexible GMRES solves it with the true Jacobian. Its preconditioner eliminates ν, and applies the transpose of
the preset's preconditioner in place of Rₓ⁻ᵀ. That is lagged over time steps, as it is in Newton's method.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.errors import SolverError
from firecardiac.mechanics.problem import Mechanics
from firecardiac.solvers.newton.jacobian import Refresh, Reuse
from firecardiac.solvers.options import linear_failure_reason

# The number of earlier solutions that are combined into an initial guess.
_REMEMBERED = 6
_RESTART = 60
_MAX_ITERATIONS = 1000


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A converged solve, about which the equations are linearised.

    Attributes:
        time: The time at its end, in ms.
        dt: Its time step, in ms.
        solution: This rank's unknowns x.
        restore: A function that gives the forms' coefficients their values in that solve.
        volume_gradients: Cₓ, of shape (cavities, unknowns).
        pressure_block: C_P, of shape (cavities, cavities).
    """

    time: float
    dt: float
    solution: np.ndarray
    restore: Callable[[], None]
    volume_gradients: np.ndarray
    pressure_block: np.ndarray


class AdjointSolver:
    """The solver of the adjoint systems of one Mechanics, to a relative `tolerance`.

    Attributes:
        iterations: The number of Krylov iterations so far.
    """

    def __init__(self, mechanics: Mechanics, tolerance: float) -> None:
        self._mechanics = mechanics
        self._comm = comm = mechanics.domain.comm
        self._tolerance = tolerance
        self._size = mechanics.system.size
        self._count = len(mechanics.circulation.cavities)
        self._in, self._out = mechanics.system.vector(), mechanics.system.vector()
        self._reuse = Reuse(mechanics.preset.setting("reuse"))
        self._reuse.expire()
        self._at: Linearisation | None = None
        self._last_iterations = 0
        self.iterations = 0
        self._earlier: dict[int, deque[np.ndarray]] = {}

        # Rank 0 holds the cavities' rows in PETSc's vectors.
        self._rows = self._size + (0 if comm.rank else self._count)
        matrix = PETSc.Mat().createPython(
            [(self._rows, None)] * 2, _Shell(self._as_callback(self._product)), comm
        )
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix("adjoint_")
        self._ksp.setOperators(matrix)
        self._ksp.setType("fgmres")
        self._ksp.setGMRESRestart(_RESTART)
        self._ksp.setInitialGuessNonzero(True)
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(_Shell(self._as_callback(self._preconditioned)))
        self._solution, self._right_side = matrix.createVecs()

    def _whole(self, vector: PETSc.Vec) -> np.ndarray:
        """Return this rank's unknowns, followed by the cavities'."""
        return np.append(vector.array_r[: self._size], self._comm.bcast(vector.array_r[self._size :]))

    def _as_callback(
        self, function: Callable[[np.ndarray], np.ndarray]
    ) -> Callable[[PETSc.Vec, PETSc.Vec], None]:
        def callback(given: PETSc.Vec, result: PETSc.Vec) -> None:
            result.array = function(self._whole(given))[: self._rows]

        return callback

    def _applied(self, operator: Callable[[PETSc.Vec, PETSc.Vec], None], values: np.ndarray) -> np.ndarray:
        self._in.array = values
        operator(self._in, self._out)
        result = self._out.array_r.copy()
        self._mechanics.system.project(result)
        return result

    def _product(self, values: np.ndarray) -> np.ndarray:
        assert self._at
        mu, nu = np.split(values, [self._size])
        tissue = self._applied(self._jacobian.multTranspose, mu) + nu @ self._at.volume_gradients
        return np.append(tissue, self._comm.allreduce(self._unit_loads @ mu) + nu @ self._at.pressure_block)

    def _preconditioned(self, values: np.ndarray) -> np.ndarray:
        f, g = np.split(values, [self._size])
        mu = self._applied(self._preconditioner.applyTranspose, f)
        nu = np.linalg.solve(self._schur, g - self._comm.allreduce(self._unit_loads @ mu))
        return np.append(mu - nu @ self._responses, nu)

    def _linearise(self, at: Linearisation) -> None:
        mechanics = self._mechanics
        self._at = at
        self._reuse.begin(at.dt)
        is_new = self._reuse.decide(0, 0.0, self._last_iterations) is Refresh.BOTH
        mechanics.newton.linearise(at.solution, keep_preconditioner=not is_new)
        self._unit_loads = mechanics.circulation.unit_loads(at.solution)
        with mechanics.newton.operators() as (self._jacobian, self._preconditioner):
            if is_new:
                responses = [
                    self._applied(self._preconditioner.applyTranspose, row) for row in at.volume_gradients
                ]
                self._responses = np.reshape(responses, (self._count, self._size))
        self._schur = at.pressure_block.T - self._comm.allreduce(self._unit_loads @ self._responses.T)

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self._comm.allreduce(values @ values)))

    def _guess(self, earlier: deque[np.ndarray], right_side: np.ndarray) -> np.ndarray:
        """Return the best combination of earlier solutions, corrected to satisfy the cavities' rows."""
        size = self._size
        guess = np.zeros_like(right_side)
        residual = right_side
        if earlier:
            products = np.array([self._product(own) for own in earlier])
            # This gives the cavities' rows the same size as the tissue's.
            loads = self._norm(self._unit_loads.ravel()) * self._norm(earlier[-1][:size])
            weights = np.ones(len(right_side))
            weights[size:] = self._norm(products[-1, :size]) / (loads or 1.0) / np.sqrt(self._comm.size)
            triangle = np.linalg.qr((np.vstack([products, right_side]) * weights).T, mode="r")
            triangles = np.vstack(self._comm.allgather(triangle))
            shares = np.linalg.lstsq(triangles[:, :-1], triangles[:, -1], rcond=1e-10)[0]
            guess = shares @ np.array(earlier)
            residual = right_side - shares @ products
        return guess + self._preconditioned(residual)

    def solve(self, at: Linearisation, right_side: np.ndarray, series: int) -> np.ndarray:
        """Return (μ, ν) for the right-hand side (f, g). Earlier solutions of the same `series` give a guess.

        Raises:
            SolverError: The iteration did not converge.
        """
        self._mechanics.system.project(right_side)
        if not self._comm.allreduce(int(right_side.any())):
            return right_side
        at.restore()
        if at is not self._at:
            self._linearise(at)
        earlier = self._earlier.setdefault(series, deque(maxlen=_REMEMBERED))
        with self._mechanics.newton.operators():
            guess = self._guess(earlier, right_side)
            scale = self._norm(right_side[: self._size]) + self._norm(
                guess[self._size :] @ at.volume_gradients
            )
            self._solution.array = guess[: self._rows]
            self._right_side.array = right_side[: self._rows]
            self._ksp.setTolerances(rtol=0, atol=self._tolerance * scale, divtol=1e30, max_it=_MAX_ITERATIONS)
            self._ksp.solve(self._right_side, self._solution)
        self._last_iterations = self._ksp.getIterationNumber()
        self.iterations += self._last_iterations + 1
        if self._ksp.getConvergedReason() < 0:
            raise SolverError(
                f"the adjoint solve failed at t = {at.time:g} ms: {linear_failure_reason(self._ksp)}. "
                "Try --solver direct."
            )
        earlier.append(self._whole(self._solution))
        return earlier[-1]


class _Shell:
    """A function of vectors as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._function = function

    def mult(self, owner: PETSc.Object, given: PETSc.Vec, result: PETSc.Vec) -> None:
        self._function(given, result)

    apply = mult
