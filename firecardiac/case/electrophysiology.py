"""The [electrophysiology] and [[stimulus]] sections."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from firecardiac.case.geometry import Place
from firecardiac.case.section import NonNegative, PetscOptions, Positive, PresetName, Section, Tags

CellType = Annotated[Literal["epi", "endo", "mid", "pb", "tnnp", "PB", "TNNP"], AfterValidator(str.lower)]


class ElectrophysiologySection(Section):
    dt: Positive = 0.05
    refine: Annotated[int, Field(ge=0, le=10)] = 0
    divisions: Annotated[int, Field(ge=1, le=1024)] = 1
    cell_type: CellType = "epi"
    cell: dict[str, float] = {}
    gates: Literal["nodes", "cells"] = "nodes"
    chi: Positive = 1.0
    D0: NonNegative = 0.1171
    D1: NonNegative = 0.09
    D2: float = 1e-4
    fibre_gain: NonNegative = 0.5
    indefinite: Literal["stop", "floor"] = "stop"
    activation_threshold: Positive = 0.5
    solver: PresetName = "auto"
    options: PetscOptions = {}

    @property
    def edge_divisions(self) -> int:
        return 2**self.refine * self.divisions


class StimulusSection(Place):
    on: Tags = None
    start: NonNegative = 0.0
    duration: Positive = 3.0
    amplitude: float = 3.0
    period: Positive | None = None
    count: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.given("box", "sphere", "where", "on"):
            raise ValueError("say where it acts, with box, sphere, where or on")
        if self.count and self.count > 1 and self.period is None:
            raise ValueError("count needs a period")
        if self.period is not None and self.period < self.duration:
            raise ValueError("period must be at least the duration")
        return self
