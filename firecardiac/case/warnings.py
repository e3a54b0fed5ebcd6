"""Warnings about a valid case: keys that have no effect, and settings that do not suit a closed loop."""

from collections.abc import Iterator, Mapping
from typing import Any

from firecardiac.case.schema.case import Case
from firecardiac.case.schema.mechanics import MechanicsSection
from firecardiac.case.schema.mesh import VENTRICLE_SHAPES
from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.models.contraction.activation import ACTIVATIONS

# Groups of dotted keys, each with the reason why they have no effect.
IneffectiveKey = Iterator[tuple[list[str], str]]


def ineffective_key_warnings(case: Case, dimension: int, has_rule_fibres: bool) -> list[str]:
    """Return a warning for each key that the case sets and that has no effect in it.

    A key at its default is ignored, since a resolved case lists every key.
    """
    changed = case.model_dump(by_alias=True, exclude_none=True, exclude_defaults=True)
    ineffective = [
        *_general_keys(case, has_rule_fibres),
        *_electrophysiology_keys(case),
        *_tissue_model_keys(case),
    ]
    if case.mechanics:
        ineffective += _mechanics_keys(case, case.mechanics, dimension)
    reasons: dict[str, str] = {}
    for keys, reason in ineffective:
        for key in keys:
            in_regions = [f"region.{index}.{key}" for index in range(len(case.region))]
            for place in (key, *in_regions):
                if _has_key(changed, place):
                    reasons.setdefault(place, reason)
    return [f"{key} has no effect: {reason}." for key, reason in reasons.items()]


def _has_key(values: Any, key: str) -> bool:
    for part in key.split("."):
        if isinstance(values, list):
            values = {str(index): item for index, item in enumerate(values)}
        if not isinstance(values, Mapping) or part not in values:
            return False
        values = values[part]
    return True


def _under(table: str, *keys: str) -> list[str]:
    return [f"{table}.{key}" for key in keys]


def _general_keys(case: Case, has_rule_fibres: bool) -> IneffectiveKey:
    if case.mesh.shape not in VENTRICLE_SHAPES:
        yield _under("mesh", "endo_radii", "epi_radii", "base_height"), 'it belongs to shape = "ellipsoid"'
    if case.mesh.shape != "biventricle":
        yield _under("mesh", "rv_width", "rv_wall"), 'it belongs to shape = "biventricle"'
    if case.calcium and case.calcium.transient is not None:
        yield _under("calcium", "rest", "peak", "rise", "decay"), "the transient is given as a curve"
    if case.calcium and not (case.mechanics and case.mechanics.contraction):
        yield ["calcium"], "no contraction law is in use"
    if not has_rule_fibres:
        rule = _under("fibres", "sheet_angles", "long_axis", "laplace", "rv_angles", "along")
        yield rule, "the fibres do not come from the rule, which fibres.angles asks for"
    for physics in ("electrophysiology", "mechanics"):
        if not case.given(physics):
            missing = f"there is no [{physics}]"
            yield [physics, "coupling.tolerance", "coupling.max_iterations"], missing
    if not case.mechanics:
        yield ["output.cavities", "output.heart"], "there is no [mechanics]"
    if case.coupling.tolerance is None:
        yield ["coupling.max_iterations"], "steps are repeated only with a coupling.tolerance"


def _electrophysiology_keys(case: Case) -> IneffectiveKey:
    section = case.electrophysiology
    if not section:
        return
    table = "electrophysiology"
    if not case.mechanics:
        # A conductivity in S/m sets D2 to 0.
        stressed = ["D2"] if section.D2 else []
        yield (
            _under(table, *stressed, "stretch_current", "indefinite"),
            "without [mechanics] nothing is deformed",
        )
    if not case.electrode and not section.bath:
        yield _under(table, "bath_conductivity"), "there is no [[electrode]], and no bath"
    # A conductivity in S/m has been turned into D0.
    may_be_physical = type(section).model_fields["D0"].default != section.D0
    has_electrodes = case.electrode or case.ecg or case.extracellular_stimulus or section.bath
    if not (may_be_physical or has_electrodes or any(pulse.current is not None for pulse in case.stimulus)):
        reason = "it converts only a conductivity in S/m, a stimulus's current and the ECG"
        yield _under(table, "capacitance", "surface_to_volume"), reason
    has_typed_layers = section.layers and all(isinstance(layer, float) for layer in section.layers.values())
    if has_typed_layers and section.cell_type != "epi":
        yield [f"{table}.cell_type"], "each layer has its own type"


