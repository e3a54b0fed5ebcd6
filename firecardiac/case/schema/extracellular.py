"""The sections on the extracellular space: [electrophysiology.bath], [[extracellular_stimulus]] and [ecg]."""

from typing import Annotated, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from firecardiac.anatomy.body_axes import into_body
from firecardiac.case.schema.mesh import TissueSelection, Unit
from firecardiac.case.schema.section import NonNegative, Positive, Section, Tags, beside_case
from firecardiac.electrophysiology.ecg.leads import ELECTRODE_NAMES
from firecardiac.errors import suggestion

Triple = Annotated[list[float], Field(min_length=3, max_length=3)]
# The minimum width of a bath, in mm.
_THINNEST_BATH = 1e-3
_MEDIA = ("generated", "unbounded")


class BathSection(Section):
    """The bath of the bidomain model: either generated, or read from the mesh file.

    Attributes:
        width: The width of a generated bath in mm, as one number or one for each axis.
        tag: The cell tags of a bath in the mesh file.
        conductivities: The conductivities of some of those tags, in S/m.
    """

    width: NonNegative | Annotated[list[NonNegative], Field(min_length=2, max_length=3)] | None = None
    tag: Tags = None
    conductivities: dict[str, Positive] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.require_one_of("width", "tag")
        if self.width is not None and not any(self.width if isinstance(self.width, list) else [self.width]):
            raise ValueError("width should be greater than 0 on some side")
        if any(
            0 < width < _THINNEST_BATH
            for width in (self.width if isinstance(self.width, list) else [self.width or 0])
        ):
            raise ValueError(f"width should be 0, or at least {_THINNEST_BATH:g}. It is in mm")
        if self.conductivities and self.tag is None:
            raise ValueError("conductivities are by tag; with width, set electrophysiology.bath_conductivity")
        return self


class TimedSelection(TissueSelection):
    """A selection of tissue, or the boundary `on`, with the timing in ms of the pulses that act there."""

    on: Tags = None
    start: NonNegative = 0.0
    duration: Positive = 3.0
    period: Positive | None = None
    count: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _pulses_fit(self) -> Self:
        if self.count and self.count > 1 and self.period is None:
            raise ValueError("count needs a period")
        if self.period is not None and self.period < self.duration:
            raise ValueError("period must be at least the duration")
        return self


class ExtracellularStimulusSection(TimedSelection):
    """An electrode that passes a total `current` in µA, or holds a `potential` in mV."""

    current: float | None = None
    potential: float | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.given("box", "sphere", "where", "on"):
            raise ValueError("say where it acts, with box, sphere, where or on")
        self.require_one_of("current", "potential")
        return self


class EcgSection(Section):
    """The [ecg] section: a twelve-lead ECG and the volume conductor in which it is computed.

    Attributes:
        torso: "generated", "unbounded" or a mesh file.
        unit: The torso file's unit of length.
        spacing: The size of the generated torso's cells around the heart, in mm.
        conductivity: The torso's conductivity, in S/m.
        conductivities: The conductivities of some of a torso file's cell tags, in S/m.
        axes: "heart" to lay the chest around the heart's own axes, or a scanner's axes such as "lps".
        turn: The rotations of the heart in degrees: the apex towards the feet, the apex towards the left, and
            the septum to the front about the long axis.
        scale: A factor on the body's size, for the generated torso and the standard electrodes.
        electrodes: Positions in mm that replace those of standard electrodes, by name.
        every: The time between samples, in ms.
    """

    torso: str = "generated"
    unit: Unit | None = None
    spacing: Annotated[float, Field(ge=2, le=40)] = 6.0
    conductivity: Positive = 0.22
    conductivities: dict[str, Positive] = {}
    axes: str = "heart"
    turn: Triple = [0.0, 0.0, 0.0]
    scale: Positive = 1.0
    electrodes: dict[str, Triple] = {}
    every: Annotated[float, Field(ge=0.01, le=4)] = 1.0

    @field_validator("axes")
    @classmethod
    def _names_axes(cls, code: str) -> str:
        if code.lower() != "heart":
            into_body(code)
        return code.lower()

    @field_validator("torso")
    @classmethod
    def _find_its_file(cls, name: str, info: ValidationInfo) -> str:
        if name in _MEDIA:
            return name
        if "." not in name and "/" not in name:
            raise ValueError(f"give a mesh file, or a kind of torso. {suggestion(name, _MEDIA)}")
        return beside_case(name, info)

    @field_validator("electrodes")
    @classmethod
    def _standard_names(cls, places: dict[str, list[float]]) -> dict[str, list[float]]:
        for name in places:
            if name.upper() not in ELECTRODE_NAMES:
                raise ValueError(f"there is no electrode '{name}'. {suggestion(name, ELECTRODE_NAMES)}")
        return {name.upper(): place for name, place in places.items()}

    @property
    def file(self) -> str | None:
        """The path of the torso's mesh file, or None if the torso is generated or unbounded."""
        return None if self.torso in _MEDIA else self.torso

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.file and (self.unit or self.conductivities):
            raise ValueError("unit and conductivities go with a torso from a file")
        return self
