"""The interfaces that Newton's method requires of the equations that it solves.

A state is this rank's part of the unknowns, as a flat array that holds one field after another.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firecardiac.core.parallel import Comm


class NonlinearSystem(Protocol):
    """A system of equations R(x) = 0 in named fields, with the data that block preconditioners need."""

    @property
    def comm(self) -> Comm:
        """The communicator over which the unknowns are distributed."""

    @property
    def fields(self) -> Sequence[str]:
        """The names of the fields, in their order within a state."""

    @property
    def size(self) -> int:
        """The number of unknowns that this rank owns."""

    def vector(self) -> PETSc.Vec:
        """Return a new vector with the layout of a state."""

    def read(self) -> np.ndarray:
        """Return a copy of the current state, of shape (size,)."""

    def residual(self, state: np.ndarray, result: np.ndarray) -> None:
        """Write R(state) into `result`."""

    def jacobian(self, state: np.ndarray) -> PETSc.Mat:
        """Assemble ∂R/∂x at a state. Every call must fill and return the same matrix."""

    def index_set(self, fields: Sequence[str], within: Sequence[str]) -> PETSc.IS:
        """Return the indices of `fields` in a vector that holds the fields `within`."""

    def block_size(self, field: str) -> int:
        """Return the size of the dense blocks in a field's matrix."""

    def linear_part(self, field: str) -> tuple[PETSc.Mat, PETSc.NullSpace | None] | None:
        """Return the prolongation from the continuous P1 space into a field, and the P1 near null space.

        The result is None if multigrid should work on the field directly.
        """

    def coarser_meshes(self, field: str) -> tuple[list[PETSc.Mat], PETSc.NullSpace | None]:
        """Return a field's P1 prolongations between mesh levels, and the near null space on the coarsest.

        The prolongations are ordered from the finest level down.
        """

    def pressure_schur(self) -> PETSc.Mat:
        """Return a sparse approximation of the pressure Schur complement. Every call refills one matrix."""


@runtime_checkable
class VariationalSystem(NonlinearSystem, Protocol):
    """A system that is also a Firedrake problem, so that Firedrake's preconditioners can work on it."""

    application_context: dict[str, Any]

    def variational_problem(
        self, preconditioning_form: bool = False, rediscretised: bool = False
    ) -> fd.NonlinearVariationalProblem:
        """Return the system as a Firedrake problem.

        Args:
            preconditioning_form: Whether to include a separate form from which to build the preconditioner.
            rediscretised: Whether the forms must allow assembly on patches or at a lower degree.
        """

    def write(self, state: np.ndarray) -> None:
        """Set the problem's unknown Function from a state."""

    def project(self, values: np.ndarray) -> None:
        """Remove, in place, the components of a state or a step that the Dirichlet conditions constrain."""

    def update_preconditioning_form(self) -> None:
        """Update the coefficients of the preconditioning form to the state last written."""

    def preconditioning_matrix(self) -> PETSc.Mat:
        """Assemble the preconditioning form. Call it directly after `jacobian`; it refills one matrix."""


class Border(Protocol):
    """The border of a bordered system: a few extra unknowns, such as cavity pressures, and their equations.

    The system's residual depends on them, but they are not included in its vectors or its Jacobian.
    """

    @property
    def values(self) -> np.ndarray:
        """The unknowns, which are the same on every rank."""

    @values.setter
    def values(self, values: np.ndarray) -> None: ...

    def linearise(self, state: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        """Compute the state's response to each unknown. `solve` applies the inverse of the Jacobian."""

    def correct(self, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Update `values` so that their equations hold after a step, and return the correction to the step.

        The sign convention is PETSc's: the next iterate is state − step.
        """

    def is_balanced(self, state: np.ndarray) -> bool:
        """Return whether the border's equations hold at a state, to the border's own tolerance."""
