"""The [measured] section: what `firecardiac calibrate` fits a heart to."""

from typing import Self

from pydantic import model_validator

from firecardiac.case.schema.section import Positive, Section

# In mm³ and kPa. Values beyond these are in mL or mmHg by mistake.
_LEAST_VOLUME = 1000.0
_MOST_FILLING_PRESSURE = 2.9
_MOST_PEAK_PRESSURE = 40.0


class MeasuredVentricle(Section):
    """One ventricle's volumes in mm³ and pressures in kPa. One that is left out is taken as normal."""

    end_diastolic_volume: Positive
    end_systolic_volume: Positive
    end_diastolic_pressure: Positive | None = None
    peak_pressure: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.end_systolic_volume >= self.end_diastolic_volume:
            raise ValueError("end_systolic_volume should be below end_diastolic_volume")
        if self.end_diastolic_volume < _LEAST_VOLUME:
            raise ValueError("volumes are in mm³. Multiply mL by 1000")
        if (self.end_diastolic_pressure or 0) > _MOST_FILLING_PRESSURE:
            raise ValueError(
                "end_diastolic_pressure is in kPa, and Klotz's curve ends at 2.9. Divide mmHg by 7.5"
            )
        if (self.peak_pressure or 0) > _MOST_PEAK_PRESSURE:
            raise ValueError("peak_pressure is in kPa. Divide mmHg by 7.5")
        return self


class MeasuredSection(Section):
    """The ventricles that were measured."""

    lv: MeasuredVentricle
    rv: MeasuredVentricle | None = None
