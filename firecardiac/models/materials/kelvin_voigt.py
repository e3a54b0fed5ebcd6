"""The Kelvin-Voigt viscous law of Propp, Gizzi, Levrero-Florencio and Ruiz-Baier."""

from dataclasses import dataclass

import numpy as np

from firecardiac.core.symbolic import Expr, ufl
from firecardiac.models.declaration import Values, constant
from firecardiac.models.materials.law import ViscousLaw


@dataclass(frozen=True)
class KelvinVoigt(ViscousLaw):
    """A Kelvin-Voigt viscous stress, in parallel with the elastic stress, that hardens with strain rate.

        Π = J δ exp(β İ1) Ḃ

    Here Π is the Kirchhoff stress, B = F Fᵀ, I1 = tr B, and a dot is a time derivative in 1/ms. The law is
    that of Propp et al.
    """

    name = "kelvin_voigt"

    delta: Values = constant(226.0, "kPa ms", "Viscosity δ", at_least=0)
    beta: Values = constant(10.0, "ms", "Strain-rate hardening β", at_least=0)

    def stress(self, F: Expr, B_rate: Expr, C_rate: Expr) -> Expr:
        """Return the viscous Kirchhoff stress Π, in kPa."""
        return ufl.det(F) * self.delta * ufl.exp(self.beta * ufl.tr(B_rate)) * B_rate

    @property
    def vanishes(self) -> bool:
        """Whether δ = 0 everywhere."""
        return not np.any(self.delta)
