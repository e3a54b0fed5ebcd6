"""The [mechanics] section and its tables: material, viscosity, active and unloading.

docs/reference/case.md describes every key.
"""

import math
from typing import Annotated, Any, Literal, Self, cast

from pydantic import Field, PlainValidator, field_validator, model_validator

from firecardiac.case.schema.boundary_conditions import BoundarySection
from firecardiac.case.schema.curves import Curve
from firecardiac.case.schema.fields import NonNegativeOrField
from firecardiac.case.schema.laws import LawSection, checked_law
from firecardiac.case.schema.section import PetscOptions, Positive, PresetName, Section
from firecardiac.errors import InputError
from firecardiac.models.contraction.activation import ACTIVATIONS
from firecardiac.models.contraction.land import Land
from firecardiac.models.contraction.law import ContractionLaw
from firecardiac.models.declaration import Law
from firecardiac.models.registry import law_named

# The contraction law for each value of mechanics.activation, where a case names none.
DEFAULT_CONTRACTION = {"strain": "shortening", "stress": "tension"}

Vector = Annotated[list[Curve], Field(min_length=2, max_length=3)]


class MaterialSection(LawSection):
    """The [mechanics.material] table: the passive constitutive law and its constants."""

    kind = "material"
    model: str = "holzapfel_ogden"


class ViscositySection(LawSection):
    """The [mechanics.viscosity] table: the viscous law and its constants."""

    kind = "viscous"
    model: str = "kelvin_voigt"


class ActiveSection(LawSection):
    """The [mechanics.active] table: the constants of the contraction law and of the active strain or stress.

    Without a `model`, the table accepts the keys of both default laws, so that `mechanics.activation` alone
    chooses between them. `prescribed` gives the active strain or tension directly, in place of a law.
    """

    kind = "contraction"
    model: str | None = None
    prescribed: Curve = None

    @classmethod
    def law_class(cls, name: str) -> type[ContractionLaw]:
        """Return the class of the contraction law with this name."""
        return cast(type[ContractionLaw], checked_law(cls.kind, str(name)))

    @classmethod
    def laws_for(cls, model: str | None) -> list[type[Law]]:
        """Return each contraction law that the table may stand for, preceded by its kind of activation."""
        names = DEFAULT_CONTRACTION.values() if model is None else [model]
        laws: list[type[Law]] = []
        for law in map(cls.law_class, names):
            laws += [ACTIVATIONS[law.activation], law]
        return laws

    def check_laws(self) -> None:
        """Check a named law's constants against one another. The check does not depend on the tissue's D0."""
        if self.model is not None:
            self.law_class(self.model).in_tissue(self.settings, D0=1.0).check()


class UnloadingSection(Section):
    """The [mechanics.unloading] table, for finding the stress-free shape of a mesh imaged under load.

    Attributes:
        pressure: The pressure in kPa on each boundary when the mesh was imaged.
        method: "iteration" for repeated forward solves, or "inverse" for a single inverse solve.
        tolerance: The iteration's tolerance, as a fraction of the wall's thickness.
        max_iterations: The maximum number of iterations.
    """

    pressure: dict[str, Positive]
    method: Literal["iteration", "inverse"] = "iteration"
    tolerance: Positive = 0.002
    max_iterations: Annotated[int, Field(ge=1)] = 30

    @field_validator("pressure", mode="before")
    @classmethod
    def _on_the_endocardium(cls, value: object) -> object:
        return value if isinstance(value, dict) else {"endo": value}


def _zeta(value: Any) -> float | str:
    if value == "auto":
        return value
    if type(value) not in (int, float) or not 0 <= value < math.inf:
        raise ValueError(f'should be "auto" or a number of at least 0, in 1/kPa, not {value!r:.80}')
    return float(value)


class MechanicsSection(Section):
    """The [mechanics] section: the discretisation, laws, loads and solver. Units are mm, ms and kPa."""

    dt: Positive = 1.0
    adaptive: bool = False
    degree: Literal[0, 1] = 0
    element: Literal["three_field", "taylor_hood", "p2_p1dc"] = "three_field"
    activation: Literal["strain", "stress", "none"] = "strain"
    density: NonNegativeOrField = 1.0
    zeta: Annotated[Any, PlainValidator(_zeta)] = "auto"
    bulk_modulus: Positive | None = None

    scheme: Literal["backward_euler", "generalised_alpha"] = "backward_euler"
    alpha_m: float = 0.2
    alpha_f: float = 0.4
    stretch_increment: Annotated[float, Field(ge=1e-8, le=1e-2)] = 1e-5

    unloading: UnloadingSection | None = None
    body_force: Vector | None = None
    material: MaterialSection = Field(default_factory=MaterialSection)
    viscosity: ViscositySection = Field(default_factory=ViscositySection)
    active: ActiveSection = Field(default_factory=ActiveSection)
    boundary: list[BoundarySection] = []

    solver: PresetName = "auto"
    options: PetscOptions = {}
    tolerance: Annotated[float, Field(gt=0, lt=1)] = 1e-6
    max_halvings: Annotated[int, Field(ge=0, le=30)] = 8

    @property
    def contraction(self) -> type[ContractionLaw] | None:
        """The class of the contraction law, or None if the activation is absent or prescribed."""
        if self.activation == "none" or self.active.prescribed is not None:
            return None
        return ActiveSection.law_class(self.active.model or DEFAULT_CONTRACTION[self.activation])

    @property
    def has_crossbridges(self) -> bool:
        """Whether the contraction law is Land's crossbridge model or a subclass of it."""
        return self.contraction is not None and issubclass(self.contraction, Land)

    @field_validator("viscosity", mode="before")
    @classmethod
    def _switch(cls, value: object) -> object:
        """Read `viscosity = true` as the default law, and `false` as that law with δ = 0."""
        if value is True:
            return {}
        if value is False:
            return {"delta": 0.0}
        return value

    @model_validator(mode="before")
    @classmethod
    def _activation_from_the_law(cls, values: Any) -> object:
        """A case that names a contraction law need not say whether it gives a strain or a stress."""
        try:
            law: Any = law_named(ActiveSection.kind, values["active"]["model"])
        except (KeyError, TypeError, InputError):
            # No law is named, or the table's own validation will say what is wrong.
            return values
        return {"activation": law.activation} | values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (-1 <= self.alpha_m <= self.alpha_f and 0 <= self.alpha_f < 0.5):
            raise ValueError("the scheme is stable only for -1 ≤ alpha_m ≤ alpha_f and 0 ≤ alpha_f < 0.5")
        if self.activation == "none" and self.active.prescribed is not None:
            raise ValueError('active.prescribed needs activation = "strain" or "stress"')
        if self.active.model is not None:
            gives = ActiveSection.law_class(self.active.model).activation
            if self.activation not in (gives, "none"):
                raise ValueError(f"active.model '{self.active.model}' needs activation = \"{gives}\"")
        return self
