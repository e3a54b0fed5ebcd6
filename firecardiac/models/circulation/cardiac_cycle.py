"""The phases of the cardiac cycle in one cavity, and the indices of each pressure-volume loop."""

from dataclasses import dataclass, field

from firecardiac.models.circulation.law import CirculationLaw, Vessels

FILLING = 0
CONTRACTING = 1
EJECTING = 2
RELAXING = 3


def extremes_with(extremes: tuple[float, float], volume: float, phase: int) -> tuple[float, float]:
    """Return a beat's end-diastolic and end-systolic volumes in mm³, updated with one more time step.

    Both `extremes` start as the volume at the end of filling. The end-diastolic volume is the maximum up to
    the end of ejection, and the end-systolic volume is the minimum after that maximum. Their difference is
    the stroke volume, as it is measured in cardiac imaging.
    """
    greatest, least = extremes
    if volume > greatest and phase != RELAXING:
        return volume, volume
    return greatest, min(least, volume)


@dataclass
class CavityState:
    """The haemodynamic state of one cavity, with the indices of its beats.

    A beat runs from one opening of the inflow valve to the next opening that follows an ejection.

    Attributes:
        volume: The cavity's volume, in mm³.
        arterial: The pressure in the artery that the cavity ejects into, in kPa.
        pressure: The cavity's pressure, in kPa.
        phase: FILLING, CONTRACTING (isovolumetric), EJECTING or RELAXING (isovolumetric).
        beat: The indices of the current beat so far. Volumes are in mm³, pressure in kPa and work in µJ.
        beats: The indices of each completed beat.
    """

    volume: float
    arterial: float
    pressure: float = 0.0
    phase: int = FILLING
    beat: dict[str, float] = field(default_factory=dict)
    beats: list[dict[str, float]] = field(default_factory=list)

    def advance(self, windkessel: CirculationLaw, pressure: float, volume: float, dt: float) -> None:
        """Advance by dt ms against a circulation whose only state is this cavity's arterial pressure."""
        exchange = windkessel.step([pressure], Vessels([self.arterial]), 0.0, dt)
        self.record(pressure, volume, exchange.inflow[0], exchange.outflow[0], dt)
        self.arterial = exchange.vessels.arterial[0]

    def record(self, pressure: float, volume: float, inflow: float, outflow: float, dt: float) -> None:
        """Record a step of dt ms, from its final pressure (kPa) and volume (mm³) and its flows (mm³/ms)."""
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
            # Backflow through a closed valve does not count as ejection.
            "ejected_volume": self._ejected + max(outflow, 0.0) * dt,
            "peak_pressure": max(so_far("peak_pressure", 0.0), pressure),
            "stroke_work": so_far("stroke_work", 0.0) + work,
        }
        self.volume = volume
        self.pressure = pressure

    @property
    def _ejected(self) -> float:
        # Checkpoints of earlier releases store the ejected volume as the stroke volume.
        return self.beat.get("ejected_volume", self.beat.get("stroke_volume", 0.0))

    def _phase_with(self, inflow: float, outflow: float) -> int:
        if outflow > 0:
            return EJECTING
        if inflow > 0:
            return FILLING
        return CONTRACTING if self.phase in (FILLING, CONTRACTING) else RELAXING
