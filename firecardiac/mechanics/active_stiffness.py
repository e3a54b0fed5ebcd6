"""The part of the active tension that answers to stretch within a step.

Holding a stretch-dependent tension fixed while the mechanics moves oscillates once its stiffness passes the
tissue's own, however short the step. The cure is Regazzoni and Quarteroni's (2021): let the mechanics see
that stiffness.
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
    """Ka (I4f(u) − I4f(u*)) in kPa, added to a tension that was computed with the displacement u*.

    It is zero outside a step, and in any step before which `aim` was not called. `modulus` is Ka.
    """

    def __init__(self, displacements: Space) -> None:
        self.modulus = fd.Function(fd.FunctionSpace(displacements.mesh(), "DG", 0))
        self._cell_nodes = owned_cell_nodes(self.modulus.function_space())[:, 0]
        self.reference = Ramp(displacements)

    def tension(self, u: Expr, fibre: Expr) -> Expr:
        """The term itself, for the undeformed fibre direction."""
        change = squared_stretch(u, fibre) - squared_stretch(self.reference.coefficient, fibre)
        return self.modulus * change

    def aim(self, modulus: np.ndarray, start: np.ndarray, assumed: np.ndarray) -> None:
        """`modulus` is Ka in each owned cell. Over the step, u* goes from `start` to `assumed`."""
        self.modulus.dat.data_wo[self._cell_nodes] = modulus
        self.reference.start = start.copy()
        self.reference.target = assumed.copy()

    def release(self) -> None:
        """End the step, and with it the term."""
        self.modulus.dat.zero()


@dataclass(frozen=True)
class StepActivation:
    """All that a contraction law tells the mechanics about one step, so that the step can be taken again.

    Each pair holds the values at the step's start and end.
    """

    levels: tuple[np.ndarray, np.ndarray]
    modulus: np.ndarray | None = None
    references: tuple[Any, Any] | None = None

    @classmethod
    def of(cls, level: Ramp, stiffening: ActiveStiffness | None) -> Self:
        """As they have been set for the step in hand."""
        levels = (np.copy(level.start), np.copy(level.target))
        if stiffening is None:
            return cls(levels)
        references = (stiffening.reference.start, stiffening.reference.target)
        return cls(levels, stiffening.modulus.dat.data_ro.copy(), references)

    def apply(self, level: Ramp, stiffening: ActiveStiffness | None) -> None:
        """Set them so again."""
        level.start, level.target = self.levels
        if stiffening and self.references:
            stiffening.modulus.dat.data_wo[:] = self.modulus
            stiffening.reference.start, stiffening.reference.target = self.references
