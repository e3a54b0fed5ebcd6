"""The targets of a calibration, and the checks that a case can be calibrated.

The passive target is the end-diastolic pressure-volume relation of Klotz et al., Am J Physiol 291:H403
(2006), which is estimated from one measured point.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from firecardiac.case.schema.case import Case
from firecardiac.case.tables.columns import KPA_PER_MMHG
from firecardiac.case.warnings import period_warnings
from firecardiac.errors import InputError
from firecardiac.models.circulation.closed_loop import ClosedLoop

# The normal pressures, in mmHg, that are assumed where none was measured.
_NORMAL = {
    "lv": {"end_diastolic_pressure": 8.0, "peak_pressure": 120.0},
    "rv": {"end_diastolic_pressure": 4.0, "peak_pressure": 25.0},
}
# The constants of each material that are stiffnesses.
MODULI = {"holzapfel_ogden": ("a", "af", "as", "afs"), "guccione": ("C",)}
_START_FROM = "`firecardiac init MESH --pump` writes a case that has it."


@dataclass(frozen=True)
class Klotz:
    """Klotz's end-diastolic pressure-volume relation through one measured point (Vm, Pm).

        P = 30 mmHg × (V / V30)^β

    In the formulas for V0, V30 and β, Pm is in mmHg.

    Attributes:
        volume: The measured volume Vm, in mm³.
        pressure: The measured pressure Pm, in kPa, which may be at most 2.9.
    """

    volume: float
    pressure: float

    @property
    def _mmhg(self) -> float:
        return self.pressure / KPA_PER_MMHG

    @property
    def unloaded_volume(self) -> float:
        """The volume at zero pressure, V0 = Vm (0.6 − 0.006 Pm), in mm³."""
        return self.volume * (0.6 - 0.006 * self._mmhg)

    @property
    def volume_at_30(self) -> float:
        """The volume at 30 mmHg, V30 = V0 + (Vm − V0) / (Pm / 27.78)^(1 / 2.76), in mm³."""
        filled = self.volume - self.unloaded_volume
        return self.unloaded_volume + filled / (self._mmhg / 27.78) ** (1 / 2.76)

    @property
    def exponent(self) -> float:
        """The exponent β = ln(Pm / 30) / ln(Vm / V30)."""
        return math.log(self._mmhg / 30) / math.log(self.volume / self.volume_at_30)

    def pressure_at(self, volume: float) -> float:
        """Return the pressure in kPa at a volume in mm³."""
        return self.pressure * (volume / self.volume) ** self.exponent


class Target(NamedTuple):
    """A target volume in mm³ or pressure in kPa for one ventricle. It is `assumed` if it was not measured."""

    value: float
    assumed: bool


# By ventricle, and then by the quantity's name in a run's summary.
Targets = dict[str, dict[str, Target]]


def targets_of(case: Case) -> Targets:
    """Return the targets in a case's [measured] section, with normal values for missing pressures.

    Raises:
        InputError: If the case lacks anything that a calibration needs.
    """
    if not case.measured:
        raise InputError(
            "measured: is missing. Add [measured.lv], "
            "with end_diastolic_volume and end_systolic_volume in mm³."
        )
    _check_model(case)
    loop: ClosedLoop = case.circulation[0].law()
    if "lv" not in loop.chambers:
        raise InputError('circulation.0.in_3d: calibration needs the left ventricle. Give "lv" or "both".')
    if set(case.measured.given("lv", "rv")) != set(loop.chambers):
        raise InputError(f"measured: give one table for each 3D ventricle: {' and '.join(loop.chambers)}.")
    targets: Targets = {}
    for ventricle in loop.chambers:
        given = getattr(case.measured, ventricle).model_dump(exclude_none=True)
        normal = {key: Target(mmhg * KPA_PER_MMHG, True) for key, mmhg in _NORMAL[ventricle].items()}
        targets[ventricle] = {key: Target(value, False) for key, value in given.items()}
        targets[ventricle] |= {key: target for key, target in normal.items() if key not in given}
    return targets


def klotz_curve(targets: Targets) -> Klotz:
    """Return Klotz's curve through the left ventricle's end-diastolic targets."""
    left = targets["lv"]
    return Klotz(left["end_diastolic_volume"].value, left["end_diastolic_pressure"].value)


def _check_model(case: Case) -> None:
    if [section.model for section in case.circulation] != ["closed_loop"]:
        raise InputError(f'circulation: calibration needs one, with model = "closed_loop". {_START_FROM}')
    if not all(isinstance(surface, str | int) for surface in case.circulation[0].surfaces):
        raise InputError("circulation.0.on: give each cavity one name, through mesh.boundaries.")
    assert case.mechanics
    if not case.mechanics.has_crossbridges:
        raise InputError(f'mechanics.active.model: calibration needs "land". {_START_FROM}')
    if case.mechanics.material.model not in MODULI:
        raise InputError(f"mechanics.material.model: calibration can scale only {' and '.join(MODULI)}.")
    scaled = ("Tref", *MODULI[case.mechanics.material.model])
    for key in case.parameter_fields():
        if key.rpartition(".")[2] in scaled:
            raise InputError(f"{key}: calibration scales only numbers. Give one, or use `firecardiac fit`.")
    for warning in period_warnings(case, case.circulation[0].law()):
        raise InputError(warning)
