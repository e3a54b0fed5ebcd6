"""The [calcium] section: a prescribed calcium transient that drives contraction without an ionic model."""

from typing import Annotated, Self

from pydantic import Field, PlainValidator, ValidationInfo, model_validator

from firecardiac.case.schema.curves import checked_curve, curve, is_number
from firecardiac.case.schema.fields import checked_field
from firecardiac.case.schema.section import NonNegative, Positive, Section, Toml
from firecardiac.case.tables.units import CALCIUM_UNITS


def _activation_time(value: Toml, info: ValidationInfo) -> Toml:
    if is_number(value):
        return value
    if not isinstance(value, str | dict):
        raise ValueError("give a time in ms, or a formula in x, y and z")
    return checked_field(value, info)


def _transient(value: Toml, info: ValidationInfo) -> Toml:
    return checked_curve(value, info, CALCIUM_UNITS)


class CalciumSection(Section):
    """A prescribed calcium transient: a difference of two exponentials, or a given curve.

    Attributes:
        activation_time: The time in ms at which the transient starts, as a number or a field on the vertices.
        period: The time between transients in ms, or None for a single beat.
        rest: The resting concentration, in µM.
        peak: The peak concentration, in µM.
        rise: The time constant of the rise, in ms.
        decay: The time constant of the decay, in ms.
        transient: A curve in µM against the time since activation. It replaces the four keys above.
    """

    activation_time: Annotated[Toml, PlainValidator(_activation_time)] = 0.0
    period: Annotated[float, Field(gt=0, le=1e6)] | None = None
    rest: NonNegative = 0.15
    peak: Positive = 0.6
    rise: Positive = 60.0
    decay: Positive = 130.0
    transient: Annotated[Toml, PlainValidator(_transient)] = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rise >= self.decay:
            raise ValueError("rise should be shorter than decay")
        if self.peak <= self.rest:
            raise ValueError("peak should be above rest")
        if self.transient is not None and curve(self.transient, CALCIUM_UNITS).varies_in_space:
            raise ValueError(
                "transient may vary in t alone. Put any dependence on x, y and z in activation_time"
            )
        return self
