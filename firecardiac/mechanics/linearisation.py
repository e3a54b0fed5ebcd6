"""The linearised system of a completed time step, for studying preconditioners outside the solver."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firecardiac.mechanics.system import MechanicsSystem


@dataclass(frozen=True)
class Tangent:
    """The block Jacobian of a mechanical time step, as one PETSc matrix with an index set for each field.

    Attributes:
        matrix: The Jacobian, with the Dirichlet conditions imposed.
        index_sets: The rows of each field, by name.
        right_side: Minus the residual at the start of the step. The solution of the linear system is
            therefore the step's increment, to first order.
        schur: A sparse approximation of the pressure Schur complement, or None.
        preconditioning: The matrix of the preconditioning form, or None if the solver has none.
    """

    matrix: PETSc.Mat
    index_sets: dict[str, PETSc.IS]
    right_side: PETSc.Vec | None = None
    schur: PETSc.Mat | None = None
    preconditioning: PETSc.Mat | None = None

    def block(self, row: str, column: str) -> PETSc.Mat:
        """Return one block of the Jacobian, as a new matrix.

        Args:
            row: The field whose equation is differentiated: "stress", "displacement" or "pressure".
            column: The field with respect to which it is differentiated.
        """
        return self.matrix.createSubMatrix(self.index_sets[row], self.index_sets[column])

    @property
    def near_null_space(self) -> PETSc.NullSpace:
        """The rigid-body modes, in the numbering of the displacement block."""
        return self.index_sets["displacement"].query("nearnullspace")


class SavedValues:
    """A copy of the values that some Functions and Constants have when this object is created."""

    def __init__(self, coefficients: Iterable[fd.Function | fd.Constant]) -> None:
        self._values = [(coefficient, coefficient.dat.data_ro.copy()) for coefficient in coefficients]

    def _put_back(self) -> None:
        for coefficient, values in self._values:
            coefficient.dat.data[...] = values

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Restore the saved values within a `with` block, and put the current values back afterwards."""
        present = SavedValues(coefficient for coefficient, _ in self._values)
        self._put_back()
        try:
            yield
        finally:
            present._put_back()


def linearised(system: MechanicsSystem, start: np.ndarray, end: np.ndarray) -> Tangent:
    """Return the Jacobian at the `end` state of a step, with minus the residual at its `start` state."""
    right_side = system.vector()
    system.follow_activation()
    system.residual(start, right_side.array)
    right_side.scale(-1)
    matrix = system.jacobian(end)
    index_sets = {name: system.index_set([name]) for name in system.fields}
    return Tangent(matrix, index_sets, right_side)
