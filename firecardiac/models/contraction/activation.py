"""The active strain and active stress formulations of contraction.

In both, `level` is the activation: an active strain ξ, or an active tension Ta in kPa.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from firecardiac.core.symbolic import Expr, ufl
from firecardiac.models.declaration import Key, Law, Values, constant
from firecardiac.models.materials.law import Material, passive_stress


class Activation(Protocol):
    """The interface of a formulation that combines a passive material and an activation into a stress."""

    @property
    def continuous(self) -> bool:
        """Whether the activation is a continuous field, or may jump between mesh cells."""

    def stress(self, material: Material, F: Expr, frame: Sequence[Expr], level: Expr) -> Expr:
        """Return the total Kirchhoff stress, passive and active, in kPa."""


@dataclass(frozen=True)
class ActiveStrain(Law):
    """The active strain formulation, which splits the deformation gradient into elastic and active parts.

        F = F_E F_A

    The activation is the active strain ξ, which is negative in contraction. F_A is isochoric. It stretches
    the fibres by 1 + ξ and the sheet normals by 1 + K0 ξ. The passive material is evaluated at F_E alone.
    """

    K0: Values = constant(5.0, "1", "Ratio of the sheet-normal active strain to ξ")
    continuous = False

    def elastic_part(self, F: Expr, frame: Sequence[Expr], xi: Expr) -> Expr:
        """Return the elastic part of the deformation gradient, F_E = F F_A⁻¹."""
        along = 1 + xi
        across = 1 + self.K0 * xi
        inverses = (1 / along, along) if len(frame) == 2 else (1 / along, along * across, 1 / across)
        terms = [inverse * ufl.outer(e, e) for inverse, e in zip(inverses, frame)]
        return F * sum(terms[1:], terms[0])

    def stress(self, material: Material, F: Expr, frame: Sequence[Expr], level: Expr) -> Expr:
        """Return the material's Kirchhoff stress at F_E in kPa, for the active strain ξ = `level`."""
        return passive_stress(material, self.elastic_part(F, frame, level), frame)


@dataclass(frozen=True)
class ActiveStress(Law):
    """The active stress formulation, which adds an active Kirchhoff stress Π_A to the passive stress.

        Π_A = Ta (f⊗f / λf + κ_sn sym(s⊗n) / (λs λn) + κ_nn n⊗n / λn)

    The activation is the active tension Ta, in kPa. Here f = F f0 and λf = |f|, and likewise for s and n. In
    2D only the fibre term is present. The second Piola-Kirchhoff form is Π_A = Ta f⊗f, as in the community's
    benchmarks. The κ_sn term changes sign with the handedness of the fibre frame, which the solver determines
    from the wall.
    """

    kappa_sn: Values = constant(0.6, "1", "Fraction κ_sn of Ta in sheet-normal shear", at_least=0)
    kappa_nn: Values = constant(0.03, "1", "Fraction κ_nn of Ta along the sheet normal", at_least=0)
    second_piola: bool = False
    # A pointwise contraction law needs False, so that its tension may jump between mesh cells.
    continuous: bool = True
    is_tension = True

    @classmethod
    def case_keys(cls) -> list[Key]:
        """Return the keys of the constants, and the key `stress_form`, which sets `second_piola`."""
        forms = ("paper", "second_piola")
        form = Key("stress_form", "paper", "", "Π_A as above, or Ta f⊗f", choices=forms, regional=False)
        return [*super().case_keys(), form]

    @classmethod
    def from_case(cls, values: Mapping[str, Any]) -> Self:
        """Build the formulation from its case keys, with a continuous active tension."""
        return cls(values["kappa_sn"], values["kappa_nn"], values["stress_form"] == "second_piola")

    @property
    def is_handed(self) -> bool:
        """Whether the stress in 3D changes when n0 is replaced by −n0."""
        return not self.second_piola and bool(np.any(self.kappa_sn != 0))

    def active_part(self, F: Expr, frame: Sequence[Expr], tension: Expr) -> Expr:
        """Return the active Kirchhoff stress Π_A in kPa, for an active tension in kPa."""
        current = [F * direction for direction in frame]
        if self.second_piola:
            return tension * ufl.outer(current[0], current[0])
        stretch = [ufl.sqrt(ufl.dot(direction, direction)) for direction in current]
        stress = ufl.outer(current[0], current[0]) / stretch[0]
        if len(frame) == 3:
            stress += self.kappa_sn / (stretch[1] * stretch[2]) * ufl.sym(ufl.outer(current[1], current[2]))
            stress += self.kappa_nn / stretch[2] * ufl.outer(current[2], current[2])
        return tension * stress

    def stress(self, material: Material, F: Expr, frame: Sequence[Expr], level: Expr) -> Expr:
        """Return the passive Kirchhoff stress plus Π_A in kPa, for the active tension Ta = `level`."""
        return passive_stress(material, F, frame) + self.active_part(F, frame, level)


# The formulation for each value of mechanics.activation.
ACTIVATIONS: dict[str, type[Law]] = {"strain": ActiveStrain, "stress": ActiveStress}
