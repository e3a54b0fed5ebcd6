"""The mechanics of a case."""

import numpy as np

from firecardiac.building.boundaries import build_boundary, check_support, vector_curve
from firecardiac.case.mechanics import MATERIAL_DEFAULTS, MechanicsSection
from firecardiac.case.schema import Case
from firecardiac.errors import located
from firecardiac.geometry.domain import Domain
from firecardiac.geometry.fibres import Fibres
from firecardiac.geometry.meshdata import MeshData
from firecardiac.mechanics.activation import Activation, ActiveStrain, ActiveStress
from firecardiac.mechanics.excitation import ShorteningLaw, TensionLaw
from firecardiac.mechanics.materials import Guccione, HolzapfelOgden, Material
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mechanics.viscosity import KelvinVoigt
from firecardiac.solvers.presets import load_preset


def _material(section: MechanicsSection) -> Material:
    values = section.material.model_dump(by_alias=True)
    constants = [values[key] for key in MATERIAL_DEFAULTS[section.material.model]]
    constants.append(section.material.isochoric)
    if section.material.model == "guccione":
        return Guccione(*constants)
    return HolzapfelOgden(*[*constants, section.material.switch_slope])


def _activation(section: MechanicsSection) -> Activation | None:
    active = section.active
    if section.activation == "stress":
        return ActiveStress(active.kappa_sn, active.kappa_nn, active.stress_form == "second_piola")
    return ActiveStrain(active.K0) if section.activation == "strain" else None


def build_model(case: Case, mesh: MeshData) -> MechanicsModel:
    section = case.mechanics
    assert section
    boundaries = [build_boundary(b, mesh, f"mechanics.boundary.{i}") for i, b in enumerate(section.boundary)]
    if not section.density:
        check_support(boundaries, mesh)
    with located("mechanics.body_force"):
        body_force = vector_curve(section.body_force, mesh) if section.body_force else None
    viscous = section.viscosity
    driven = case.electrophysiology is not None or section.active.prescribed is not None
    return MechanicsModel(
        material=_material(section),
        activation=_activation(section) if driven else None,
        viscosity=KelvinVoigt(viscous.delta, viscous.beta) if np.any(viscous.delta) else None,
        boundaries=boundaries,
        body_force=body_force,
        density=section.density,
        degree=section.degree,
        zeta=section.zeta,
        element=section.element,
    )


def build_mechanics(case: Case, model: MechanicsModel, domain: Domain, fibres: Fibres) -> Mechanics:
    section = case.mechanics
    assert section
    return Mechanics(
        domain,
        model,
        fibres=fibres,
        solver=load_preset(section.solver, "mechanics").with_options(section.options),
        tolerance=section.tolerance,
        max_halvings=section.max_halvings,
    )


def build_law(case: Case) -> ShorteningLaw | TensionLaw | None:
    if not case.mechanics or not case.electrophysiology or case.mechanics.activation == "none":
        return None
    active = case.mechanics.active
    if case.mechanics.activation == "strain":
        return ShorteningLaw(active.K1, active.K2, active.as_printed)
    alpha3 = 0.1 * active.alpha2 if active.alpha3 is None else active.alpha3
    return TensionLaw(active.alpha1 * case.electrophysiology.D0, active.alpha2, alpha3, active.as_printed)
