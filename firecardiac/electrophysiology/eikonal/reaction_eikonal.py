"""The reaction-eikonal model of Neic et al. (2017): ionic models that are triggered at eikonal times."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from firecardiac.core.state import Variable
from firecardiac.electrophysiology.conduction_velocity.correction import Tensors
from firecardiac.electrophysiology.eikonal.activation import EikonalActivation, EikonalLaw
from firecardiac.electrophysiology.fast_layer import FastLayer
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.electrophysiology.myocardium import MeshLike
from firecardiac.electrophysiology.stimulus import Currents
from firecardiac.errors import InputError

# The time constant τ of the action potential's foot, in ms.
_FOOT = 0.2
# The time for which the foot current acts before the wavefront arrives, in ms.
_BEFORE = 1.0
# The time for which it acts after the wavefront has arrived, in ms.
_AFTER = 0.5
# How far the foot current raises v above the activation threshold.
_OVERSHOOT = 0.2
# The longest interval for which the foot currents are computed at once, in ms.
_INTERVAL = 1.0


@dataclass(frozen=True, eq=False)
class _Feet:
    """The foot current: the least that keeps v above rest + (threshold − rest) exp((t − T) / τ) near T."""

    arrivals: np.ndarray
    rests: np.ndarray
    threshold: float

    def acts(self, start: float, end: float) -> bool:
        return len(self.arrivals) > 0

    def applied(self, v: np.ndarray, start: float, end: float, chi: float) -> np.ndarray:
        since = end - self.arrivals
        foot = self.rests + (self.threshold - self.rests) * np.exp(since / _FOOT)
        least = np.minimum(foot, self.threshold + _OVERSHOOT)
        return np.where((since > -_BEFORE) & (since < _AFTER), np.maximum(v, least), v)


class ReactionEikonal(Monodomain):
    """The reaction-eikonal model of Neic et al. (2017).

        χ ∂v/∂t − div(D ∇v) = −g + I_foot

    The foot current I_foot triggers each node's action potential when the eikonal wavefront arrives. Stimuli,
    a fast layer and a Purkinje network act only on the eikonal equation. Diffusion only smooths
    repolarisation, so D is reduced wherever it would propagate faster than the eikonal wavefront.

    Args:
        mesh: A Firedrake mesh, a MeshData or a Domain, in mm.
        law: The conduction velocities and other parameters of the eikonal equation.
        diffusion: Whether to keep the diffusion term. By default it is dropped only if `law` prescribes
            activation times, since those may be slower than any D.
        fast_layer: A fast-conducting layer on a boundary.
        **settings: The other arguments of Monodomain. `gates` must be "nodes", and `correct_speed` false.
    """

    model = "reaction_eikonal"

    def __init__(
        self,
        mesh: MeshLike,
        *,
        law: EikonalLaw | None = None,
        diffusion: bool | None = None,
        fast_layer: FastLayer | None = None,
        **settings: Any,
    ) -> None:
        if settings.get("correct_speed") or settings.get("gates", "nodes") != "nodes":
            raise InputError('the reaction-eikonal model needs gates = "nodes", and no correct_speed.')
        self._law = law or EikonalLaw()
        self._diffuses = self._law.given is None if diffusion is None else diffusion
        self._layer = fast_layer
        super().__init__(mesh, **settings)

    @cached_property
    def arrivals(self) -> EikonalActivation:
        """The eikonal activation, which is computed slightly ahead of the ionic models."""
        return EikonalActivation(self, self._law, self._fibres, self.cells, self._layer, self.chi)

    @cached_property
    def _diffused_share(self) -> float | np.ndarray:
        if not self._diffuses or self._law.speeds is None:
            return float(self._diffuses)
        ratios = self.arrivals.speeds / self.arrivals.resolved_speeds().clip(1e-100)
        return ratios.min(axis=1).clip(max=1)[:, None, None] ** 2

    def _deformed(self, F: np.ndarray, stress: np.ndarray) -> None:
        self.arrivals.deform(*self._physical)
        super()._deformed(F, stress)

    def _diffused(self) -> Tensors:
        at_rest, per_potential = self._physical
        return self._diffused_share * at_rest, self._diffused_share * per_potential

    def _foresight(self) -> float:
        return _INTERVAL

    def _currents(self, start: float, end: float) -> Currents:
        for _ in self.arrivals.passing(end + _BEFORE):
            pass
        last = self.arrivals.front.last[: self.grid.size]
        nodes = np.flatnonzero(last > start - _AFTER)
        rests = np.broadcast_to(self.times.rest, self.grid.size)
        return [(_Feet(last[nodes], rests[nodes], self.times.threshold), nodes)]

    def variables(self) -> list[Variable]:
        """Return the variables of a Monodomain, and those of the eikonal solver."""
        return [*super().variables(), *self.arrivals.front.variables()]
