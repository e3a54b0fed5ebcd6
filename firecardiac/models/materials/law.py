"""What a viscous law is.

What a passive material is, and its stress. Energies are per reference volume, in kPa.

A `frame` is the undeformed fibre and sheet directions (f0, s0) in 2D, and (f0, s0, n0) in 3D.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Protocol

from firecardiac.core.symbolic import Expr, ufl
from firecardiac.models.declaration import Law


class Material(Protocol):
    """A material needs only its energy. A `kirchhoff` method, if it has one, saves differentiating it."""

    def energy(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        """The strain energy Ψ(F)."""


class MaterialLaw(Law):
    """A material that a case can name as `mechanics.material.model`. Define `energy`.

    The solver keeps the volume, and its pressure takes up any isotropic stress at rest.
    """

    kind = "material"

    @abstractmethod
    def energy(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        """The strain energy Ψ(F) in kPa, in UFL. `frame` is (f0, s0) in 2D and (f0, s0, n0) in 3D."""


def stress_from_energy(material: Material, F: Expr, frame: Sequence[Expr]) -> Expr:
    """The Kirchhoff stress ∂Ψ/∂F Fᵀ, by differentiating the energy."""
    F = ufl.variable(F)
    return ufl.diff(material.energy(F, frame), F) * F.T


def passive_stress(material: Material, F: Expr, frame: Sequence[Expr]) -> Expr:
    """The Kirchhoff stress ∂Ψ/∂F Fᵀ, in closed form where the material has one."""
    if hasattr(material, "kirchhoff"):
        return material.kirchhoff(F, frame)
    return stress_from_energy(material, F, frame)


def isochoric_part(F: Expr) -> Expr:
    """J^(−1/d) F, the part of a deformation that keeps volume."""
    return ufl.det(F) ** (-1 / F.ufl_shape[0]) * F


class Viscosity(Protocol):
    """Anything that gives a stress for a rate of strain."""

    def stress(self, F: Expr, B_rate: Expr, C_rate: Expr) -> Expr:
        """The viscous Kirchhoff stress in kPa."""


class ViscousLaw(Law):
    """A viscosity that a case can name as `mechanics.viscosity.model`. Define `stress`."""

    kind = "viscous"

    @abstractmethod
    def stress(self, F: Expr, B_rate: Expr, C_rate: Expr) -> Expr:
        """The viscous Kirchhoff stress in kPa, in UFL. The rates are of B = F Fᵀ and C = Fᵀ F, in 1/ms."""

    @property
    def vanishes(self) -> bool:
        """Whether the stress is zero everywhere, so that the solver can leave it out."""
        return False
