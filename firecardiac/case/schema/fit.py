"""The [fit] section: the parameters that `firecardiac fit` frees, and its measurements."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from firecardiac.case.schema.section import FilePath, Name, NonNegative, Pair, Positive, Section, Tags

SITES = "electrophysiology.eikonal.sites"
# For each type of measurement, the keys that it takes besides `deviation`.
_KEYS = {
    "volume": ["file", "column", "unit", "cavity", "start", "window"],
    "pressure": ["file", "column", "unit", "cavity", "start", "window"],
    "strain": ["file", "direction", "unit", "start", "window"],
    "points": ["file", "field", "unit", "every", "start", "window", "ignore_rigid_motion"],
    "surface": ["file", "field", "unit", "every", "start", "window", "on"],
    "output": ["output", "value"],
    "activation": ["file", "field", "unit", "start"],
    "ecg": ["file", "leads", "rate", "start", "window", "fit_gain"],
}
_REQUIRED = {"strain": ["file", "direction"], "output": ["output", "value", "deviation"]}
ELECTRICAL = ("activation", "ecg")


class FreeParameterSection(Section):
    """A [[fit.parameter]] section: a key that the fit may change, with a prior about its value.

    Attributes:
        key: A dotted case key, as for `--set`.
        by: "segments" or "cells", for a value in each of those.
        deviation: The prior's standard deviation, in the key's unit, or of its logarithm if `log`.
        log: Whether to fit the logarithm of the value.
        bounds: The least and the greatest value.
        smoothing: The length in mm over which a field's departure from the case's value is correlated.
        count: The number of sites of earliest activation to create, if the case has none.
        on: The boundary near which those sites lie.
    """

    key: Name
    by: Literal["segments", "cells"] | None = None
    deviation: Positive | None = None
    log: bool = False
    bounds: Pair | None = None
    smoothing: Positive | None = None
    count: Annotated[int, Field(ge=1, le=200)] | None = None
    on: Tags = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.key.startswith(("time.", "output.", "fit.")) or self.key.endswith((".dt", ".max_halvings")):
            raise ValueError(f"{self.key} is a setting of the run, and cannot be fitted; remove it")
        if self.bounds and self.bounds[0] >= self.bounds[1]:
            raise ValueError("bounds are [least, greatest]")
        if self.key != SITES and self.given("count", "on"):
            raise ValueError(f'count and on go with key = "{SITES}"')
        if self.key == SITES and (self.log or self.given("by", "bounds", "smoothing")):
            raise ValueError("the sites take only count, on, and the deviation of their times")
        return self


class MeasurementSection(Section):
    """A [[fit.measurement]] section. docs/reference/case.md describes each type and its keys."""

    type: Literal["volume", "pressure", "strain", "points", "surface", "output", "activation", "ecg"]
    deviation: Positive | None = None
    file: FilePath | None = None
    column: Name | None = None
    field: Name | None = None
    unit: Name | None = None
    start: NonNegative | None = None
    window: Pair | None = None
    every: Positive | None = None
    cavity: Name | None = None
    direction: Literal["longitudinal", "circumferential", "radial"] | None = None
    on: Tags = None
    output: Name | None = None
    value: float | None = None
    leads: Annotated[list[Name], Field(min_length=1)] | None = None
    rate: Positive | None = None
    fit_gain: bool | None = None
    ignore_rigid_motion: bool | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in self.given(*type(self).model_fields):
            if key not in ("type", "deviation", *_KEYS[self.type]):
                raise ValueError(f"a measurement of type {self.type} takes no {key}; remove it")
        for key in _REQUIRED.get(self.type, ["file"]):
            if not self.given(key):
                raise ValueError(f"a measurement of type {self.type} needs {key}; add it")
        if self.window and self.window[0] >= self.window[1]:
            raise ValueError("window is [first, last] time, in ms")
        return self


class FitSection(Section):
    """The [fit] section.

    Attributes:
        parameter: The free parameters.
        measurement: The measurements.
        max_iterations: The most trial steps of the optimiser, for each member and each stage of an ensemble.
        tolerance: The fit has converged when a step lowers the misfit by less than this fraction.
        members: The size of the ensemble in a fit of activation. The default is 8 with free sites, or else 1.
        seed: The seed of the ensemble's random starting points.
    """

    parameter: Annotated[list[FreeParameterSection], Field(min_length=1)]
    measurement: Annotated[list[MeasurementSection], Field(min_length=1)]
    max_iterations: Annotated[int, Field(ge=1)] = 30
    tolerance: Annotated[float, Field(gt=0, lt=1)] = 0.005
    members: Annotated[int, Field(ge=1, le=1000)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0

    @property
    def is_electrical(self) -> bool:
        """Whether the measurements are of activation, and not of a beat."""
        return self.measurement[0].type in ELECTRICAL

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({own.type in ELECTRICAL for own in self.measurement}) > 1:
            raise ValueError(
                "fit the activation first, and then the beat in a second fit that starts from its case"
            )
        keys = [own.key for own in self.parameter]
        if len(set(keys)) < len(keys):
            raise ValueError("a parameter is freed twice; keep one")
        if self.members and not self.is_electrical:
            raise ValueError("members goes with measurements of activation or an ECG; remove it")
        return self
