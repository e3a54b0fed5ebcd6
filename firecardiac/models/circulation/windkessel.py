"""The three-element Windkessel model, with an inflow and an outflow valve, for one ventricle."""

from collections.abc import Sequence
from dataclasses import dataclass

from firecardiac.models.circulation.law import CirculationLaw, Exchange, Vessels
from firecardiac.models.circulation.valves import Valves
from firecardiac.models.declaration import constant


@dataclass(frozen=True)
class Windkessel(CirculationLaw):
    """A three-element Windkessel afterload, with filling from a constant pressure.

        inflow = (p_fill − p)₊ / R_fill
        outflow = (p − pa)₊ / Z
        C dpa/dt = outflow − (pa − p_vein) / R

    Here p is the cavity pressure and pa the arterial pressure, which is integrated by backward Euler. The
    valves are ideal diodes. The defaults are calibrated for the left ventricle of demos/human_ventricle.toml.
    """

    name = "windkessel"

    filling_pressure: float = constant(1.2, "kPa", "Filling pressure p_fill", at_least=0)
    filling_resistance: float = constant(
        0.001, "kPa ms/mm³", "Resistance R_fill of the inflow valve", above=0
    )
    impedance: float = constant(0.004, "kPa ms/mm³", "Characteristic impedance Z", above=0)
    resistance: float = constant(0.14, "kPa ms/mm³", "Peripheral resistance R", above=0)
    compliance: float = constant(12000.0, "mm³/kPa", "Arterial compliance C", above=0)
    arterial_pressure: float = constant(13.0, "kPa", "Initial arterial pressure pa", at_least=0)
    venous_pressure: float = constant(0.5, "kPa", "Venous pressure p_vein", at_least=0)

    def closed_artery(self, arterial: float, dt: float) -> tuple[float, float]:
        """Return pa after a step with no outflow (kPa), and its rise per unit of outflow (kPa ms/mm³)."""
        admittance = self.compliance / dt + 1 / self.resistance
        supply = self.compliance / dt * arterial + self.venous_pressure / self.resistance
        return supply / admittance, 1 / admittance

    def _valves(self, arterial: float, dt: float) -> Valves:
        closed, rise = self.closed_artery(arterial, dt)
        return Valves(self.filling_pressure, closed, self.filling_resistance, self.impedance + rise)

    def flows(self, pressure: float, arterial: float, dt: float) -> tuple[float, float]:
        """Return the inflow and the outflow in mm³/ms, over a step that begins with pa = `arterial`."""
        return self._valves(arterial, dt).flows(pressure)

    def balancing_pressure(self, surplus: float, wall_compliance: float, arterial: float, dt: float) -> float:
        """Return the pressure p in kPa at which surplus + wall_compliance p = dt (inflow − outflow)."""
        return self._valves(arterial, dt).balancing_pressure(surplus, wall_compliance, dt)

    def at_start(self) -> Vessels:
        """Return the initial state, in which the artery is at `arterial_pressure`."""
        return Vessels([self.arterial_pressure])

    def step(self, pressures: Sequence[float], before: Vessels, time: float, dt: float) -> Exchange:
        """Return the flows over one time step, and the arterial pressure at its end."""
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
        """Solve the cavity's volume balance for its pressure, in kPa.

        This uses the closed form `balancing_pressure`, unless a subclass overrides the flows without
        overriding that method too.
        """
        kind = type(self)
        has_other_flows = kind.step is not Windkessel.step or kind.flows is not Windkessel.flows
        if has_other_flows and kind.balancing_pressure is Windkessel.balancing_pressure:
            return super().balance(cavity, pressures, surplus, wall_compliance, before, time, dt)
        return self.balancing_pressure(surplus, wall_compliance, before.arterial[0], dt)
