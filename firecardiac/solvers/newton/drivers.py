"""The drivers that create and run the SNES, either through Firedrake or directly through PETSc."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress

import firedrake as fd
from firedrake.petsc import PETSc

from firecardiac.firedrake_internals.solver import VariationalSolver
from firecardiac.solvers.newton.operators import Operators, matrix_types
from firecardiac.solvers.newton.protocols import NonlinearSystem, VariationalSystem
from firecardiac.solvers.options import InstalledOptions

Residual = Callable[[PETSc.SNES, PETSc.Vec, PETSc.Vec], None]
Jacobian = Callable[[PETSc.SNES, PETSc.Vec, PETSc.Mat, PETSc.Mat], None]


class FiredrakeDriver:
    """A driver that solves a system's variational `problem` with Firedrake's nonlinear solver."""

    def __init__(
        self,
        system: VariationalSystem,
        problem: fd.NonlinearVariationalProblem,
        options: InstalledOptions,
        callbacks: tuple[Residual, Jacobian],
        operators: Operators,
    ) -> None:
        self._system = system
        self.solver = VariationalSolver(
            problem,
            *callbacks,
            (operators.jacobian, operators.preconditioning),
            solver_parameters=options.values | dict(zip(("mat_type", "pmat_type"), matrix_types(options))),
            options_prefix=options.prefix,
            appctx=system.application_context,
        )
        self.snes = self.solver.snes

    def context(self) -> AbstractContextManager[None]:
        """Return the context needed to set up or use the linear solver outside `solve`."""
        return self.solver.context()

    def solve(self, state: PETSc.Vec) -> None:
        """Run the SNES from `state`, in place. Check the SNES's converged reason afterwards."""
        self._system.write(state.array_r)
        with suppress(fd.ConvergenceError):
            self.solver.solve()
        state.array = self._system.read()


class PetscDriver:
    """A driver with a plain SNES, for a system that is not a Firedrake problem."""

    solver = None

    def __init__(
        self,
        system: NonlinearSystem,
        options: InstalledOptions,
        callbacks: tuple[Residual, Jacobian],
        operators: Operators,
    ) -> None:
        residual, jacobian = callbacks
        self.snes = PETSc.SNES().create(system.comm)
        self.snes.setOptionsPrefix(options.prefix)
        self.snes.setFunction(residual, system.vector())
        self.snes.setJacobian(jacobian, operators.jacobian, operators.preconditioning)

    def context(self) -> AbstractContextManager[None]:
        """Return an empty context, since a plain SNES needs none."""
        return nullcontext()

    def solve(self, state: PETSc.Vec) -> None:
        """Run the SNES from `state`, in place. Check the SNES's converged reason afterwards."""
        self.snes.solve(None, state)
