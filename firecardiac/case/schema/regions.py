"""The [[region]] sections, which give parts of the tissue constants of their own."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from firecardiac.case.schema.laws import LawSection
from firecardiac.case.schema.mechanics import MechanicsSection
from firecardiac.case.schema.mesh import TissueSelection
from firecardiac.case.schema.section import Name, Section, Tags, Toml, beside_case, check_keys
from firecardiac.errors import suggestion

# The keys that a region may set. Within a law's table, the law declares which constants are regional.
_REGIONAL = {
    "electrophysiology": ["D0", "D1", "D2", "fibre_gain", "cell_type", "cell", "scale", "cellml"],
    "mechanics": ["density", "material", "viscosity", "active"],
}


class ArraySelection(Section):
    """The cells in which the mesh's array `name` is greater than `above` and less than `below`.

    With neither bound, they are the cells in which it is greater than 0.5, as in a mask of zeros and ones.
    """

    name: Name
    above: float | None = None
    below: float | None = None


def _with_absolute_files(value: Toml, info: ValidationInfo) -> Toml:
    if not isinstance(value, dict):
        return value
    if isinstance(value.get("file"), str):
        return value | {"file": beside_case(value["file"], info)}
    return {key: _with_absolute_files(item, info) for key, item in value.items()}


class RegionSection(TissueSelection):
    """A part of the tissue, and the constants that differ there. Several criteria select the intersection.

    Attributes:
        tag: The name or number of a cell tag, or a list of them.
        ventricle: One of the two ventricles.
        segments: AHA segments, numbered from 1 to 17.
        near_valves: A distance in mm from the rims of the cavities' openings.
        array: A range of values of an array of the mesh, such as a scar image, or the name of a mask.
        electrophysiology: The keys of [electrophysiology] that the region overrides.
        mechanics: The keys of [mechanics] that the region overrides.
    """

    tag: Tags = None
    ventricle: Literal["lv", "rv"] | None = None
    segments: Annotated[list[Annotated[int, Field(ge=1, le=17)]], Field(min_length=1)] | None = None
    near_valves: Annotated[float, Field(gt=0)] | None = None
    array: ArraySelection | None = None
    electrophysiology: dict[str, Any] = {}
    mechanics: dict[str, Any] = {}

    @field_validator("array", mode="before")
    @classmethod
    def _name_alone(cls, value: object) -> object:
        return {"name": value} if isinstance(value, str) else value

    @field_validator("mechanics")
    @classmethod
    def _find_its_fields(cls, values: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        return _with_absolute_files(values, info)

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
        if not self.given("tag", "box", "sphere", "where", "ventricle", "segments", "near_valves", "array"):
            raise ValueError(
                "say where it is, with tag, box, sphere or where; or with ventricle, segments, near_valves "
                "or array"
            )
        for physics, values in self.changes():
            check_keys(values, _REGIONAL[physics])
        return self
