"""Which cases and keys the adjoint of a beat can differentiate, and by which method."""

import re

from firecardiac.case.build.parameters import group_of
from firecardiac.case.schema.case import Case
from firecardiac.errors import InputError

BY_THE_ADJOINT = ("material", "viscosity", "active", "density", "supports", "circulation", "calcium")
# The groups of parameters on which an unloaded shape depends.
_UNLOADING_READS = ("material", "supports")
_SEMI_ANALYTIC = (
    r"fibres\.(angles|sheet_angles|rv_angles)(\.\d+)?|mechanics\.(zeta|bulk_modulus|alpha_[mf])"
    r"|mechanics\.(boundary\.\d+\.value|body_force|active\.prescribed|unloading\.pressure)(\..+)?"
    r"|circulation\.\d+\.lid_width"
)


def check_case(case: Case) -> None:
    """Raise InputError, naming the key, if a case has a feature that the adjoint of a beat does not cover."""
    if not case.mechanics:
        raise InputError("mechanics: the adjoint of a beat needs this section.")
    if case.coupling.tolerance and case.electrophysiology:
        raise InputError("coupling.tolerance: the adjoint does not cover the coupling iteration. Remove it.")
    section = case.electrophysiology
    if not section:
        return
    if section.model != "eikonal":
        raise InputError(
            f"electrophysiology.model: the adjoint does not cover the {section.model} model, whose "
            'conduction depends on the deformation. Use "eikonal", or [calcium] without [electrophysiology].'
        )
    if not section.eikonal or section.eikonal.feedback:
        raise InputError(
            "electrophysiology.eikonal.feedback: the adjoint does not cover mechano-electric feedback. "
            "Set it to false."
        )


def changes_the_shape(case: Case, key: str) -> bool:
    """Return whether a key is a parameter on which the case's unloaded shape depends."""
    is_read = group_of(key) in _UNLOADING_READS or key == "mechanics.bulk_modulus"
    return is_read and bool(case.mechanics and case.mechanics.unloading)


def is_semi_analytic(case: Case, key: str) -> bool:
    """Return whether a key's derivative needs the equations to be built again, and so differences of them.

    Raises:
        InputError: If the adjoint of a beat does not cover the key.
    """
    group = group_of(key)
    if group == "calcium" and case.electrophysiology:
        raise InputError(f"{key}: the adjoint covers [calcium] only without [electrophysiology].")
    if group in BY_THE_ADJOINT:
        return changes_the_shape(case, key)
    if re.fullmatch(_SEMI_ANALYTIC, key) and not (key.startswith("fibres") and case.electrophysiology):
        return True
    raise InputError(
        f"{key}: the adjoint of a beat does not cover this key. It covers the constants of the material, "
        "viscous, contraction and circulation laws (but not the period), supports, loads, fibre angles "
        "and [calcium]."
    )
