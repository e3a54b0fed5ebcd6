"""The Jacobian and the preconditioning matrix, in the formats that mat_type and pmat_type select."""

from typing import cast

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firecardiac.solvers.newton.protocols import NonlinearSystem, VariationalSystem
from firecardiac.solvers.options import InstalledOptions


def matrix_types(options: InstalledOptions) -> tuple[str, str]:
    """Return Firedrake's mat_type and pmat_type. Each is "aij", "nest" or "matfree"."""
    database = PETSc.Options(options.prefix)
    jacobian = database.getString("mat_type", "aij")
    return jacobian, database.getString("pmat_type", jacobian)


class Operators:
    """The two operators of the linear solver in a Newton step (PETSc's Amat and Pmat).

    The system assembles AIJ matrices term by term, so that a new boundary condition compiles only its own
    term. Firedrake assembles the other formats from the `problem`.

    Attributes:
        jacobian: The Jacobian J.
        preconditioning: The matrix from which the preconditioner is built: the problem's preconditioning form
            if it has one, and otherwise J. PETSc rebuilds a preconditioner whenever this matrix changes, so
            with `keeps_preconditioner` it is always a separate matrix.
    """

    def __init__(
        self,
        system: NonlinearSystem,
        problem: fd.NonlinearVariationalProblem | None,
        options: InstalledOptions,
        keeps_preconditioner: bool,
    ) -> None:
        self._system = system
        self._problem = problem
        self._prefix = options.prefix
        self._has_own_form = problem is not None and problem.Jp is not None
        self._assembled: dict[str, fd.MatrixBase] = {}
        self._type, self._preconditioning_type = matrix_types(options) if problem else ("aij", "aij")

        state = system.read()
        self.jacobian = self.assemble_jacobian(state)
        self.preconditioning = self.jacobian
        has_one_type = self._type == self._preconditioning_type
        self._are_one = has_one_type and not (keeps_preconditioner or self._has_own_form)
        self._is_a_copy = (
            has_one_type and self._type == "aij" and keeps_preconditioner and not self._has_own_form
        )
        if self._is_a_copy:
            self.preconditioning = self.jacobian.duplicate()
        self.preconditioning = self.assemble_preconditioning(state)

    def assemble_jacobian(self, state: np.ndarray) -> PETSc.Mat:
        """Fill `jacobian` at a state."""
        if self._problem is None or self._type == "aij":
            return self._system.jacobian(state)
        return self._by_firedrake("mat_type", self._type, self._problem.J, state)

    def assemble_preconditioning(self, state: np.ndarray) -> PETSc.Mat:
        """Fill `preconditioning` at the state at which `jacobian` has just been filled."""
        if self._are_one:
            return self.jacobian
        if self._problem is not None and self._preconditioning_type != "aij":
            form = self._problem.Jp or self._problem.J
            return self._by_firedrake("pmat_type", self._preconditioning_type, form, state)
        if self._is_a_copy:
            return self.jacobian.copy(self.preconditioning, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix = self.jacobian if self._type == "aij" else self._system.jacobian(state)
        if self._has_own_form:
            return cast(VariationalSystem, self._system).preconditioning_matrix()
        return matrix

    def _by_firedrake(self, option: str, kind: str, form: ufl.Form, state: np.ndarray) -> PETSc.Mat:
        system = cast(VariationalSystem, self._system)
        assert self._problem is not None
        system.write(state)
        if form is self._problem.Jp:
            system.update_preconditioning_form()
        database = PETSc.Options(self._prefix)
        # Firedrake's blocks are BAIJ by default, which algebraic multigrid cannot take.
        block_type = database.getString(f"sub_{option}", database.getString("sub_mat_type", "aij"))
        self._assembled[option] = fd.assemble(
            form,
            tensor=self._assembled.get(option),
            bcs=self._problem.bcs,
            mat_type=kind,
            sub_mat_type=block_type if kind == "nest" else None,
            options_prefix=self._prefix,
            appctx=system.application_context,
        )
        return self._assembled[option].petscmat
