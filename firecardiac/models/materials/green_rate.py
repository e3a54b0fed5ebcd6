"""The viscosity of the benchmarks of Aróstica et al. (2025)."""

from dataclasses import dataclass, replace

import numpy as np

from firecardiac.core.symbolic import Expr
from firecardiac.models.declaration import Key, Values, constant
from firecardiac.models.materials.kelvin_voigt import KelvinVoigt
from firecardiac.models.materials.law import ViscousLaw


@dataclass(frozen=True)
class GreenRate(ViscousLaw):
    """A second Piola stress δ Ė. Unlike Ḃ, it vanishes in any rigid motion.

        Π = δ F Ė Fᵀ

    Here E = (Fᵀ F − I) / 2.
    """

    name = "green"

    delta: Values = constant(100.0, "kPa ms", "Viscosity δ", at_least=0)

    @classmethod
    def case_keys(cls) -> list[Key]:
        """Those of `kelvin_voigt`, with its default δ, so that a case can change `model` and nothing else."""
        delta, beta = KelvinVoigt.case_keys()
        return [delta, replace(beta, meaning="Accepted, and not used")]

    def stress(self, F: Expr, B_rate: Expr, C_rate: Expr) -> Expr:
        """Π in kPa."""
        return self.delta / 2 * F * C_rate * F.T

    @property
    def vanishes(self) -> bool:
        """Whether δ = 0 everywhere."""
        return not np.any(self.delta)
