"""The inflow and outflow valves of one ventricle, as resistive diodes."""

import math
from typing import NamedTuple


class Valves(NamedTuple):
    """The inflow and outflow valves of one ventricle during one time step.

    Attributes:
        upstream: The pressure upstream of the inflow valve, in kPa.
        downstream: The pressure downstream of the outflow valve, in kPa.
        inlet: The resistance of the open inflow valve, in kPa ms/mm³.
        outlet: The resistance of the open outflow valve, in kPa ms/mm³.
        leak: The resistance of either valve when it is closed, in kPa ms/mm³.
    """

    upstream: float
    downstream: float
    inlet: float
    outlet: float
    leak: float = math.inf

    def flows(self, pressure: float) -> tuple[float, float]:
        """Return the inflow and the outflow in mm³/ms, at a ventricular pressure in kPa."""
        filling = self.upstream - pressure
        ejecting = pressure - self.downstream
        inflow = filling / (self.inlet if filling > 0 else self.leak)
        outflow = ejecting / (self.outlet if ejecting > 0 else self.leak)
        return inflow, outflow

    def balancing_pressure(self, surplus: float, wall_compliance: float, dt: float) -> float:
        """Return the pressure p in kPa at which surplus + wall_compliance p = dt (inflow − outflow)."""

        def imbalance(p: float) -> float:
            inflow, outflow = self.flows(p)
            return surplus + wall_compliance * p - dt * (inflow - outflow)

        # The imbalance rises with p, so its sign at a valve's opening pressure tells if that valve is open.
        inlet = dt / (self.inlet if imbalance(self.upstream) > 0 else self.leak)
        outlet = dt / (self.outlet if imbalance(self.downstream) < 0 else self.leak)
        volume = inlet * self.upstream + outlet * self.downstream - surplus
        return volume / (wall_compliance + inlet + outlet)
