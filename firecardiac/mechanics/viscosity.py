"""Viscous Kirchhoff stresses."""

from dataclasses import dataclass
from typing import Any, Protocol

import ufl

from firecardiac.mechanics.materials import Expr


class Viscosity(Protocol):
    def stress(self, F: Expr, B_rate: Expr, C_rate: Expr) -> Expr: ...


@dataclass(frozen=True)
class KelvinVoigt:
    """J δ exp(β İ1) Ḃ, with δ in kPa ms and β in ms."""

    delta: Any = 226.0
    beta: Any = 10.0

    def stress(self, F: Expr, B_rate: Expr, C_rate: Expr) -> Expr:
        return ufl.det(F) * self.delta * ufl.exp(self.beta * ufl.tr(B_rate)) * B_rate


@dataclass(frozen=True)
class GreenRate:
    """A second Piola stress δ Ė. Unlike Ḃ, it vanishes in any rigid motion."""

    delta: Any = 100.0

    def stress(self, F: Expr, B_rate: Expr, C_rate: Expr) -> Expr:
        return self.delta / 2 * F * C_rate * F.T
