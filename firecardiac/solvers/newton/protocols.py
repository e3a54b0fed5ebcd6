"""What Newton's method asks of the equations that it solves.

A state is this rank's part of the unknowns, as a flat array that holds one field after another.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firecardiac.core.parallel import Comm


class NonlinearSystem(Protocol):
    """Equations R(x) = 0 in named fields, with the parts that block preconditioners are built from."""

    @property
    def comm(self) -> Comm:
        """The ranks that share the unknowns."""

    @property
    def fields(self) -> Sequence[str]:
        """The names of the fields, in their order within a state."""

    @property
    def size(self) -> int:
        """How many unknowns this rank owns."""

    def vector(self) -> PETSc.Vec:
        """A new vector with the layout of a state."""

    def read(self) -> np.ndarray:
        """A copy of the present state, of shape (size,)."""

    def residual(self, state: np.ndarray, result: np.ndarray) -> None:
        """Write R(state) into `result`."""

    def jacobian(self, state: np.ndarray) -> PETSc.Mat:
        """∂R/∂x at a state. Every call must fill and return the same matrix."""

    def index_set(self, fields: Sequence[str], within: Sequence[str]) -> PETSc.IS:
        """Where some fields stand in a vector that holds those `within`."""

    def block_size(self, field: str) -> int:
        """The size of the dense blocks in a field's own matrix."""

    def linear_part(self, field: str) -> tuple[PETSc.Mat, PETSc.NullSpace | None] | None:
        """The map from continuous linear functions into a field, and their near null space.

        None where multigrid is to work on the field itself.
        """

    def coarser_meshes(self, field: str) -> tuple[list[PETSc.Mat], PETSc.NullSpace | None]:
        """From the finest down, the map into a field's linear functions on each mesh from those on the next.

        The near null space is that on the coarsest mesh.
        """

    def pressure_schur(self) -> PETSc.Mat:
        """A sparse stand-in for the pressure's Schur complement. Every call refills the same matrix."""


@runtime_checkable
class VariationalSystem(NonlinearSystem, Protocol):
    """A system that is also a Firedrake problem, so that Firedrake's preconditioners can work on it."""

    application_context: dict[str, Any]

    def variational_problem(
        self, preconditioning_form: bool = False, rediscretised: bool = False
    ) -> fd.NonlinearVariationalProblem:
        """With a `preconditioning_form` if asked, and with forms that can be `rediscretised` if asked."""

    def write(self, state: np.ndarray) -> None:
        """Set the problem's unknown."""

    def project(self, values: np.ndarray) -> None:
        """Remove, in place, the part of a state or a step that the Dirichlet conditions forbid."""

    def update_preconditioning_form(self) -> None:
        """Bring its coefficients up to date with the state last written."""

    def preconditioning_matrix(self) -> PETSc.Mat:
        """That of the preconditioning form, straight after `jacobian`. Every call fills the same one."""


class Border(Protocol):
    """A few further unknowns, such as cavity pressures, with an equation for each.

    The system's residual depends on them, but they are no part of its vectors or its Jacobian.
    """

    @property
    def values(self) -> np.ndarray:
        """The unknowns, which are the same on every rank."""

    @values.setter
    def values(self, values: np.ndarray) -> None: ...

    def linearise(self, state: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        """Find how the state responds to each unknown. `solve` applies the inverse of the Jacobian."""

    def correct(self, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Move `values` so that their equations hold after a step, and return what that adds to the step.

        The sign is PETSc's: the next iterate is state − step.
        """

    def is_balanced(self, state: np.ndarray) -> bool:
        """Whether the border's own equations hold at a state, to its own tolerance."""
