"""The [measured] section: the volumes and pressures that `firecardiac calibrate` fits a heart to."""

from typing import Self

from pydantic import model_validator

from firecardiac.case.schema.section import Positive, Section

# An end-diastolic volume below this many mm³ was given in mL by mistake.
_MIN_VOLUME = 1000.0
# Klotz's curve ends at this many kPa. A higher end-diastolic pressure is probably in mmHg.
_MAX_FILLING_PRESSURE = 2.9
# A peak pressure above this many kPa was given in mmHg by mistake.
_MAX_PEAK_PRESSURE = 40.0


class MeasuredVentricle(Section):
    """One ventricle's volumes in mm³ and pressures in kPa. A missing pressure takes a normal value."""

    end_diastolic_volume: Positive
    end_systolic_volume: Positive
    end_diastolic_pressure: Positive | None = None
    peak_pressure: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.end_systolic_volume >= self.end_diastolic_volume:
            raise ValueError("end_systolic_volume should be below end_diastolic_volume")
        if self.end_diastolic_volume < _MIN_VOLUME:
            raise ValueError("volumes are in mm³. Multiply mL by 1000")
        if (self.end_diastolic_pressure or 0) > _MAX_FILLING_PRESSURE:
            raise ValueError(
                "end_diastolic_pressure is in kPa, and Klotz's curve ends at 2.9. Divide mmHg by 7.5"
            )
        if (self.peak_pressure or 0) > _MAX_PEAK_PRESSURE:
            raise ValueError("peak_pressure is in kPa. Divide mmHg by 7.5")
        return self


class MeasuredSection(Section):
    """The measurements of the left ventricle, and optionally of the right."""

    lv: MeasuredVentricle
    rv: MeasuredVentricle | None = None
