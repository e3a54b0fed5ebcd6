"""The active tension of Propp, Gizzi, Levrero-Florencio and Ruiz-Baier.

The active strain of Propp, Gizzi, Levrero-Florencio and Ruiz-Baier.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from firecardiac.core.symbolic import Expr
from firecardiac.models.contraction.law import Conditions, ContractionLaw
from firecardiac.models.declaration import Key, States, Values, constant, option


@dataclass(frozen=True)
class ShorteningLaw(ContractionLaw):
    """The fibres' strain ξ relaxes towards a value that calcium sets.

        dξ/dt = K1 r3 / (1 + r3) + K2 ξ

    As the paper prints it, the numerator has no r3. This is the law of `activation = "strain"`.
    """

    name = "shortening"
    activation = "strain"
    feels_stretch = False

    K1: Values = constant(-0.015, "1/ms", "Rate of shortening at full drive")
    K2: Values = constant(-0.15, "1/ms", "Rate of relaxation", below=0)
    as_printed: bool = option(False, "The paper's law without its correction")

    def drive(self, r3: np.ndarray) -> np.ndarray:
        """r3 / (1 + r3), in which the law is linear."""
        return (1.0 if self.as_printed else r3) / (1 + r3)

    def advance(self, state: States, at: Conditions, dt: float) -> States:
        """Exact for a constant drive. The level is the law's only state."""
        settled = -self.K1 * at.drive / self.K2
        return {"level": settled + (state["level"] - settled) * np.exp(self.K2 * dt)}

    def level(self, state: States, at: Conditions) -> np.ndarray:
        """ξ"""
        return state["level"]


@dataclass(frozen=True)
class TensionLaw(ContractionLaw):
    """The tension Ta follows calcium, falls with stretch, and spreads.

        ∂Ta/∂t = α1 D0 ΔTa − Ta + α2 r3 − α3 (I4f − 1)

    As the paper prints it, the last three terms are + Ta − α2 r3 + α3 I4f. This is the law of
    `activation = "stress"`. It diffuses, so the solver integrates it as a field and not point by point.
    """

    name = "tension"

    # α1 D0, in mm²/ms.
    diffusivity: Values = 1.171
    alpha2: Values = constant(5.0, "kPa/ms", "Rise of tension with calcium", at_least=0)
    alpha3: Values = 0.5
    as_printed: bool = option(False, "The paper's law without its correction")

    @classmethod
    def case_keys(cls) -> list[Key]:
        """A case gives α1 in place of the diffusivity, and may leave α3 to follow α2."""
        alpha1 = Key("alpha1", 10.0, "1", "Diffusivity of tension, over the potential's D0", at_least=0)
        alpha3 = Key("alpha3", None, "kPa/ms", "Fall of tension with stretch. Left out, it is 0.1 α2")
        alpha2, as_printed = super().case_keys()
        return [alpha1, alpha2, alpha3, as_printed]

    @classmethod
    def in_tissue(cls, values: Mapping[str, Any], D0: float) -> Self:
        """With the diffusivity α1 D0."""
        alpha3 = 0.1 * values["alpha2"] if values["alpha3"] is None else values["alpha3"]
        return cls(values["alpha1"] * D0, values["alpha2"], alpha3, values["as_printed"])

    @property
    def decay(self) -> int:
        """The rate in 1/ms at which Ta decays. It is taken at the end of a step."""
        return 0 if self.as_printed else 1

    def source(self, old: Expr, drive: Expr, I4f: Expr) -> Expr:
        """The rest of ∂Ta/∂t but for diffusion, in kPa/ms. `old` is Ta at the start of the step."""
        if self.as_printed:
            # Its growth is taken explicitly: an implicit +Ta is singular for a step of 1 ms.
            return old - self.alpha2 * drive + self.alpha3 * I4f
        return self.alpha2 * drive - self.alpha3 * (I4f - 1)

    @property
    def stretch_gain(self) -> Expr:
        """∂source/∂I4f, in kPa/ms."""
        return self.alpha3 if self.as_printed else -self.alpha3

    def level(self, state: States, at: Conditions) -> np.ndarray:
        """Ta in kPa. The level is the law's only state."""
        return state["level"]
