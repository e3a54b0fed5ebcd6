"""The [electrophysiology], [[stimulus]] and [[electrode]] sections."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    ModelWrapValidatorHandler,
    model_validator,
)

from firecardiac.case.schema.conduction import EikonalSection
from firecardiac.case.schema.extracellular import BathSection, TimedSelection
from firecardiac.case.schema.fields import ParameterField, is_field
from firecardiac.case.schema.ionic_models import TransmuralIonicModels
from firecardiac.case.schema.section import (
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

# The v at which the default stimulus stops, for any ionic model but the minimal one. It equals 2 mV.
DEFAULT_CEILING = 1.0
DIFFUSIVITIES = ("D0", "D1", "D2", "fibre_gain")
PositivePair = Annotated[list[Positive], Field(min_length=2, max_length=2)]


class FastLayerSection(Section):
    """A thin, fast-conducting layer on a boundary, as a surrogate for the Purkinje network.

    It has the diffusivity `D` in mm²/ms over a `thickness` in mm. The eikonal models use the conduction
    velocity `speed`, in mm/ms, instead.
    """

    on: Tags = "endo"
    D: Positive = 2.0
    thickness: Positive = 0.5
    speed: Positive = 1.5


class StretchCurrentSection(Section):
    """A stretch-activated current, with its conductance in 1/ms and reversal potential on the scale of v."""

    conductance: NonNegative = 0.1
    reversal: float = 0.75


class ElectrodeSection(Section):
    """A point in the bath, in mm, at which the pseudo-ECG is recorded."""

    name: Name
    point: Point


class GradientSection(Section):
    """A smooth transmural and apicobasal gradient in one constant or current of the ionic model.

    Attributes:
        name: The constant or current to scale.
        transmural: The factors at the endocardium and at the epicardium.
        apicobasal: The factors at the apex and at the base.
        levels: The number of distinct values to which the product of the two is rounded.
    """

    name: Name
    transmural: PositivePair = [1.0, 1.0]
    apicobasal: PositivePair = [1.0, 1.0]
    levels: Annotated[int, Field(ge=2, le=64)] = 9

    @model_validator(mode="after")
    def _has_factors(self) -> Self:
        if not {"transmural", "apicobasal"} & self.model_fields_set:
            raise ValueError("give its factors, as transmural, apicobasal or both")
        return self


class ElectrophysiologySection(TransmuralIonicModels):
    """The [electrophysiology] section: the tissue and ionic models, diffusivity, fine mesh and solver.

    Diffusivities are in mm²/ms, conductivities in S/m and times in ms. docs/reference/case.md has every key.
    """

    model: Literal["monodomain", "eikonal", "reaction_eikonal", "bidomain"] = "monodomain"
    dt: Positive = 0.05
    adaptive: bool = False
    correct_speed: bool = False
    refine: Annotated[int, Field(ge=0, le=10)] = 0
    divisions: Annotated[int, Field(ge=1, le=1024)] = 1
    gates: Literal["nodes", "cells"] = "nodes"
    chi: Positive = 1.0
    D0: NonNegative = 0.1171
    D1: NonNegative = 0.09
    D2: float = 1e-4
    fibre_gain: NonNegative = 0.5
    conductivity: Pair | None = None
    intracellular: PositivePair | None = None
    extracellular: PositivePair | None = None
    extracellular_ratio: PositivePair | None = None
    surface_to_volume: Positive = 1400.0
    capacitance: Positive = 1.0
    bath_conductivity: Positive = 0.2
    bath: BathSection | None = None
    eikonal: EikonalSection | None = None
    gradient: GradientSection | None = None
    fields: dict[str, ParameterField] | None = None
    field_levels: Annotated[int, Field(ge=2, le=256)] = 18
    fast_layer: FastLayerSection | None = None
    stretch_current: StretchCurrentSection | None = None
    indefinite: Literal["stop", "floor"] = "stop"
    activation_threshold: Positive = 0.5
    solver: PresetName = "auto"
    options: PetscOptions = {}

    @model_validator(mode="before")
    @classmethod
    def _fields_apart(cls, values: Any) -> object:
        """Move each constant that is a field into `fields`, so that the other keys hold only numbers."""
        if not isinstance(values, dict) or not isinstance(values.get("fields", {}), dict):
            return values
        values = dict(values)
        fields = {key: values.pop(key) for key in DIFFUSIVITIES if is_field(values.get(key))}
        for table in ("cell", "scale"):
            if isinstance(given := values.get(table), dict):
                fields |= {f"{table}.{name}": value for name, value in given.items() if is_field(value)}
                values[table] = {name: value for name, value in given.items() if not is_field(value)}
        fields = values.get("fields", {}) | fields
        for key in fields:
            table, _, name = key.partition(".")
            if key not in DIFFUSIVITIES and not (table in ("cell", "scale") and name):
                raise ValueError(
                    f"fields: '{key}' is none of {', '.join(DIFFUSIVITIES)}, cell.NAME or scale.NAME"
                )
            has_number = values.get(key, cls.model_fields[table].default) != cls.model_fields[table].default
            if name in (values.get(table) or {}) if name else has_number:
                raise ValueError(f"{key}: is given both as a number and in fields. Remove one")
        return values | {"fields": fields} if fields else values

    @model_validator(mode="wrap")
    @classmethod
    def _from_physical_conductivity(cls, values: object, validate: ModelWrapValidatorHandler[Self]) -> Self:
        """Convert [along, across] in S/m to D0 and fibre_gain. D1 and D2 are then zero unless given."""
        section = validate(values)._with_one_conductivity()
        if not section.conductivity:
            return section
        along, across = section.conductivity
        also_set = any(getattr(section, key) != cls.model_fields[key].default for key in ("D0", "fibre_gain"))
        if not 0 < across <= along or also_set:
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

    def _with_one_conductivity(self) -> Self:
        """Replace the bidomain conductivities by σ = σ_i σ_e / (σ_i + σ_e) and the ratio σ_e / σ_i."""
        if not self.given("intracellular", "extracellular"):
            return self
        if not (self.intracellular and self.extracellular) or self.given(
            "conductivity", "extracellular_ratio"
        ):
            raise ValueError("give intracellular and extracellular together, in place of conductivity")
        if any(along < across for along, across in (self.intracellular, self.extracellular)):
            raise ValueError("intracellular and extracellular are each [along, across], with along ≥ across")
        pairs = list(zip(self.intracellular, self.extracellular))
        derived = {
            "conductivity": [inside * outside / (inside + outside) for inside, outside in pairs],
            "extracellular_ratio": [outside / inside for inside, outside in pairs],
        }
        return self.model_copy(update=derived | {"intracellular": None, "extracellular": None})

    @model_validator(mode="after")
    def _gates_suit_the_options(self) -> Self:
        if self.gates != "nodes" and (self.adaptive or self.correct_speed):
            raise ValueError('adaptive and correct_speed need gates = "nodes"')
        if self.gates != "nodes" and self.has_a_front:
            raise ValueError('the eikonal models need gates = "nodes"')
        return self

    @property
    def has_a_front(self) -> bool:
        """Whether the tissue model is the eikonal or the reaction-eikonal one."""
        return self.model in ("eikonal", "reaction_eikonal")

    @property
    def physics(self) -> str:
        """The kind of solver preset that the tissue model needs: "bidomain" or "electrophysiology"."""
        return "bidomain" if self.model == "bidomain" else "electrophysiology"

    @property
    def ratios(self) -> tuple[float, float]:
        """The conductivity ratios σ_e / σ_i along and across the fibres."""
        along, across = self.extracellular_ratio or (1.0, 1.0)
        return along, across

    @property
    def volume_capacitance(self) -> float:
        """The membrane capacitance per unit volume, χ Cm, in µF/cm³."""
        return self.surface_to_volume * self.capacitance

    @property
    def edge_divisions(self) -> int:
        """The number of parts into which the fine mesh cuts each edge of the mechanics mesh."""
        return 2**self.refine * self.divisions


class StimulusSection(TimedSelection):
    """A transmembrane stimulus in a selection of tissue, on a boundary or around some sites.

    Attributes:
        amplitude: The strength, in v per ms.
        current: The strength in µA/cm³, in place of `amplitude`.
        ceiling: The v above which the stimulus takes no node.
        sites: The points in mm around which the stimulus acts.
        radius: The distance from each site within which it acts, in mm.
    """

    amplitude: float = 3.0
    current: float | None = None
    ceiling: Positive | None = None
    sites: Annotated[list[Point], Field(min_length=1)] | None = None
    radius: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.given("box", "sphere", "where", "on", "sites"):
            raise ValueError("say where it acts, with box, sphere, where, on or sites")
        if len(self.given("sites", "radius")) == 1:
            raise ValueError("sites and radius go together")
        if self.current is not None and self.amplitude != 3.0:
            raise ValueError("give amplitude (v per ms) or current (µA/cm³), not both")
        return self
