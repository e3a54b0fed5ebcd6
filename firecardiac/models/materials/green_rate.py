"""The viscous law of the benchmarks of Aróstica et al. (2025)."""

from dataclasses import dataclass, replace

import numpy as np

from firecardiac.core.symbolic import Expr
from firecardiac.models.declaration import Key, Values, constant
from firecardiac.models.materials.kelvin_voigt import KelvinVoigt
from firecardiac.models.materials.law import ViscousLaw


@dataclass(frozen=True)
class GreenRate(ViscousLaw):
    """A viscous second Piola-Kirchhoff stress δ Ė, proportional to the rate of Green-Lagrange strain.

        Π = δ F Ė Fᵀ

    Here Π is the Kirchhoff stress and E = (Fᵀ F − I) / 2. Unlike a stress in Ḃ, it vanishes in any rigid
    motion. The benchmarks of Aróstica et al. (2025) use this law.
    """

    name = "green"

    delta: Values = constant(100.0, "kPa ms", "Viscosity δ", at_least=0)

    @classmethod
    def case_keys(cls) -> list[Key]:
        """Return the keys and defaults of `kelvin_voigt`, so that a case can switch by `model` alone."""
        delta, beta = KelvinVoigt.case_keys()
        return [delta, replace(beta, meaning="Ignored. It is accepted for compatibility with `kelvin_voigt`")]

    def stress(self, F: Expr, B_rate: Expr, C_rate: Expr) -> Expr:
        """Return the viscous Kirchhoff stress Π, in kPa."""
        return self.delta / 2 * F * C_rate * F.T

    @property
    def vanishes(self) -> bool:
        """Whether δ = 0 everywhere."""
        return not np.any(self.delta)
