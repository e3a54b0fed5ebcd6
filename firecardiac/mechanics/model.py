"""Everything that defines a mechanical problem, apart from its mesh and its solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import firedrake as fd
import numpy as np

from firecardiac.core.symbolic import Expr
from firecardiac.errors import InputError
from firecardiac.mechanics.boundary_conditions import Boundary, Cavity, Dashpot, LoadValue
from firecardiac.mesh.domain import Domain
from firecardiac.models.contraction.activation import Activation
from firecardiac.models.declaration import Law, Values, with_fields
from firecardiac.models.materials.holzapfel_ogden import HolzapfelOgden
from firecardiac.models.materials.law import Material, Viscosity
from firecardiac.models.registry import is_registered

T = TypeVar("T")

ELEMENTS = ("three_field", "taylor_hood", "p2_p1dc")
# ζ times the tissue's stiffness. docs/model.md says how it was chosen.
RELATIVE_ZETA = 0.15


@dataclass(frozen=True)
class MechanicsModel:
    """A constant here or in a law is a number, or an array with one value for each cell of the MeshData.

    `degree` is the paper's l. `density` is in mg/mm³, and 0 gives quasi-statics. `body_force` is in kPa/mm.
    The other elements have quadratic displacement and linear pressure, continuous or not, and no jump term.
    """

    material: Material = HolzapfelOgden()
    activation: Activation | None = None
    viscosity: Viscosity | None = None
    boundaries: Sequence[Boundary] = ()
    body_force: Sequence[LoadValue] | None = None
    density: Values = 1.0
    degree: int = 0
    # The weight of the pressure's jump term, in 1/kPa. "auto" is RELATIVE_ZETA over the local stiffness.
    zeta: float | Literal["auto"] = "auto"
    element: str = "three_field"
    # With a bulk modulus κ the tissue is nearly incompressible, with the energy κ/4 (J² − 1 − 2 ln J).
    bulk_modulus: float | None = None
    # (α_m, α_f), in place of backward Euler.
    generalised_alpha: tuple[float, float] | None = None
    # Whether the tension comes from crossbridges. No solver needs to know.
    crossbridges: bool = False

    @property
    def is_timeless(self) -> bool:
        """Whether the end of a step is the same however long it takes."""
        flows = any(isinstance(boundary, Cavity | Dashpot) for boundary in self.boundaries)
        return not (np.any(self.density) or self.viscosity or self.generalised_alpha or flows)

    def __post_init__(self) -> None:
        if self.element not in ELEMENTS or self.degree not in (0, 1):
            raise InputError(f"element is one of {', '.join(ELEMENTS)}, and degree is 0 or 1.")
        if self.zeta != "auto" and (isinstance(self.zeta, str) or not self.zeta >= 0):
            raise InputError(f'zeta is "auto" or a number of at least 0, not {self.zeta!r}.')
        if self.element != "three_field":
            object.__setattr__(self, "degree", 1)
        if self.element == "p2_p1dc" and self.bulk_modulus is None:
            # On most meshes this pair has pressure modes that nothing else would fix.
            object.__setattr__(self, "bulk_modulus", 1e6)


def coefficient(value: object, domain: Domain) -> Expr:
    """A number as a Constant, so that a new value compiles nothing, and an array as a Function of the cells.

    Anything else is returned as it is.
    """
    if isinstance(value, np.ndarray):
        return domain.cell_function(value)
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return fd.Constant(value) if is_number else value


def with_coefficients(law: T, domain: Domain) -> T:
    """A copy of a law with its constants made coefficients. Any other object is left as it is."""
    if not isinstance(law, Law):
        return law
    is_ours = type(law).__module__.startswith("firecardiac.")
    declared = {key.name for key in law.case_keys()}

    def convert(name: str, value: object) -> object:
        if is_ours:
            return coefficient(value, domain)
        if name.removesuffix("_") not in declared:
            return value
        # A subclass that was never meant for a case may use its numbers as plain ones.
        if isinstance(value, np.ndarray) or is_registered(type(law)):
            return coefficient(value, domain)
        return value

    return with_fields(law, convert)
