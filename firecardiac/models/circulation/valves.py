"""The two valves of one ventricle, over one step."""

import math
from typing import NamedTuple


class Valves(NamedTuple):
    """Between the pressures `upstream` and `downstream`, in kPa.

    The resistances, in kPa ms/mm³, are `inlet` and `outlet` while open, and `leak` while shut.
    """

    upstream: float
    downstream: float
    inlet: float
    outlet: float
    leak: float = math.inf

    def flows(self, pressure: float) -> tuple[float, float]:
        """Into and out of the ventricle at this pressure, in mm³/ms."""
        filling = self.upstream - pressure
        ejecting = pressure - self.downstream
        inflow = filling / (self.inlet if filling > 0 else self.leak)
        outflow = ejecting / (self.outlet if ejecting > 0 else self.leak)
        return inflow, outflow

    def balancing_pressure(self, surplus: float, wall_compliance: float, dt: float) -> float:
        """The p at which surplus + wall_compliance × p equals the volume that flows in over the step."""

        def imbalance(p: float) -> float:
            inflow, outflow = self.flows(p)
            return surplus + wall_compliance * p - dt * (inflow - outflow)

        # The imbalance rises with p, so its sign where a valve turns tells whether that valve is open.
        inlet = dt / (self.inlet if imbalance(self.upstream) > 0 else self.leak)
        outlet = dt / (self.outlet if imbalance(self.downstream) < 0 else self.leak)
        volume = inlet * self.upstream + outlet * self.downstream - surplus
        return volume / (wall_compliance + inlet + outlet)
