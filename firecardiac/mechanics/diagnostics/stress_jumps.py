"""An a posteriori indicator of whether the mesh resolves the stress, from the jumps in traction."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import firedrake as fd
import ufl

from firecardiac.firedrake_internals import Assembler, assembler
from firecardiac.mechanics.forms import deformation_gradient

if TYPE_CHECKING:
    from firecardiac.mechanics.problem import Mechanics

# A larger indicator gives a warning. docs/validation/coarse-meshes.md has the corresponding errors.
TRUSTED_ROUGHNESS = 0.4
# The indicator is recomputed when the stress has grown by this factor.
_GROWTH = 1.2
# The indicator is not computed for a stress below this fraction of the shear modulus.
_NEGLIGIBLE = 1e-3
UNRESOLVED = "the mesh does not resolve the stress"


class StressJumps:
    """An error indicator for the stress: the relative size of the traction jumps between cells.

    The exact traction P n, with P = Π F⁻ᵀ, is continuous, so its jumps measure the discretisation error:

        roughness = (mean of |[P n]|² over the faces / mean of Π : Π over the cells)^½

    Attributes:
        value: The roughness near the peak of the stress, over the steps after which `look` was called.
        time: The time at which `value` was computed, in ms.
    """

    def __init__(self, mechanics: "Mechanics") -> None:
        self._mechanics = mechanics
        self._stress = _NEGLIGIBLE * mechanics.equations.rest.mean_stiffness
        self.value = 0.0
        self.time = 0.0

    @property
    def record(self) -> list[float]:
        """The indicator's state for a checkpoint: the RMS stress in kPa, `value` and `time`."""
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
        """Recompute the indicator if the stress has grown. Call it on every rank after each time step."""
        domain = self._mechanics.domain
        squares = self._mechanics.cells.stress_norm() ** 2 @ domain.data.volumes[domain.owned_cells]
        stress = math.sqrt(domain.comm.allreduce(squares) / domain.data.volume)
        if stress > _GROWTH * self._stress:
            jumps, area = self._jumps
            self._stress = stress
            self.value = math.sqrt(float(jumps.assemble()) / area) / stress if area else 0.0
            self.time = self._mechanics.time

    def warning(self) -> str | None:
        """Return a warning with advice if the indicator exceeds TRUSTED_ROUGHNESS, or else None."""
        if self.value <= TRUSTED_ROUGHNESS:
            return None
        fix = "Use a finer mesh" if self._mechanics.model.degree else "Set mechanics.degree = 1"
        return (
            f"{UNRESOLVED}: at t = {self.time:g} ms it jumps between cells by "
            f"{self.value:.0%} of its size. {fix}, and see `firecardiac converge`."
        )