def _tissue_model_keys(case: Case) -> IneffectiveKey:
    section = case.electrophysiology
    if not section:
        return
    table = "electrophysiology"
    other_model = f'the model is "{section.model}"'
    if section.model != "bidomain":
        yield _under(table, "bath"), other_model
    if section.model in ("bidomain", "eikonal"):
        yield _under(table, "adaptive"), other_model
    if section.has_a_front:
        yield _under(table, "correct_speed", "fast_layer.D", "fast_layer.thickness"), other_model
    else:
        yield _under(table, "eikonal", "fast_layer.speed"), other_model
    if section.model == "eikonal":
        yield _under(table, "solver", "options", "stretch_current", "eikonal.diffusion"), other_model
        yield _under("calcium", "activation_time", "period"), "the wavefront starts each transient"
    if case.purkinje and case.purkinje.file:
        yield _under("purkinje", "seed", "spacing", "reach", "roots"), "the network comes from a file"
    if case.ecg and case.ecg.torso != "generated":
        yield ["ecg.spacing"], "the torso is not generated"


def _mechanics_keys(case: Case, section: MechanicsSection, dimension: int) -> IneffectiveKey:
    if section.scheme != "generalised_alpha":
        yield _under("mechanics", "alpha_m", "alpha_f"), 'it belongs to scheme = "generalised_alpha"'
    if section.unloading and section.unloading.method == "inverse":
        yield _under("mechanics.unloading", "tolerance", "max_iterations"), "the inverse method is one solve"
    if section.element != "three_field":
        yield ["mechanics.zeta"], f"{section.element} elements have no jump term"
    if section.viscosity.model == "green":
        yield ["mechanics.viscosity.beta"], "the green viscosity has no β"
    has_regional_viscosity = any("viscosity" in region.mechanics for region in case.region)
    if section.viscosity.settings.get("delta") == 0 and not has_regional_viscosity:
        yield _under("mechanics.viscosity", "beta", "model"), "δ is 0"
    for index, boundary in enumerate(section.boundary):
        if boundary.linear and boundary.normal_only:
            yield [f"mechanics.boundary.{index}.linear"], "a normal_only spring is always linear"
    yield from _activation_keys(case, section, dimension)


def _activation_keys(case: Case, section: MechanicsSection, dimension: int) -> IneffectiveKey:
    table = "mechanics.active"
    keys = list(section.active.settings)
    law = section.contraction
    is_prescribed = section.active.prescribed is not None
    if section.activation == "none":
        yield _under(table, *keys, "model"), 'activation is "none"'
        return
    if law and law.needs_calcium and not case.has_calcium:
        yield (
            _under(table, *keys),
            "nothing activates the tissue; add [electrophysiology] or active.prescribed",
        )
        return
    used = [
        key.name for owner in (ACTIVATIONS[section.activation], law) if owner for key in owner.case_keys()
    ]
    reason = f'it is not a key of activation = "{section.activation}"'
    if is_prescribed:
        reason += " when that is prescribed"
        yield [f"{table}.model"], "the activation is prescribed"
    yield _under(table, *(key for key in keys if key not in used)), reason
    if section.active.settings.get("stress_form") == "second_piola":
        yield _under(table, "kappa_sn", "kappa_nn"), "the second Piola form acts along the fibres alone"
    if dimension == 2:
        yield _under(table, "K0", "kappa_sn", "kappa_nn"), "a 2D tissue has no third direction"


def period_warnings(case: Case, loop: ClosedLoop) -> Iterator[str]:
    """Yield a warning if the ventricles are paced at a different period from the closed loop's."""
    periods = {f"stimulus.{index}": pulse.period for index, pulse in enumerate(case.stimulus)}
    section = case.electrophysiology
    if case.purkinje and case.purkinje.count != 0:
        periods = {"purkinje": case.purkinje.period} | periods
    if section and section.has_a_front and section.eikonal and section.eikonal.times:
        periods["electrophysiology.eikonal.times"] = section.eikonal.times.period
    if section and section.has_a_front and section.eikonal and section.eikonal.sites:
        periods["electrophysiology.eikonal.sites"] = section.eikonal.sites.period
    if case.calcium and not section:
        periods = {"calcium": case.calcium.period}
    if periods and loop.period not in periods.values():
        yield (
            f"{next(iter(periods))}.period: should be the circulation's, {loop.period:g} ms, "
            "or the atria and the ventricles drift apart."
        )


def heart_warnings(case: Case) -> Iterator[str]:
    """Yield warnings about the period, the time step and the boundaries of each closed loop in a case."""
    for index, section in enumerate(case.circulation):
        loop = section.law()
        if not isinstance(loop, ClosedLoop):
            continue
        assert case.mechanics
        if case.time.end > loop.period:
            yield from period_warnings(case, loop)
        steps = loop.period / case.mechanics.dt
        if loop.settling_beats and not case.mechanics.adaptive and abs(steps - round(steps)) > 1e-6:
            yield "mechanics.dt: does not divide the loop's period, so settling may be off by a step's flow."
        if {("lv", "rv"), ("rv", "lv")} & set(zip(loop.chambers, map(str, section.surfaces))):
            yield f"circulation.{index}.on: gives one ventricle the other's boundary. Exchange them."
