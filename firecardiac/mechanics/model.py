"""The definition of a mechanical problem, apart from its mesh and its solver."""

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
# The default stabilisation ζ times the tissue's stiffness. docs/theory/mechanics.md says how it was chosen.
RELATIVE_ZETA = 0.15


@dataclass(frozen=True)
class MechanicsModel:
    """The constitutive laws, boundary conditions and discretisation of a mechanical problem.

    A material parameter, here or in a law, is a number or an array with a value for each cell of the
    MeshData.

    Attributes:
        material: The passive hyperelastic law.
        activation: The active stress or active strain formulation, or None for passive tissue.
        viscosity: The viscous law, or None.
        boundaries: The boundary conditions. A boundary with none is traction-free.
        body_force: The force per reference volume along each axis, in kPa/mm, or None.
        density: The mass density in mg/mm³. 0 gives a quasi-static problem.
        degree: The paper's l: 0 for P1 displacement, or 1 for P2 displacement. The stress and the pressure
            are discontinuous, of degree l.
        zeta: The weight ζ of the pressure-jump stabilisation, in 1/kPa. "auto" is RELATIVE_ZETA over the
            local stiffness, reduced beside flat cells.
        element: "three_field", "taylor_hood" or "p2_p1dc". The last two have P2 displacement and P1 pressure,
            continuous and discontinuous respectively, and no jump term.
        bulk_modulus: κ in kPa, which makes the tissue nearly incompressible with the volumetric energy κ/4
            (J² − 1 − 2 ln J). None imposes J = 1, except for "p2_p1dc", which then uses 1e6.
        generalised_alpha: The parameters (α_m, α_f) of the generalised-α method, or None for backward Euler.
        crossbridges: Whether the tension comes from a crossbridge model. It has no effect on any solver.
        stretch_increment: The increment of stretch for the finite difference that gives the active stiffness.
    """

    material: Material = HolzapfelOgden()
    activation: Activation | None = None
    viscosity: Viscosity | None = None
    boundaries: Sequence[Boundary] = ()
    body_force: Sequence[LoadValue] | None = None
    density: Values = 1.0
    degree: int = 0
    zeta: float | Literal["auto"] = "auto"
    element: str = "three_field"
    bulk_modulus: float | None = None
    generalised_alpha: tuple[float, float] | None = None
    crossbridges: bool = False
    stretch_increment: float = 1e-5

    @property
    def is_timeless(self) -> bool:
        """Whether the model is rate-independent, so that a step's solution does not depend on its length."""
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
            # On most meshes this pair has spurious pressure modes, which only compressibility removes.
            object.__setattr__(self, "bulk_modulus", 1e6)


def coefficient(value: object, domain: Domain) -> Expr:
    """Convert a number to a Constant, and an array over the cells to a piecewise constant Function.

    A Constant avoids recompilation when its value changes. Any other value is returned unchanged.
    """
    if isinstance(value, np.ndarray):
        return domain.cell_function(value)
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return fd.Constant(value) if is_number else value


def with_coefficients(law: T, domain: Domain) -> T:
    """Return a copy of a law whose parameters are UFL coefficients. Other objects are returned unchanged."""
    if not isinstance(law, Law):
        return law
    is_ours = type(law).__module__.startswith("firecardiac.")
    declared = {key.name for key in law.case_keys()}

    def convert(name: str, value: object) -> object:
        if is_ours:
            return coefficient(value, domain)
        if name.removesuffix("_") not in declared:
            return value
        # An unregistered subclass may use its parameters as plain floats.
        if isinstance(value, np.ndarray) or is_registered(type(law)):
            return coefficient(value, domain)
        return value

    return with_fields(law, convert)
