"""The phenomenological active strain and tension laws of Propp, Gizzi, Levrero-Florencio and Ruiz-Baier."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from firecardiac.core.symbolic import Expr
from firecardiac.models.contraction.law import Conditions, ContractionLaw
from firecardiac.models.declaration import Key, States, Values, constant, option


@dataclass(frozen=True)
class ShorteningLaw(ContractionLaw):
    """The active strain law of Propp et al., in which the fibre strain ξ relaxes to a value set by calcium.

        dξ/dt = K1 r3 / (1 + r3) + K2 ξ

    Here r3 is the calcium signal. As printed in the paper, the numerator has no r3. This is the law that
    `activation = "strain"` selects.
    """

    name = "shortening"
    activation = "strain"
    feels_stretch = False

    K1: Values = constant(-0.015, "1/ms", "Rate of shortening at saturating calcium")
    K2: Values = constant(-0.15, "1/ms", "Rate of relaxation", below=0)
    as_printed: bool = option(False, "Use the law as printed in the paper, without the correction")

    def drive(self, r3: np.ndarray) -> np.ndarray:
        """Return r3 / (1 + r3), the function of the calcium signal in which the law is linear."""
        return (1.0 if self.as_printed else r3) / (1 + r3)

    def advance(self, state: States, at: Conditions, dt: float) -> States:
        """Advance ξ, the law's only state, by dt ms. The step is exact for a constant calcium signal."""
        settled = -self.K1 * at.drive / self.K2
        return {"level": settled + (state["level"] - settled) * np.exp(self.K2 * dt)}

    def level(self, state: States, at: Conditions) -> np.ndarray:
        """Return the active strain ξ."""
        return state["level"]


@dataclass(frozen=True)
class TensionLaw(ContractionLaw):
    """The active tension law of Propp et al., in which Ta follows calcium, falls with stretch, and diffuses.

        ∂Ta/∂t = α1 D0 ΔTa − Ta + α2 r3 − α3 (I4f − 1)

    Here r3 is the calcium signal, and I4f = |F f0|². As printed in the paper, the last three terms are + Ta −
    α2 r3 + α3 I4f. This is the law that `activation = "stress"` selects. Because of the diffusion, the solver
    integrates Ta as a field and not pointwise.
    """

    name = "tension"

    # α1 D0, in mm²/ms.
    diffusivity: Values = 1.171
    alpha2: Values = constant(5.0, "kPa/ms", "Rate of rise of tension per unit of calcium signal", at_least=0)
    alpha3: Values = 0.5
    as_printed: bool = option(False, "Use the law as printed in the paper, without the correction")

    @classmethod
    def case_keys(cls) -> list[Key]:
        """Return the case keys, which have α1 in place of the diffusivity and make α3 optional."""
        alpha1 = Key("alpha1", 10.0, "1", "Diffusivity of tension, relative to the tissue's D0", at_least=0)
        alpha3 = Key("alpha3", None, "kPa/ms", "Rate of fall of tension with stretch. The default is 0.1 α2")
        alpha2, as_printed = super().case_keys()
        return [alpha1, alpha2, alpha3, as_printed]

    @classmethod
    def in_tissue(cls, values: Mapping[str, Any], D0: float) -> Self:
        """Build the law from its case keys, with the diffusivity α1 D0 in mm²/ms."""
        alpha3 = 0.1 * values["alpha2"] if values["alpha3"] is None else values["alpha3"]
        return cls(values["alpha1"] * D0, values["alpha2"], alpha3, values["as_printed"])

    @property
    def decay(self) -> int:
        """The decay rate of Ta, in 1/ms. This term is treated implicitly."""
        return 0 if self.as_printed else 1

    def source(self, old: Expr, drive: Expr, I4f: Expr) -> Expr:
        """Return the terms of ∂Ta/∂t other than diffusion and decay, in kPa/ms.

        `old` is Ta at the start of the step, and `drive` is the calcium signal r3.
        """
        if self.as_printed:
            # The growth term is explicit, since an implicit +Ta is singular for a step of 1 ms.
            return old - self.alpha2 * drive + self.alpha3 * I4f
        return self.alpha2 * drive - self.alpha3 * (I4f - 1)

    @property
    def stretch_gain(self) -> Expr:
        """The derivative of `source` with respect to I4f, in kPa/ms."""
        return self.alpha3 if self.as_printed else -self.alpha3

    def level(self, state: States, at: Conditions) -> np.ndarray:
        """Return the active tension Ta in kPa, which is the law's only state."""
        return state["level"]
