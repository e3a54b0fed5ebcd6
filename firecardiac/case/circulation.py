"""The [[circulation]] sections."""

from firecardiac.case.section import NonNegative, Positive, Section, Tags
from firecardiac.mechanics.windkessel import Windkessel


class CirculationSection(Section):
    on: Tags = "endo"
    filling_pressure: NonNegative = Windkessel.filling_pressure
    filling_resistance: Positive = Windkessel.filling_resistance
    impedance: Positive = Windkessel.impedance
    resistance: Positive = Windkessel.resistance
    compliance: Positive = Windkessel.compliance
    arterial_pressure: NonNegative = Windkessel.arterial_pressure
    venous_pressure: NonNegative = Windkessel.venous_pressure

    def windkessel(self) -> Windkessel:
        return Windkessel(**self.model_dump(exclude={"on"}))
