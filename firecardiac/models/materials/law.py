"""The interfaces of hyperelastic and viscous laws, and the passive Kirchhoff stress.

Strain energies are per unit reference volume, in kPa. A `frame` holds the undeformed fibre and sheet
directions (f0, s0) in 2D, and the sheet normal too, (f0, s0, n0), in 3D.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Protocol

from firecardiac.core.symbolic import Expr, ufl
from firecardiac.models.declaration import Law


class Material(Protocol):
    """The interface of a hyperelastic material, which needs only a strain energy.

    An optional `kirchhoff` method gives the stress in closed form, which saves differentiating the energy.
    """

    def energy(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        """Return the strain energy density Ψ(F), in kPa."""


class MaterialLaw(Law):
    """The base class of hyperelastic laws, which a case selects with `mechanics.material.model`.

    A subclass defines `energy`. The solver enforces incompressibility, and its pressure balances any
    isotropic stress in the reference configuration.
    """

    kind = "material"

    @abstractmethod
    def energy(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        """Return the strain energy density Ψ(F) in kPa, as a UFL expression.

        Args:
            F: The deformation gradient.
            frame: The undeformed fibre, sheet and sheet-normal directions: (f0, s0, n0), or (f0, s0) in 2D.
        """


def stress_from_energy(material: Material, F: Expr, frame: Sequence[Expr]) -> Expr:
    """Return the Kirchhoff stress ∂Ψ/∂F Fᵀ in kPa, by differentiating the strain energy."""
    F = ufl.variable(F)
    return ufl.diff(material.energy(F, frame), F) * F.T


def passive_stress(material: Material, F: Expr, frame: Sequence[Expr]) -> Expr:
    """Return the Kirchhoff stress ∂Ψ/∂F Fᵀ in kPa, in closed form if the material has one."""
    if hasattr(material, "kirchhoff"):
        return material.kirchhoff(F, frame)
    return stress_from_energy(material, F, frame)


def isochoric_part(F: Expr) -> Expr:
    """Return J^(−1/d) F, the volume-preserving part of the deformation gradient."""
    return ufl.det(F) ** (-1 / F.ufl_shape[0]) * F


class Viscosity(Protocol):
    """The interface of a viscous law, which gives a stress from the strain rate."""

    def stress(self, F: Expr, B_rate: Expr, C_rate: Expr) -> Expr:
        """Return the viscous Kirchhoff stress, in kPa."""


class ViscousLaw(Law):
    """The base class of viscous laws, which a case selects with `mechanics.viscosity.model`.

    A subclass defines `stress`.
    """

    kind = "viscous"

    @abstractmethod
    def stress(self, F: Expr, B_rate: Expr, C_rate: Expr) -> Expr:
        """Return the viscous Kirchhoff stress in kPa, as a UFL expression.

        Args:
            F: The deformation gradient.
            B_rate: The time derivative of the left Cauchy-Green tensor B = F Fᵀ, in 1/ms.
            C_rate: The time derivative of the right Cauchy-Green tensor C = Fᵀ F, in 1/ms.
        """

    @property
    def vanishes(self) -> bool:
        """Whether the stress is zero everywhere, so that the solver can leave it out."""
        return False
