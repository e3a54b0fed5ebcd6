"""The [electrophysiology] and [[stimulus]] sections."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from firecardiac.case.geometry import Place
from firecardiac.case.section import (
    FilePath,
    Name,
    NonNegative,
    Pair,
    PetscOptions,
    Point,
    Positive,
    PresetName,
    Section,
    Tags,
)

CellType = Annotated[Literal["epi", "endo", "mid", "pb", "tnnp", "PB", "TNNP"], AfterValidator(str.lower)]


class FastLayerSection(Section):
    on: Tags = "endo"
    D: Positive = 2.0
    thickness: Positive = 0.5


class StretchCurrentSection(Section):
    conductance: NonNegative = 0.1
    reversal: float = 0.75


class ElectrodeSection(Section):
    name: Name
    point: Point


class ElectrophysiologySection(Section):
    dt: Positive = 0.05
    refine: Annotated[int, Field(ge=0, le=10)] = 0
    divisions: Annotated[int, Field(ge=1, le=1024)] = 1
    cell_type: CellType = "epi"
    cell: dict[str, float] = {}
    layers: dict[CellType, Positive] | None = None
    cellml: FilePath | None = None
    calcium: str | None = None
    calcium_range: Pair | None = None
    gates: Literal["nodes", "cells"] = "nodes"
    chi: Positive = 1.0
    D0: NonNegative = 0.1171
    D1: NonNegative = 0.09
    D2: float = 1e-4
    fibre_gain: NonNegative = 0.5
    conductivity: Pair | None = None
    surface_to_volume: Positive = 1400.0
    capacitance: Positive = 1.0
    bath_conductivity: Positive = 0.2
    fast_layer: FastLayerSection | None = None
    stretch_current: StretchCurrentSection | None = None
    indefinite: Literal["stop", "floor"] = "stop"
    activation_threshold: Positive = 0.5
    solver: PresetName = "auto"
    options: PetscOptions = {}

    @model_validator(mode="wrap")
    @classmethod
    def _from_physical_conductivity(cls, values: Any, validate: Any) -> Any:
        """[along, across] in S/m stands for D0 and fibre_gain, and makes D1 and D2 zero unless they are
        given.
        """
        section = validate(values)
        if not section.conductivity:
            return section
        along, across = section.conductivity
        if not 0 < across <= along or any(
            getattr(section, k) != cls.model_fields[k].default for k in ("D0", "fibre_gain")
        ):
            raise ValueError(
                "conductivity is [along, across] with along ≥ across > 0, in place of D0 and fibre_gain"
            )
        unset = {key: 0.0 for key in ("D1", "D2") if key not in section.model_fields_set}
        derived = {
            "D0": 1000 * across / section.volume_capacitance,
            "fibre_gain": along / across - 1,
            "conductivity": None,
        }
        return section.model_copy(update=unset | derived)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.layers is not None and abs(sum(self.layers.values()) - 1) > 1e-6:
            raise ValueError("layers are parts of the wall from inside out, and must add up to 1")
        if self.cellml and (self.layers or self.cell_type != "epi"):
            raise ValueError("cell_type and layers belong to the minimal model; remove them, or cellml")
        if self.given("calcium", "calcium_range") and not self.cellml:
            raise ValueError("calcium and calcium_range go with cellml")
        if self.calcium_range and self.calcium_range[0] >= self.calcium_range[1]:
            raise ValueError("calcium_range is [rest, peak], and must rise")
        return self

    @property
    def volume_capacitance(self) -> float:
        """χ Cm in µF/cm³."""
        return self.surface_to_volume * self.capacitance

    @property
    def edge_divisions(self) -> int:
        return 2**self.refine * self.divisions


class StimulusSection(Place):
    on: Tags = None
    start: NonNegative = 0.0
    duration: Positive = 3.0
    amplitude: float = 3.0
    current: float | None = None
    sites: Annotated[list[Point], Field(min_length=1)] | None = None
    radius: Positive | None = None
    period: Positive | None = None
    count: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.given("box", "sphere", "where", "on", "sites"):
            raise ValueError("say where it acts, with box, sphere, where, on or sites")
        if len(self.given("sites", "radius")) == 1:
            raise ValueError("sites and radius go together")
        if self.current is not None and self.amplitude != 3.0:
            raise ValueError("give amplitude (v per ms) or current (µA/cm³), not both")
        if self.count and self.count > 1 and self.period is None:
            raise ValueError("count needs a period")
        if self.period is not None and self.period < self.duration:
            raise ValueError("period must be at least the duration")
        return self
