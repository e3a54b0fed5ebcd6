"""Whether a mesh resolves the stress, told from the solution itself."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import firedrake as fd
import ufl

from firecardiac.firedrake_internals import Assembler, assembler
from firecardiac.mechanics.forms import deformation_gradient

if TYPE_CHECKING:
    from firecardiac.mechanics.problem import Mechanics

# docs/accuracy.md has the errors that go with this roughness.
TRUSTED_ROUGHNESS = 0.4
# It is measured again when the stress has grown by this factor, and not below this part of the stiffness.
_GROWTH = 1.2
_NEGLIGIBLE = 1e-3
UNRESOLVED = "the mesh does not resolve the stress"


class StressJumps:
    """The true traction P n, with P = Π F⁻ᵀ, has no jumps between cells. So its jumps show the error.

        roughness = (mean of |[P n]|² over the faces / mean of Π : Π over the cells)^½

    `value` is that at about the greatest stress which `look` has seen, and `time` is when, in ms.
    """

    def __init__(self, mechanics: "Mechanics") -> None:
        self._mechanics = mechanics
        self._stress = _NEGLIGIBLE * mechanics.equations.rest.mean_stiffness
        self.value = 0.0
        self.time = 0.0

    @property
    def record(self) -> list[float]:
        """All that it has seen, for a checkpoint."""
        return [self._stress, self.value, self.time]

    @record.setter
    def record(self, values: list[float]) -> None:
        self._stress, self.value, self.time = values

    @cached_property
    def _jumps(self) -> tuple[Assembler, float]:
        mechanics = self._mechanics
        mesh = mechanics.domain.mesh
        piola = mechanics.stress * ufl.inv(deformation_gradient(mechanics.displacement)).T
        jump = ufl.jump(piola, fd.FacetNormal(mesh))
        faces = fd.dS(domain=mesh, degree=2 * mechanics.model.degree)
        return assembler(ufl.dot(jump, jump) * faces), float(assembler(1 * faces).assemble())

    def look(self) -> None:
        """Call it on every rank after a step."""
        domain = self._mechanics.domain
        squares = self._mechanics.cells.stress_norm() ** 2 @ domain.data.volumes[domain.owned_cells]
        stress = math.sqrt(domain.comm.allreduce(squares) / domain.data.volume)
        if stress > _GROWTH * self._stress:
            jumps, area = self._jumps
            self._stress = stress
            self.value = math.sqrt(float(jumps.assemble()) / area) / stress if area else 0.0
            self.time = self._mechanics.time

    def warning(self) -> str | None:
        """Why the stresses cannot be trusted, and what to do about it; or None."""
        if self.value <= TRUSTED_ROUGHNESS:
            return None
        fix = "Use a finer mesh" if self._mechanics.model.degree else "Set mechanics.degree = 1"
        return (
            f"{UNRESOLVED}: at t = {self.time:g} ms it jumps between cells by "
            f"{self.value:.0%} of its size. {fix}, and see `firecardiac converge`."
        )
