"""The top level of a case, and the checks across its sections. docs/reference/case.md has every key."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from firecardiac.case.schema.calcium import CalciumSection
from firecardiac.case.schema.circulation import CirculationSection
from firecardiac.case.schema.conduction import PurkinjeSection
from firecardiac.case.schema.electrophysiology import (
    DEFAULT_CEILING,
    ElectrodeSection,
    ElectrophysiologySection,
    StimulusSection,
)
from firecardiac.case.schema.extracellular import EcgSection, ExtracellularStimulusSection
from firecardiac.case.schema.fields import array_names, is_field
from firecardiac.case.schema.fit import FitSection
from firecardiac.case.schema.laws import LawSection
from firecardiac.case.schema.measured import MeasuredSection
from firecardiac.case.schema.mechanics import MechanicsSection
from firecardiac.case.schema.mesh import FibresSection, MeshSection
from firecardiac.case.schema.regions import RegionSection
from firecardiac.case.schema.section import Name, NonNegative, Point, Positive, Section, Tags, Toml
from firecardiac.models.declaration import Law
from firecardiac.models.registry import law_named

MAX_STEPS = 1e9
# The minimum electrophysiology step in ms. Set-up integrates single myocytes through a whole beat at it.
_SHORTEST_STEP = 1e-5
# The eikonal model's minimum step in ms is longer, since it stores that beat as a template.
_SHORTEST_EIKONAL_STEP = 1e-3


class TimeSection(Section):
    """The [time] section. A run starts at 0 ms and stops at `end` ms."""

    end: Positive


class CouplingSection(Section):
    """The [coupling] section, which controls the staggered scheme.

    With a `tolerance`, each step is repeated, up to `max_iterations` times, until the electrophysiology and
    the mechanics change by less than that.
    """

    max_iterations: Annotated[int, Field(ge=2)] = 20
    tolerance: Positive | None = None


class ProbeSection(Section):
    """A [[probe]] section: a material point, in mm, whose values are recorded at every step."""

    name: Name
    point: Point


class OutputSection(Section):
    """The [output] section, which says what a run writes and how often.

    Attributes:
        every: The time between frames, in ms. With 0, only the first and the last are written.
        checkpoint_every: The time between checkpoints, in ms. With 0, they are written only at the start, at
            a stop and at the end.
        plots: Whether to write the standard plots.
        animation: Whether to write a GIF with them.
        cavities: The boundary of each cavity whose volume is recorded, by name.
        fields: The names of the fields in the frames, or None for all.
        compress: Whether to compress the frames with gzip.
        heart: Whether to compute clinical readings. By default, a case with a closed loop does.
        digits: The significant digits that the frames keep, or None for all. It turns compression on.
    """

    every: NonNegative = 5.0
    checkpoint_every: NonNegative = 100.0
    plots: bool = True
    animation: bool = False
    cavities: dict[str, Tags] | None = None
    fields: list[Name] | None = None
    compress: bool = False
    heart: bool | None = None
    digits: Annotated[int, Field(ge=1, le=6)] | None = None


class Case(Section):
    """A validated case, with an attribute for each section of the case file.

    A case is immutable: `load_case(case, overrides)` returns a changed copy. A section that the file leaves
    out is None, an empty list or its defaults.

    Attributes:
        format: The version of the case format.
        mesh: The mesh file or built-in shape.
        fibres: The fibre and sheet directions.
        time: The end time.
        electrophysiology: The tissue model, the ionic model, the diffusivity and their solver.
        stimulus: The transmembrane stimuli.
        extracellular_stimulus: The stimulating electrodes of the bidomain model.
        purkinje: The Purkinje network.
        calcium: A prescribed calcium transient.
        mechanics: The constitutive laws, the boundary conditions, the discretisation and their solver.
        circulation: The lumped circulation models that are coupled to cavities.
        electrode: The points at which a pseudo-ECG is recorded.
        ecg: The twelve-lead ECG.
        region: The parts of the tissue that have constants of their own.
        coupling: The iteration between the electrophysiology and the mechanics.
        probe: The points at which fields are recorded at every step.
        output: What is written, and how often.
        measured: The volumes and pressures that calibration fits.
        fit: The free parameters and the measurements of `firecardiac fit`.
    """

    format: Literal[1] = 1
    mesh: MeshSection
    fibres: FibresSection = FibresSection()
    time: TimeSection
    electrophysiology: ElectrophysiologySection | None = None
    stimulus: list[StimulusSection] = []
    extracellular_stimulus: list[ExtracellularStimulusSection] = []
    purkinje: PurkinjeSection | None = None
    calcium: CalciumSection | None = None
    mechanics: MechanicsSection | None = None
    circulation: list[CirculationSection] = []
    electrode: list[ElectrodeSection] = []
    ecg: EcgSection | None = None
    region: list[RegionSection] = []
    coupling: CouplingSection = CouplingSection()
    probe: list[ProbeSection] = []
    output: OutputSection = OutputSection()
    measured: MeasuredSection | None = None
    fit: FitSection | None = None

    _source: Path | None = PrivateAttr(None)

    @property
    def source(self) -> Path | None:
        """The file that the case was read from, if any."""
        return self._source

    @property
    def has_calcium(self) -> bool:
        """Whether an ionic model or a prescribed transient supplies calcium to the contraction law."""
        return bool(self.electrophysiology or self.calcium)

    @property
    def reads_the_heart(self) -> bool:
        """Whether a run computes clinical readings: as output.heart says, or else with a closed loop."""
        if self.output.heart is None:
            return any(section.model == "closed_loop" for section in self.circulation)
        return self.output.heart

    def to_dict(self) -> dict[str, Any]:
        """Return every key with its value, defaults included, as a dictionary that `load_case` accepts."""
        return self.model_dump(by_alias=True, exclude_none=True)

    def parameter_fields(self) -> dict[str, Toml]:
        """Return each constant that is a field, by its dotted key."""
        values: dict[str, Toml] = {}
        if self.electrophysiology:
            own = self.electrophysiology.fields or {}
            values |= {f"electrophysiology.{key}": field for key, field in own.items()}
        if not self.mechanics:
            return values
        values["calcium.activation_time"] = self.calcium and self.calcium.activation_time
        tables = {"mechanics": self.mechanics.model_dump()}
        tables |= {f"region.{index}.mechanics": own.mechanics for index, own in enumerate(self.region)}
        for prefix, table in tables.items():
            values[f"{prefix}.density"] = table.get("density")
            for law in ("material", "viscosity", "active"):
                for name in getattr(self.mechanics, law).numerical_keys():
                    values[f"{prefix}.{law}.{name}"] = table.get(law, {}).get(name)
        return {key: value for key, value in values.items() if is_field(value)}

    def mesh_arrays(self) -> list[str]:
        """Return the names of the mesh's arrays that the case's regions and fields read."""
        names = [region.array.name for region in self.region if region.array]
        names += [name for field in self.parameter_fields().values() for name in array_names(field)]
        return list(dict.fromkeys(names))

    def named_laws(self) -> list[type[Law]]:
        """Return the class of each circulation, mechanical or ionic law that the case names."""
        tables: list[LawSection] = [*self.circulation]
        if self.mechanics:
            tables += [self.mechanics.material, self.mechanics.viscosity, self.mechanics.active]
        laws = [law_named(table.kind, table.model) for table in tables if table.model]
        if self.electrophysiology and self.electrophysiology.cell_model:
            laws.append(law_named("cell", self.electrophysiology.cell_model))
        return laws

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.given("electrophysiology", "mechanics"):
            raise ValueError("nothing to solve: add an [electrophysiology] or a [mechanics] section")
        for key, physics in (
            ("stimulus", "electrophysiology"),
            ("electrode", "electrophysiology"),
            ("purkinje", "electrophysiology"),
            ("ecg", "electrophysiology"),
            ("circulation", "mechanics"),
            ("calcium", "mechanics"),
        ):
            if getattr(self, key) and not self.given(physics):
                raise ValueError(f"{key}: needs the section [{physics}]")
        model = self.electrophysiology and self.electrophysiology.model
        if self.calcium and model not in (None, "eikonal"):
            raise ValueError(
                'calcium: takes the place of [electrophysiology], unless its model is "eikonal". '
                "Remove one of the two"
            )
        if self.ecg and self.mesh.axes and self.ecg.axes not in ("heart", self.mesh.axes):
            raise ValueError("ecg.axes: differs from mesh.axes. Give the same, or leave one out")
        if self.extracellular_stimulus and model != "bidomain":
            raise ValueError('extracellular_stimulus: needs electrophysiology.model = "bidomain"')
        for key in self.given("electrophysiology", "mechanics"):
            if self.time.end / getattr(self, key).dt > MAX_STEPS:
                raise ValueError(f"{key}.dt: would take more than {MAX_STEPS:.0e} steps; raise it")
        if self.electrophysiology and not self.electrophysiology.D0:
            raise ValueError("electrophysiology.D0: should be greater than 0; only a region may insulate")
        for key in ("probe", "electrode"):
            for name, count in Counter(item.name for item in getattr(self, key)).items():
                if count > 1:
                    raise ValueError(f"{key}: two {key}s are named '{name}'; rename one")
        return self

    @model_validator(mode="after")
    def _times_can_be_resolved(self) -> Self:
        section = self.electrophysiology
        shortest = _SHORTEST_EIKONAL_STEP if section and section.model == "eikonal" else _SHORTEST_STEP
        if section and section.dt < shortest:
            raise ValueError(
                f"electrophysiology.dt: should be at least {shortest:g}. It is in ms; 0.05 is usual"
            )
        for key in ("stimulus", "extracellular_stimulus"):
            for index, pulse in enumerate(getattr(self, key)):
                if section and pulse.period and pulse.count != 1 and pulse.period < section.dt:
                    raise ValueError(
                        f"{key}.{index}.period: is shorter than electrophysiology.dt. Give it in ms, "
                        "such as 800"
                    )
        return self

    @model_validator(mode="after")
    def _laws_have_what_they_need(self) -> Self:
        if not self.mechanics:
            return self
        law = self.mechanics.contraction
        if self.mechanics.active.model and law and law.needs_calcium and not self.has_calcium:
            raise ValueError(
                "mechanics.active.model: this law needs calcium; add [electrophysiology] or [calcium]"
            )
        for index, region in enumerate(self.region):
            try:
                region.check_against(self.mechanics)
            except ValueError as error:
                raise ValueError(f"region.{index}: {error}") from None
        return self

    @model_validator(mode="after")
    def _default_stimuli_suit_the_ionic_model(self) -> Self:
        """Give default stimuli a ceiling unless the model is the minimal one, which their amplitude suits."""
        if not self.electrophysiology:
            return self
        is_minimal = not any(
            choice.cellml or choice.cell_model for choice in self.electrophysiology.choices()
        )
        if is_minimal and not any("cellml" in region.electrophysiology for region in self.region):
            return self
        for index, pulse in enumerate(self.stimulus):
            if not {"amplitude", "current", "ceiling"} & pulse.model_fields_set:
                self.stimulus[index] = pulse.model_copy(update={"ceiling": DEFAULT_CEILING})
        return self
