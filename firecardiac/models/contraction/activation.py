"""How a level of activation enters the Kirchhoff stress: as a strain ξ, or as a tension Ta."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from firecardiac.core.symbolic import Expr, ufl
from firecardiac.models.declaration import Key, Law, Values, constant
from firecardiac.models.materials.law import Material, passive_stress


class Activation(Protocol):
    """Anything that turns a passive material and a level into a stress."""

    @property
    def continuous(self) -> bool:
        """Whether the level is a continuous field, or lives in the cells."""

    def stress(self, material: Material, F: Expr, frame: Sequence[Expr], level: Expr) -> Expr:
        """The passive and active Kirchhoff stress together, in kPa."""


@dataclass(frozen=True)
class ActiveStrain(Law):
    """The tissue's rest shape changes with the level ξ, which is negative in contraction.

        F = F_E F_A

    F_A keeps volume, and stretches fibres by 1 + ξ and normals by 1 + K0 ξ. The material feels only F_E.
    """

    K0: Values = constant(5.0, "1", "Strain of the normals for each unit of ξ")
    continuous = False

    def elastic_part(self, F: Expr, frame: Sequence[Expr], xi: Expr) -> Expr:
        """F_E = F F_A⁻¹"""
        along = 1 + xi
        across = 1 + self.K0 * xi
        inverses = (1 / along, along) if len(frame) == 2 else (1 / along, along * across, 1 / across)
        terms = [inverse * ufl.outer(e, e) for inverse, e in zip(inverses, frame)]
        return F * sum(terms[1:], terms[0])

    def stress(self, material: Material, F: Expr, frame: Sequence[Expr], level: Expr) -> Expr:
        """The material's Kirchhoff stress at F_E, in kPa."""
        return passive_stress(material, self.elastic_part(F, frame, level), frame)


@dataclass(frozen=True)
class ActiveStress(Law):
    """The level is a tension Ta in kPa, which adds to the passive stress.

        Π_A = Ta (f⊗f / λf + κ_sn sym(s⊗n) / (λs λn) + κ_nn n⊗n / λn)

    Here f = F f0 and λf = |f|, and likewise for s and n. 2D has the fibre term alone. The second Piola form
    is Ta f⊗f, as in the community's benchmarks. The κ_sn term changes sign with the frame's handedness,
    which the solver settles from the wall.
    """

    kappa_sn: Values = constant(0.6, "1", "Share of Ta in sheet-normal shear", at_least=0)
    kappa_nn: Values = constant(0.03, "1", "Share of Ta along the normal", at_least=0)
    second_piola: bool = False
    # A law that acts point by point needs False, so that its tension may jump between cells.
    continuous: bool = True
    is_tension = True

    @classmethod
    def case_keys(cls) -> list[Key]:
        """The constants, and `stress_form` for `second_piola`."""
        forms = ("paper", "second_piola")
        form = Key("stress_form", "paper", "", "Π_A as above, or Ta f⊗f", choices=forms, regional=False)
        return [*super().case_keys(), form]

    @classmethod
    def from_case(cls, values: Mapping[str, Any]) -> Self:
        """With a continuous tension."""
        return cls(values["kappa_sn"], values["kappa_nn"], values["stress_form"] == "second_piola")

    @property
    def is_handed(self) -> bool:
        """Whether the stress in 3D tells n0 from −n0."""
        return not self.second_piola and bool(np.any(self.kappa_sn != 0))

    def active_part(self, F: Expr, frame: Sequence[Expr], tension: Expr) -> Expr:
        """Π_A in kPa."""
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
        """The material's Kirchhoff stress plus Π_A, in kPa."""
        return passive_stress(material, F, frame) + self.active_part(F, frame, level)


# By the value of mechanics.activation.
ACTIVATIONS: dict[str, type[Law]] = {"strain": ActiveStrain, "stress": ActiveStress}
