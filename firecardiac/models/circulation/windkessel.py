"""A filling valve, an outflow valve and a three-element Windkessel, for one ventricle."""

from collections.abc import Sequence
from dataclasses import dataclass

from firecardiac.models.circulation.law import CirculationLaw, Exchange, Vessels
from firecardiac.models.circulation.valves import Valves
from firecardiac.models.declaration import constant


@dataclass(frozen=True)
class Windkessel(CirculationLaw):
    """A cavity at pressure p fills from a constant pressure, and ejects into an artery at pressure pa.

        inflow = (p_fill − p)₊ / R_fill
        outflow = (p − pa)₊ / Z
        C dpa/dt = outflow − (pa − p_vein) / R

    The valves are ideal, and the artery steps by backward Euler. The defaults are calibrated for the left
    ventricle of demos/human_ventricle.toml.
    """

    name = "windkessel"

    filling_pressure: float = constant(1.2, "kPa", "p_fill", at_least=0)
    filling_resistance: float = constant(0.001, "kPa ms/mm³", "R_fill", above=0)
    impedance: float = constant(0.004, "kPa ms/mm³", "Z", above=0)
    resistance: float = constant(0.14, "kPa ms/mm³", "R", above=0)
    compliance: float = constant(12000.0, "mm³/kPa", "C", above=0)
    arterial_pressure: float = constant(13.0, "kPa", "pa at t = 0", at_least=0)
    venous_pressure: float = constant(0.5, "kPa", "p_vein", at_least=0)

    def closed_artery(self, arterial: float, dt: float) -> tuple[float, float]:
        """pa after a step with no outflow, in kPa, and its rise for each unit of outflow, in kPa ms/mm³."""
        admittance = self.compliance / dt + 1 / self.resistance
        supply = self.compliance / dt * arterial + self.venous_pressure / self.resistance
        return supply / admittance, 1 / admittance

    def _valves(self, arterial: float, dt: float) -> Valves:
        closed, rise = self.closed_artery(arterial, dt)
        return Valves(self.filling_pressure, closed, self.filling_resistance, self.impedance + rise)

    def flows(self, pressure: float, arterial: float, dt: float) -> tuple[float, float]:
        """Into and out of the ventricle, in mm³/ms, over a step that begins with pa = `arterial`."""
        return self._valves(arterial, dt).flows(pressure)

    def balancing_pressure(self, surplus: float, wall_compliance: float, arterial: float, dt: float) -> float:
        """The p at which surplus + wall_compliance × p equals the volume that flows in over the step."""
        return self._valves(arterial, dt).balancing_pressure(surplus, wall_compliance, dt)

    def at_start(self) -> Vessels:
        """The artery at `arterial_pressure`."""
        return Vessels([self.arterial_pressure])

    def step(self, pressures: Sequence[float], before: Vessels, time: float, dt: float) -> Exchange:
        """The `flows`, and the artery that they leave."""
        inflow, outflow = self.flows(pressures[0], before.arterial[0], dt)
        closed, rise = self.closed_artery(before.arterial[0], dt)
        return Exchange([inflow], [outflow], Vessels([closed + rise * outflow]))

    def balance(
        self,
        cavity: int,
        pressures: Sequence[float],
        surplus: float,
        wall_compliance: float,
        before: Vessels,
        time: float,
        dt: float,
    ) -> float:
        """In closed form by `balancing_pressure`, unless a subclass has changed the flows and not that."""
        kind = type(self)
        has_other_flows = kind.step is not Windkessel.step or kind.flows is not Windkessel.flows
        if has_other_flows and kind.balancing_pressure is Windkessel.balancing_pressure:
            return super().balance(cavity, pressures, surplus, wall_compliance, before, time, dt)
        return self.balancing_pressure(surplus, wall_compliance, before.arterial[0], dt)
