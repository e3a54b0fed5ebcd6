"""The linear system of a step that has been taken, for study outside the solver."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firecardiac.mechanics.system import MechanicsSystem


@dataclass(frozen=True)
class Tangent:
    """The block tangent: one PETSc matrix, and each field's index set.

    `right_side` is minus the residual that the step began with, so the solution of the linear system is the
    step's change to first order. `schur` approximates the pressure's Schur complement. `preconditioning` is
    the matrix of the preconditioning form, if the solver has one.
    """

    matrix: PETSc.Mat
    index_sets: dict[str, PETSc.IS]
    right_side: PETSc.Vec | None = None
    schur: PETSc.Mat | None = None
    preconditioning: PETSc.Mat | None = None

    def block(self, row: str, column: str) -> PETSc.Mat:
        """The derivative of one field's equation by another field: stress, displacement or pressure."""
        return self.matrix.createSubMatrix(self.index_sets[row], self.index_sets[column])

    @property
    def near_null_space(self) -> PETSc.NullSpace:
        """The rigid-body modes, in the numbering of the displacement's block."""
        return self.index_sets["displacement"].query("nearnullspace")


class SavedValues:
    """A copy of some Functions and Constants as they are now."""

    def __init__(self, coefficients: Iterable[fd.Function | fd.Constant]) -> None:
        self._values = [(coefficient, coefficient.dat.data_ro.copy()) for coefficient in coefficients]

    def _put_back(self) -> None:
        for coefficient, values in self._values:
            coefficient.dat.data[...] = values

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Give them those values again for a while."""
        present = SavedValues(coefficient for coefficient, _ in self._values)
        self._put_back()
        try:
            yield
        finally:
            present._put_back()


def linearised(system: MechanicsSystem, start: np.ndarray, end: np.ndarray) -> Tangent:
    """The tangent at the `end` of a step, and the residual at its `start`."""
    right_side = system.vector()
    system.follow_activation()
    system.residual(start, right_side.array)
    right_side.scale(-1)
    matrix = system.jacobian(end)
    index_sets = {name: system.index_set([name]) for name in system.fields}
    return Tangent(matrix, index_sets, right_side)
