"""The [[mechanics.boundary]] sections."""

from typing import Any, Literal, Self

from pydantic import ValidationInfo, field_validator, model_validator

from firecardiac.case.schema.curves import Stiffness, checked_curve
from firecardiac.case.schema.section import Positive, Section, Tags

# For each type of boundary, the keys that it takes besides `on`.
_KEYS = {
    "fixed": [],
    "slip": [],
    "traction": ["value"],
    "pressure": ["value", "lids"],
    "spring": ["stiffness", "normal_only", "linear", "smooth_normal"],
    "dashpot": ["damping", "normal_only", "smooth_normal"],
    "pericardium": ["stiffness", "reach"],
}


class BoundarySection(Section):
    """A Dirichlet, Neumann or Robin condition on one boundary.

    mechanics/boundary_conditions.py gives the equation of each type.

    Attributes:
        on: The boundary's name or tag, or a list of them.
        type: "fixed" or "slip" (Dirichlet); "traction" or "pressure" (Neumann); or "spring", "dashpot" or
            "pericardium" (Robin).
        value: The load in kPa. For a traction, it is a list with a load for each direction.
        stiffness: The stiffness of a spring, or of a pericardium at the apex, in kPa/mm.
        damping: The damping coefficient of a dashpot, in kPa ms/mm.
        normal_only: Whether a spring or a dashpot acts only along the normal.
        linear: Whether a spring's traction is −η u, in place of −η J F⁻ᵀ u.
        smooth_normal: Whether `normal_only` uses a smoothed normal in place of each facet's.
        lids: Whether a pressure also loads valve caps over the cavity's openings.
        reach: The apicobasal coordinate at which a pericardium's stiffness has fallen to zero.
    """

    on: Tags
    type: Literal["fixed", "slip", "traction", "pressure", "spring", "dashpot", "pericardium"]
    value: Any = None
    stiffness: Stiffness = None
    damping: Stiffness = None
    normal_only: bool | None = None
    linear: bool | None = None
    smooth_normal: bool | None = None
    lids: bool | None = None
    reach: Positive | None = None

    @field_validator("value")
    @classmethod
    def _scalar_or_vector(cls, value: object, info: ValidationInfo) -> object:
        if info.data.get("type") != "traction":
            return checked_curve(value, info)
        if not isinstance(value, list) or len(value) not in (2, 3):
            raise ValueError("a traction has one value for each direction, such as [0, 0, 0.1]")
        return [checked_curve(component, info) for component in value]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        allowed = _KEYS[self.type]
        for key in self.given(*type(self).model_fields):
            if key not in ("on", "type", *allowed):
                raise ValueError(f"a {self.type} boundary takes no {key}; remove it")
        if self.smooth_normal and not self.normal_only:
            raise ValueError("smooth_normal goes with normal_only = true")
        if self.type == "pericardium" and isinstance(self.stiffness, dict | str):
            raise ValueError("a pericardium's stiffness is one number, its value at the apex")
        if self.type == "dashpot" and self.damping is None:
            raise ValueError("a dashpot needs damping in kPa ms/mm, such as damping = 5")
        if "value" in allowed and self.value is None:
            example = "[0, 0, 0.1]" if self.type == "traction" else "1.0"
            raise ValueError(f"a {self.type} boundary needs a value in kPa, such as value = {example}")
        return self
