"""The viscosity of Propp, Gizzi, Levrero-Florencio and Ruiz-Baier."""

from dataclasses import dataclass

import numpy as np

from firecardiac.core.symbolic import Expr, ufl
from firecardiac.models.declaration import Values, constant
from firecardiac.models.materials.law import ViscousLaw


@dataclass(frozen=True)
class KelvinVoigt(ViscousLaw):
    """A dashpot beside the elastic tissue, which hardens with the rate of strain.

        Π = J δ exp(β İ1) Ḃ

    Here I1 = tr B, and a dot is a rate in 1/ms.
    """

    name = "kelvin_voigt"

    delta: Values = constant(226.0, "kPa ms", "Viscosity δ", at_least=0)
    beta: Values = constant(10.0, "ms", "Hardening β", at_least=0)

    def stress(self, F: Expr, B_rate: Expr, C_rate: Expr) -> Expr:
        """Π in kPa."""
        return ufl.det(F) * self.delta * ufl.exp(self.beta * ufl.tr(B_rate)) * B_rate

    @property
    def vanishes(self) -> bool:
        """Whether δ = 0 everywhere."""
        return not np.any(self.delta)
