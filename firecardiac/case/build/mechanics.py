"""Build the mechanics of a case: its model, its solver and its unloaded shape."""

from collections.abc import Callable
from operator import attrgetter

import numpy as np

from firecardiac.anatomy.coordinates import has_ventricles
from firecardiac.case.build.boundary_conditions import (
    build_boundary,
    build_cavities,
    check_support,
    vector_curve,
)
from firecardiac.case.build.laws import build_activation, build_material, build_viscosity
from firecardiac.case.build.regions import Regional
from firecardiac.case.schema.case import Case
from firecardiac.errors import InputError, located
from firecardiac.mechanics.boundary_conditions import Pressure
from firecardiac.mechanics.diagnostics.strain import StrainMeasures
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mechanics.unloading import passive_model, unload, unloaded_directly
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import Fibres
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.reductions import global_any
from firecardiac.models.declaration import Values
from firecardiac.solvers.presets import Preset, load_preset

# The fraction of the cells whose fibres may have an ambiguous sign without a warning.
_AMBIGUOUS_FRACTION = 0.005


def build_density(regional: Regional) -> Values:
    """Return the mass density in mg/mm³: one number, or one for each cell."""
    with located("mechanics.density"):
        density = regional(attrgetter("density"))
        if global_any(regional.mesh, np.less(density, 0)):
            raise InputError("is negative in part of the mesh. Check its formula, array or file.")
    return density


def build_model(case: Case, mesh: MeshData) -> MechanicsModel:
    """Build the laws and loads of [mechanics], and check them against the mesh. Nothing is compiled yet."""
    section = case.mechanics
    assert section
    regional = Regional(case, mesh, "mechanics")
    boundary_mesh = mesh.skin
    boundaries = [
        build_boundary(b, boundary_mesh, f"mechanics.boundary.{i}") for i, b in enumerate(section.boundary)
    ]
    density = build_density(regional)
    if not global_any(mesh, np.not_equal(density, 0)):
        check_support(boundaries, boundary_mesh)
    with located("mechanics.body_force"):
        body_force = vector_curve(section.body_force, mesh) if section.body_force else None
    alphas = (section.alpha_m, section.alpha_f)
    return MechanicsModel(
        material=build_material(regional, mesh.dimension),
        activation=build_activation(case, regional),
        viscosity=build_viscosity(regional, mesh.dimension),
        boundaries=[*boundaries, *build_cavities(case, boundary_mesh, boundaries)],
        body_force=body_force,
        density=density,
        degree=section.degree,
        zeta=section.zeta,
        element=section.element,
        bulk_modulus=section.bulk_modulus,
        generalised_alpha=alphas if section.scheme == "generalised_alpha" else None,
        crossbridges=section.has_crossbridges,
        stretch_increment=section.stretch_increment,
    )


def mechanics_preset(case: Case) -> Preset:
    """Return the case's solver preset for the mechanics, with the case's PETSc options on top."""
    assert case.mechanics
    return load_preset(case.mechanics.solver, "mechanics").with_options(case.mechanics.options)


def build_mechanics(case: Case, model: MechanicsModel, domain: Domain, fibres: Fibres) -> Mechanics:
    """Discretise the mechanics model on the domain, with the case's solver."""
    section = case.mechanics
    assert section
    return Mechanics(
        domain,
        model,
        fibres=fibres,
        solver=mechanics_preset(case),
        tolerance=section.tolerance,
        max_halvings=section.max_halvings,
    )


def check_orientation(mechanics: Mechanics, warnings: list[str]) -> None:
    """Add a warning if the active shear depends on fibre signs that the wall's geometry leaves ambiguous."""
    fibres = mechanics.equations.oriented_fibres
    if not fibres:
        return
    share = fibres.doubtful_share(mechanics.domain.data)
    if share > _AMBIGUOUS_FRACTION:
        cause = "lie across the wall's circumference"
        if not fibres.wall:
            cause = "lie across x, with no endo and epi named"
        warnings.append(
            f"{share:.1%} of the fibres {cause}, so their sign is ambiguous and the active shear reverses "
            "among them. Set mechanics.active.kappa_sn = 0 to leave that shear out."
        )


def build_strain_measures(case: Case, mechanics: Mechanics | None) -> StrainMeasures | None:
    """Build the left ventricle's strain measures, if the case asks for clinical readings and has one."""
    if not (mechanics and case.reads_the_heart):
        return None
    if not case.output.heart and not has_ventricles(mechanics.domain.data):
        return None
    with located("output.heart"):
        return StrainMeasures(mechanics)


def build_unloaded(
    case: Case,
    model: MechanicsModel,
    domain: Domain,
    fibres: Fibres,
    report: Callable[[float], None] | None = None,
) -> MeshData:
    """Compute the stress-free mesh of [mechanics.unloading]. `report` is as for `Mechanics.advance`."""
    assert case.mechanics and case.mechanics.unloading
    section = case.mechanics.unloading
    solver = mechanics_preset(case)
    with located("mechanics.unloading"):
        domain.data.tags(list(section.pressure))
        has_valve_caps = any(getattr(boundary, "lids", False) for boundary in model.boundaries)
        width = max((getattr(boundary, "lid_width", 0.0) for boundary in model.boundaries), default=0.0)
        pressures = [Pressure(on, value, has_valve_caps, width) for on, value in section.pressure.items()]
        passive = passive_model(model, pressures)
        check_support(passive.boundaries, domain.data.skin)
    if section.method == "inverse":
        return unloaded_directly(
            domain, passive, fibres, solver, report, min(1e-4, 100 * case.mechanics.tolerance)
        )
    return unload(
        domain.data, passive, fibres, domain.comm, section.tolerance, section.max_iterations, solver, report
    )
