"""The keys of [electrophysiology] that choose the ionic model, for the whole wall or layer by layer."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from firecardiac.case.schema.laws import checked_law, checked_settings, refuse, within
from firecardiac.case.schema.section import FilePath, NonNegative, Pair, Positive, Section, overlaid
from firecardiac.errors import suggestion
from firecardiac.models.ionic.minimal import CELL_TYPES

if TYPE_CHECKING:
    CellType = str
else:
    CellType = Annotated[Literal[(*CELL_TYPES, "PB", "TNNP")], AfterValidator(str.lower)]


class IonicModelKeys(Section):
    """The keys that choose an ionic model and change its constants.

    Attributes:
        cell_type: The parameter set of the minimal model, which is the default ionic model.
        cell_model: The name of a registered ionic law, in place of the minimal model.
        cellml: A CellML or Myokit file, in place of the minimal model.
        cell: New values for constants, in the model's own units.
        scale: Factors on constants or currents.
        calcium: The name of the file's calcium variable.
        calcium_range: The resting and peak calcium in the file's unit, which scale the calcium signal.
        potential: The name of the file's membrane potential.
        potential_range: The resting and peak values of a potential that is not in volts.
    """

    cell_type: CellType = "epi"
    cell_model: str | None = None
    cellml: FilePath | None = None
    cell: dict[str, float] = {}
    scale: dict[str, NonNegative] | None = None
    calcium: str | None = None
    calcium_range: Pair | None = None
    potential: str | None = None
    potential_range: Pair | None = None

    @field_validator("cell_model")
    @classmethod
    def _the_minimal_model_needs_no_name(cls, name: str | None) -> str | None:
        return None if name == "minimal" else name

    def cell_law(self) -> Any:
        """Return the ionic law that `cell_model` names, with `cell` and then `scale` applied to it."""
        law = checked_law("cell", str(self.cell_model), key="cell_model")
        keys = law.case_keys()
        switches = [key.name for key in keys if isinstance(key.default, bool)]
        given = {name: bool(value) if name in switches else value for name, value in self.cell.items()}
        with within("cell"):
            settings = checked_settings(given, keys)
        numbers = {name: value for name, value in settings.items() if isinstance(value, float)}
        with within("scale"):
            for name in set(self.scale or {}) - set(numbers):
                refuse(name, f"unknown key. {suggestion(name, numbers)}")
            scaled = {name: numbers[name] * factor for name, factor in (self.scale or {}).items()}
            return law.from_case(checked_settings(settings | scaled, keys))


class IonicModelChoice(IonicModelKeys):
    """The ionic model of one transmural layer in one part of the tissue."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.cellml and self.cell_model:
            raise ValueError("give cellml or cell_model, not both")
        for other in self.given("cellml", "cell_model"):
            if self.cell_type != "epi":
                raise ValueError(f"cell_type belongs to the minimal model; remove it, or {other}")
        if self.cell_model:
            self.cell_law().check()
        for key in self.given("calcium", "calcium_range", "potential", "potential_range"):
            if not self.cellml:
                raise ValueError(f"{key} goes with cellml; give a file there, or remove it")
        if self.calcium_range and self.calcium_range[0] >= self.calcium_range[1]:
            raise ValueError("calcium_range is [rest, peak], and must rise")
        if self.potential_range and self.potential_range[0] == self.potential_range[1]:
            raise ValueError("potential_range is [rest, peak], which must differ")
        return self


class LayerSection(Section):
    """A transmural layer: its `share` of the wall's thickness, and the keys that it overrides."""

    share: Positive
    cell_type: CellType | None = None
    cellml: FilePath | None = None
    cell: dict[str, float] | None = None
    scale: dict[str, NonNegative] | None = None


class PrepacingSection(Section):
    """Prepacing: one myocyte of each model is paced every `period` ms until steady, or for `beats` beats."""

    period: Annotated[float, Field(ge=50, le=1e4)] = 1000.0
    beats: Annotated[int, Field(ge=1, le=100_000)] = 200


class TransmuralIonicModels(IonicModelKeys):
    """The ionic models across the wall.

    `layers` are listed from the endocardium outwards. A layer that is given as a number is that fraction of
    the wall, and is named after a cell type of the minimal model.
    """

    layers: dict[str, float | LayerSection] | None = None
    prepace: PrepacingSection | None = None

    @field_validator("prepace", mode="before")
    @classmethod
    def _switch(cls, value: object) -> object:
        if isinstance(value, bool):
            return {} if value else None
        return value

    @field_validator("layers", mode="before")
    @classmethod
    def _shares_or_tables(cls, layers: object, info: ValidationInfo) -> object:
        if layers is None:
            return None
        if not isinstance(layers, dict):
            raise ValueError("should be a table from the inside out, such as { endo = 0.4, epi = 0.6 }")
        checked: dict[str, float | LayerSection] = {}
        for name, layer in layers.items():
            with within(name):
                if isinstance(layer, dict | LayerSection):
                    checked[name] = LayerSection.model_validate(layer, context=info.context)
                    continue
                share = LayerSection.model_validate({"share": layer}).share
            if name.lower() not in CELL_TYPES:
                refuse(name, f"is not a cell type of the minimal model. {suggestion(name, CELL_TYPES)}")
            checked[name.lower()] = share
        return checked

    @property
    def shares(self) -> list[float]:
        """Each layer's fraction of the wall's thickness, from the endocardium outwards."""
        layers = (self.layers or {"wall": 1.0}).values()
        return [layer.share if isinstance(layer, LayerSection) else layer for layer in layers]

    def choices(self, in_a_region: Mapping[str, Any] | None = None) -> list[IonicModelChoice]:
        """Return the ionic model of each layer.

        A layer's keys override the section's, and those of a region, `in_a_region`, override both.
        """
        own = self.model_dump(include=set(IonicModelKeys.model_fields), exclude_none=True)
        regional = {
            key: value for key, value in (in_a_region or {}).items() if key in IonicModelKeys.model_fields
        }
        layers: list[dict[str, Any]] = [] if self.layers else [{}]
        for name, layer in (self.layers or {}).items():
            if isinstance(layer, LayerSection):
                is_minimal = not (self.given("cellml", "cell_model") or layer.cellml or "cellml" in regional)
                named = {"cell_type": name.lower()} if is_minimal and name.lower() in CELL_TYPES else {}
                layers.append(named | layer.model_dump(exclude={"share"}, exclude_none=True))
            else:
                layers.append({"cell_type": name})
        return [IonicModelChoice.model_validate(overlaid(overlaid(own, layer), regional)) for layer in layers]

    @model_validator(mode="after")
    def _layers_fit(self) -> Self:
        if self.layers is not None and (not self.layers or abs(sum(self.shares) - 1) > 1e-6):
            raise ValueError("layers are parts of the wall from inside out, and must add up to 1")
        has_types = any(isinstance(layer, float) for layer in (self.layers or {}).values())
        if has_types and self.given("cellml", "cell_model"):
            raise ValueError(
                "layers: a number stands for a type of the minimal model. Say how each layer differs, as in "
                'endo = { share = 0.3, cell = { celltype = 0 } } or { share = 0.3, cellml = "endo.cellml" }'
            )
        self.choices()
        return self
