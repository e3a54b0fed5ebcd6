"""The [[circulation]] sections."""

from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from firecardiac.case.schema.laws import LawSection, refuse
from firecardiac.case.schema.section import Tags
from firecardiac.models.circulation.law import CirculationLaw

_TAGS = TypeAdapter(Tags)


def _boundaries(value: object) -> object:
    if isinstance(value, dict):
        return {name: _TAGS.validate_python(tags) for name, tags in value.items()}
    return _TAGS.validate_python(value)


class CirculationSection(LawSection):
    """A lumped circulation model, its constants, and the cavities that it is coupled to.

    Attributes:
        on: The cavity's boundary. For a law with several chambers, it is a table with a boundary for each.
        model: The name of the circulation law.
        lids: Whether the pressure also loads valve caps over the cavity's openings.
        lid_width: The width in mm over which each valve cap's load is spread.
    """

    kind = "circulation"
    takes_fields = False
    on: Annotated[Any, PlainValidator(_boundaries)] = "endo"
    model: str = "windkessel"
    lids: bool = False
    lid_width: Annotated[float, Field(gt=0)] | None = None

    @property
    def surfaces(self) -> list[Tags]:
        """The boundary of each cavity, in the order of the law's chambers."""
        if isinstance(self.on, dict):
            return [self.on[chamber] for chamber in self.law().chambers]
        return [self.on]

    def windkessel(self) -> CirculationLaw:
        """Return the circulation law with the table's constants, as `law` does."""
        return self.law()

    @model_validator(mode="after")
    def _width_needs_valve_caps(self) -> Self:
        if self.lid_width and not self.lids:
            refuse(
                "lid_width",
                "spreads the load of the valve caps, and there are none. Set lids = true, or remove it",
            )
        return self

    @model_validator(mode="after")
    def _a_boundary_for_each_chamber(self) -> Self:
        chambers = self.law().chambers
        if len(chambers) < 2 and isinstance(self.on, dict):
            refuse("on", f"'{self.model}' has one cavity. Give one boundary, such as \"endo\"")
        if len(chambers) > 1 and (not isinstance(self.on, dict) or set(self.on) != set(chambers)):
            example = ", ".join(f'{chamber} = "{chamber}"' for chamber in chambers)
            other_way = '; or for one ventricle, in_3d = "lv"' if "in_3d" in self.settings else ""
            refuse(
                "on",
                f"'{self.model}' joins several chambers. "
                f"Give a boundary for each: {{ {example} }}{other_way}",
            )
        return self
