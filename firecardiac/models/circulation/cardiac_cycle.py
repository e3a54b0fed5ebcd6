"""One cavity through its beats: its phase, and the figures of each pressure-volume loop."""

from dataclasses import dataclass, field

from firecardiac.models.circulation.law import CirculationLaw, Vessels

FILLING = 0
CONTRACTING = 1
EJECTING = 2
RELAXING = 3


def extremes_with(extremes: tuple[float, float], volume: float, phase: int) -> tuple[float, float]:
    """A beat's end-diastolic and end-systolic volumes, once it has taken in a step.

    Both begin as the volume at which filling ends. The first is the greatest until ejection ends, and the
    second is the least after that greatest. The stroke volume is their difference, as in an image of a heart.
    """
    greatest, least = extremes
    if volume > greatest and phase != RELAXING:
        return volume, volume
    return greatest, min(least, volume)


@dataclass
class CavityState:
    """A cavity's volume in mm³, and its own and its artery's pressure in kPa.

    A beat runs from one opening of the filling valve to the next that follows an ejection. `beat` has the
    figures of the present one so far, and `beats` those of the finished ones. Work is in µJ.
    """

    volume: float
    arterial: float
    pressure: float = 0.0
    phase: int = FILLING
    beat: dict[str, float] = field(default_factory=dict)
    beats: list[dict[str, float]] = field(default_factory=list)

    def advance(self, windkessel: CirculationLaw, pressure: float, volume: float, dt: float) -> None:
        """Take a step against a circulation whose only state is this cavity's artery."""
        exchange = windkessel.step([pressure], Vessels([self.arterial]), 0.0, dt)
        self.record(pressure, volume, exchange.inflow[0], exchange.outflow[0], dt)
        self.arterial = exchange.vessels.arterial[0]

    def record(self, pressure: float, volume: float, inflow: float, outflow: float, dt: float) -> None:
        """Take in a step of dt that ended at this pressure and volume, with these flows in mm³/ms."""
        self.phase = self._phase_with(inflow, outflow)
        if self.phase == FILLING and self._ejected:
            fraction = self.beat["stroke_volume"] / self.beat["end_diastolic_volume"]
            self.beats.append(self.beat | {"ejection_fraction": fraction})
            self.beat = {}
        so_far = self.beat.get
        work = -(pressure + self.pressure) / 2 * (volume - self.volume)
        greatest = so_far("end_diastolic_volume", self.volume)
        extremes = (greatest, greatest - so_far("stroke_volume", 0.0))
        greatest, least = (
            (volume, volume) if self.phase == FILLING else extremes_with(extremes, volume, self.phase)
        )
        self.beat = {
            "end_diastolic_volume": greatest,
            "stroke_volume": greatest - least,
            # What leaks back through a shut valve is no ejection.
            "ejected_volume": self._ejected + max(outflow, 0.0) * dt,
            "peak_pressure": max(so_far("peak_pressure", 0.0), pressure),
            "stroke_work": so_far("stroke_work", 0.0) + work,
        }
        self.volume = volume
        self.pressure = pressure

    @property
    def _ejected(self) -> float:
        # In the checkpoints of earlier releases, that is the stroke volume.
        return self.beat.get("ejected_volume", self.beat.get("stroke_volume", 0.0))

    def _phase_with(self, inflow: float, outflow: float) -> int:
        if outflow > 0:
            return EJECTING
        if inflow > 0:
            return FILLING
        return CONTRACTING if self.phase in (FILLING, CONTRACTING) else RELAXING
