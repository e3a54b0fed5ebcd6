"""The [[region]] sections, which give parts of the tissue constants of their own."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from firecardiac.case.schema.laws import LawSection
from firecardiac.case.schema.mechanics import MechanicsSection
from firecardiac.case.schema.mesh import TissueSelection
from firecardiac.case.schema.section import Tags, beside_case, check_keys
from firecardiac.errors import suggestion

# The keys that a region may set. Within a law's table, the law declares which constants are regional.
_REGIONAL = {
    "electrophysiology": ["D0", "D1", "D2", "fibre_gain", "cell_type", "cell", "scale", "cellml"],
    "mechanics": ["density", "material", "viscosity", "active"],
}


class RegionSection(TissueSelection):
    """A part of the tissue, and the constants that differ there. Several criteria select the intersection.

    Attributes:
        tag: The name or number of a cell tag, or a list of them.
        ventricle: One of the two ventricles.
        segments: AHA segments, numbered from 1 to 17.
        near_valves: A distance in mm from the rims of the cavities' openings.
        electrophysiology: The keys of [electrophysiology] that the region overrides.
        mechanics: The keys of [mechanics] that the region overrides.
    """

    tag: Tags = None
    ventricle: Literal["lv", "rv"] | None = None
    segments: Annotated[list[Annotated[int, Field(ge=1, le=17)]], Field(min_length=1)] | None = None
    near_valves: Annotated[float, Field(gt=0)] | None = None
    electrophysiology: dict[str, Any] = {}
    mechanics: dict[str, Any] = {}

    @field_validator("electrophysiology")
    @classmethod
    def _find_its_file(cls, values: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if isinstance(values.get("cellml"), str):
            return values | {"cellml": beside_case(values["cellml"], info)}
        return values

    def changes(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield the name of each section that the region changes, with the changed keys."""
        return ((physics, getattr(self, physics)) for physics in _REGIONAL if getattr(self, physics))

    def check_against(self, mechanics: MechanicsSection) -> None:
        """Raise ValueError for any key that is not a regional constant of the laws in `mechanics`."""
        for table, values in self.mechanics.items():
            section = getattr(mechanics, table)
            if not isinstance(section, LawSection):
                continue
            if not isinstance(values, dict):
                raise ValueError(f"mechanics.{table} should be a table")
            regional = [key.name for key in section.keys_for(section.model) if key.regional]
            for name in values:
                if name in regional:
                    continue
                if name in section.settings or name in type(section).model_fields:
                    raise ValueError(
                        f"mechanics.{table}.{name}: cannot vary by region; set it for all tissue"
                    )
                raise ValueError(f"unknown key '{name}' in mechanics.{table}. {suggestion(name, regional)}")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.given("tag", "box", "sphere", "where", "ventricle", "segments", "near_valves"):
            raise ValueError(
                "say where it is, with tag, box, sphere or where; or with ventricle, segments or near_valves"
            )
        for physics, values in self.changes():
            check_keys(values, _REGIONAL[physics])
        return self
