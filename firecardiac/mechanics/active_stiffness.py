"""Active stiffness, which stabilises the staggered coupling of active tension and mechanics.

If a stretch-dependent tension is held fixed while the mechanics is solved, the solution oscillates once the
active stiffness exceeds the passive stiffness, however short the time step. Following Regazzoni and
Quarteroni (2021), the mechanics is instead solved with the linearised tension

    Ta + Ka (I4f(u) − I4f(u*)),

where u* is the displacement with which Ta was computed, and Ka = ∂Ta/∂I4f is the active stiffness.
"""

from dataclasses import dataclass
from typing import Any, Self

import firedrake as fd
import numpy as np

from firecardiac.core.symbolic import Expr
from firecardiac.firedrake_internals import Space, owned_cell_nodes
from firecardiac.mechanics.forms import squared_stretch
from firecardiac.mechanics.loads import Ramp


class ActiveStiffness:
    """The stabilisation term Ka (I4f(u) − I4f(u*)) that is added to the active tension, in kPa.

    The term is zero between time steps, and in any step before which `aim` was not called.

    Attributes:
        modulus: The active stiffness Ka in kPa, constant in each cell.
        reference: The displacement u* in mm with which the tension was computed, ramped over the step.
    """

    def __init__(self, displacements: Space) -> None:
        self.modulus = fd.Function(fd.FunctionSpace(displacements.mesh(), "DG", 0))
        self._cell_nodes = owned_cell_nodes(self.modulus.function_space())[:, 0]
        self.reference = Ramp(displacements)

    def tension(self, u: Expr, fibre: Expr) -> Expr:
        """Return the term in UFL, for a displacement `u` and the reference fibre direction `fibre`."""
        change = squared_stretch(u, fibre) - squared_stretch(self.reference.coefficient, fibre)
        return self.modulus * change

    def aim(self, modulus: np.ndarray, start: np.ndarray, assumed: np.ndarray) -> None:
        """Set the active stiffness and the displacement u* for the next time step.

        Args:
            modulus: Ka in kPa, of shape (owned cells,).
            start: u* at the start of the step, in mm, of shape (owned nodes, d).
            assumed: u* at the end of the step, with the same shape.
        """
        self.modulus.dat.data_wo[self._cell_nodes] = modulus
        self.reference.start = start.copy()
        self.reference.target = assumed.copy()

    def release(self) -> None:
        """Set the active stiffness to zero at the end of a time step."""
        self.modulus.dat.zero()


@dataclass(frozen=True)
class StepActivation:
    """A record of the activation in one time step, from which the step can be repeated.

    Attributes:
        levels: The activation at the start and the end of the step.
        modulus: The active stiffness Ka in kPa, or None if the model has none.
        references: The displacement u* at the start and the end of the step, in mm, or None likewise.
    """

    levels: tuple[np.ndarray, np.ndarray]
    modulus: np.ndarray | None = None
    references: tuple[Any, Any] | None = None

    @classmethod
    def of(cls, level: Ramp, stiffening: ActiveStiffness | None) -> Self:
        """Record the activation `level` and the active stiffness that are set for the current step."""
        levels = (np.copy(level.start), np.copy(level.target))
        if stiffening is None:
            return cls(levels)
        references = (stiffening.reference.start, stiffening.reference.target)
        return cls(levels, stiffening.modulus.dat.data_ro.copy(), references)

    def apply(self, level: Ramp, stiffening: ActiveStiffness | None) -> None:
        """Restore the recorded values to the activation `level` and the active stiffness."""
        level.start, level.target = self.levels
        if stiffening and self.references:
            stiffening.modulus.dat.data_wo[:] = self.modulus
            stiffening.reference.start, stiffening.reference.target = self.references
