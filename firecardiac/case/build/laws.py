"""Build the constitutive and contraction laws of a case, with regional constants resolved to mesh cells."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from firecardiac.case.build.regions import Regional, joined
from firecardiac.case.schema.case import Case
from firecardiac.errors import InputError, located
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.reductions import global_any, global_unique
from firecardiac.models.contraction.activation import ACTIVATIONS, Activation, ActiveStress
from firecardiac.models.contraction.law import ContractionLaw
from firecardiac.models.contraction.propp import TensionLaw
from firecardiac.models.declaration import AnyLaw, Values, with_fields
from firecardiac.models.materials.law import MaterialLaw, ViscousLaw
from firecardiac.models.plugins import trial_of


def build_material(regional: Regional, dimension: int) -> MaterialLaw:
    """Build the passive material. Its energy is evaluated once, to catch mistakes in a user's law early."""
    with located("mechanics.material"):
        material = regional.sections[0].material.law()
        check_energy(material, dimension)
    return regional.law_from("material", type(material))


def check_energy(material: MaterialLaw, dimension: int) -> None:
    """Raise InputError unless the energy is a UFL scalar."""
    identity = ufl.Identity(dimension)
    frame = [ufl.variable(identity[axis, :]) for axis in range(dimension)]
    with trial_of(material):
        energy = _as_in_a_form(material).energy(ufl.variable(identity), frame)
    if getattr(energy, "ufl_shape", None) != ():
        raise InputError(f"{type(material).__name__}.energy should return a scalar UFL expression in F.")


def _as_in_a_form(law: AnyLaw) -> AnyLaw:
    """Return the law with its constants as UFL expressions, on which Python cannot branch."""
    declared = {key.name for key in law.case_keys()}

    def convert(name: str, value: object) -> object:
        is_constant = name.removesuffix("_") in declared and isinstance(value, float)
        return ufl.variable(value) if is_constant else value

    return with_fields(law, convert)


def build_viscosity(regional: Regional, dimension: int = 3) -> ViscousLaw | None:
    """Build the viscous law, or return None if it vanishes everywhere. Its stress is checked once."""
    uniform = regional.sections[0].viscosity.law()
    viscosity = regional.law_from("viscosity", type(uniform))
    tensor = ufl.variable(ufl.Identity(dimension))
    with located("mechanics.viscosity"), trial_of(viscosity):
        stress = _as_in_a_form(uniform).stress(tensor, tensor, tensor)
        if getattr(stress, "ufl_shape", None) != tensor.ufl_shape:
            raise InputError(f"{type(viscosity).__name__}.stress should return a UFL tensor shaped like F.")
    return viscosity if global_any(regional.mesh, not viscosity.vanishes) else None


def is_driven(case: Case) -> bool:
    """Return whether the case has a contraction law, and any calcium that the law needs."""
    law = case.mechanics.contraction if case.mechanics else None
    return law is not None and (case.has_calcium or not law.needs_calcium)


def build_activation(case: Case, regional: Regional) -> Activation | None:
    """Build the active strain or active stress, or return None if nothing would activate it."""
    assert case.mechanics
    if not is_driven(case) and case.mechanics.active.prescribed is None:
        return None
    kind = ACTIVATIONS[case.mechanics.activation]
    activation: Any = regional.law_from("active", kind)
    law = case.mechanics.contraction
    if isinstance(activation, ActiveStress) and law and not issubclass(law, TensionLaw):
        return replace(activation, continuous=False)
    return activation


def build_law(case: Case, mesh: MeshData) -> ContractionLaw | None:
    """Build the contraction law, or return None if the case does not use one."""
    if not is_driven(case):
        return None
    assert case.mechanics and case.mechanics.contraction
    law = case.mechanics.contraction
    mechanics = Regional(case, mesh, "mechanics")
    D0: Values = 0.0
    if case.electrophysiology:
        D0 = Regional(case, mesh, "electrophysiology")(lambda section: section.D0)
    # The mechanics and the electrophysiology have different regions, and the law may depend on both.
    pairs = np.stack(np.broadcast_arrays(mechanics.part, D0), axis=1)
    kinds, part = global_unique(mesh, pairs)
    settings = mechanics.settings("active")
    laws = [law.in_tissue(settings[int(own)], float(D)) for own, D in kinds]
    return joined(laws, part)
