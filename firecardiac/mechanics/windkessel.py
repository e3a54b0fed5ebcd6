"""What a ventricle is connected to: a filling valve, an outflow valve and a three-element Windkessel."""

from dataclasses import dataclass, field

FILLING, CONTRACTING, EJECTING, RELAXING = range(4)


@dataclass(frozen=True)
class Windkessel:
    """Pressures in kPa, resistances in kPa ms/mm³, compliance in mm³/kPa. The valves are ideal diodes.

    The defaults are calibrated for the left ventricle of demos/human_ventricle.toml.
    """

    filling_pressure: float = 1.2
    filling_resistance: float = 0.001
    impedance: float = 0.004
    resistance: float = 0.14
    compliance: float = 12000.0
    arterial_pressure: float = 13.0
    venous_pressure: float = 0.5

    def closed_artery(self, arterial: float, dt: float) -> tuple[float, float]:
        """By backward Euler: the arterial pressure after a step with no inflow, and its rise for each unit of
        flow.
        """
        admittance = self.compliance / dt + 1 / self.resistance
        return (
            self.compliance / dt * arterial + self.venous_pressure / self.resistance
        ) / admittance, 1 / admittance

    def flows(self, pressure: float, arterial: float, dt: float) -> tuple[float, float]:
        """Into and out of the ventricle, in mm³/ms."""
        closed, rise = self.closed_artery(arterial, dt)
        return max(self.filling_pressure - pressure, 0) / self.filling_resistance, max(
            pressure - closed, 0
        ) / (self.impedance + rise)

    def balancing_pressure(self, surplus: float, wall_compliance: float, arterial: float, dt: float) -> float:
        """The p at which surplus + wall_compliance × p equals the volume that flows in over the step."""
        closed, rise = self.closed_artery(arterial, dt)
        valves = (dt / self.filling_resistance, self.filling_pressure), (dt / (self.impedance + rise), closed)

        def imbalance(p: float) -> float:
            inflow, outflow = self.flows(p, arterial, dt)
            return surplus + wall_compliance * p - dt * (inflow - outflow)

        # The imbalance rises with p, so its sign where a valve turns tells whether that valve is open.
        open_valves = [valve for valve, sign in zip(valves, (1, -1)) if sign * imbalance(valve[1]) > 0]
        return (sum(g * p for g, p in open_valves) - surplus) / (
            wall_compliance + sum(g for g, _ in open_valves)
        )


@dataclass
class CavityState:
    """A beat runs from one opening of the filling valve to the next that follows an ejection."""

    volume: float
    arterial: float
    pressure: float = 0.0
    phase: int = FILLING
    beat: dict[str, float] = field(default_factory=dict)
    beats: list[dict[str, float]] = field(default_factory=list)

    def advance(self, windkessel: Windkessel, pressure: float, volume: float, dt: float) -> None:
        inflow, outflow = windkessel.flows(pressure, self.arterial, dt)
        closed, rise = windkessel.closed_artery(self.arterial, dt)
        resting = CONTRACTING if self.phase in (FILLING, CONTRACTING) else RELAXING
        self.phase = EJECTING if outflow else FILLING if inflow else resting
        if self.phase == FILLING and self.beat.get("stroke_volume"):
            self.beats.append(
                self.beat
                | {"ejection_fraction": self.beat["stroke_volume"] / self.beat["end_diastolic_volume"]}
            )
            self.beat = {}
        so_far = self.beat.get
        self.beat = {
            "end_diastolic_volume": max(so_far("end_diastolic_volume", self.volume), volume),
            "stroke_volume": so_far("stroke_volume", 0.0) + outflow * dt,
            "peak_pressure": max(so_far("peak_pressure", 0.0), pressure),
            "stroke_work": so_far("stroke_work", 0.0)
            - (pressure + self.pressure) / 2 * (volume - self.volume),
        }
        self.volume, self.pressure, self.arterial = volume, pressure, closed + rise * outflow
