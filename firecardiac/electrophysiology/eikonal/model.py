"""The eikonal model: arrival times, after which each node plays back one cell's beat."""

from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np

from firecardiac.core.state import Variable
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.eikonal.activation import EikonalActivation, EikonalLaw
from firecardiac.electrophysiology.fast_layer import FastLayer
from firecardiac.electrophysiology.membrane import IonicModelMap, models_and_starts
from firecardiac.electrophysiology.myocardium import MeshLike, Myocardium
from firecardiac.electrophysiology.purkinje.network import PurkinjeNetwork
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.electrophysiology.variables import common_variables
from firecardiac.mesh.fibres import Fibres
from firecardiac.models.contraction.calcium_transient import PrescribedCalcium
from firecardiac.models.ionic.minimal import MinimalModel
from firecardiac.models.ionic.model import IonicModel
from firecardiac.models.ionic.template import ActionPotentialTemplate


class Eikonal(Myocardium):
    """v(x, t) = U(t − T(x)), for the latest arrival T of a front that obeys `law`.

    U is one beat of the node's own kind of cell, worked out once with steps of `dt`, and so is its calcium,
    unless `calcium` gives a transient. A stimulus starts a front from its nodes as each pulse begins.
    The other arguments are those of Monodomain.
    """

    model = "eikonal"

    def __init__(
        self,
        mesh: MeshLike,
        *,
        law: EikonalLaw | None = None,
        fibres: Fibres | None = None,
        conductivity: Conductivity | None = None,
        cells: IonicModel | IonicModelMap | None = None,
        stimuli: Sequence[Stimulus] = (),
        dt: float = 0.05,
        divisions: int = 1,
        chi: float = 1.0,
        threshold: float = 0.5,
        fast_layer: FastLayer | None = None,
        purkinje: PurkinjeNetwork | None = None,
        calcium: PrescribedCalcium | None = None,
    ) -> None:
        cells = cells or MinimalModel()
        replays = [ActionPotentialTemplate(*cell, dt, threshold) for cell in zip(*models_and_starts(cells))]
        for replay in replays if calcium else ():
            assert calcium
            times = dt * np.arange(-1, calcium.times[-1] / dt)
            replay.signal = calcium.after(times, in_micromolar=False)
            replay.concentrations = calcium.after(times)
            replay.micromolar = 1.0
        played = (
            replace(cells, models=replays, starts=None) if isinstance(cells, IonicModelMap) else replays[0]
        )
        super().__init__(mesh, fibres, conductivity, played, stimuli, divisions, "nodes", threshold, purkinje)
        self._durations = self._by_model([replay.apd90 for replay in replays])
        self.arrivals = EikonalActivation(self, law or EikonalLaw(), fibres, cells, fast_layer, chi)
        self._undeform()

    def _deformed(self, F: np.ndarray, stress: np.ndarray) -> None:
        self.arrivals.deform(*self._physical)

    def advance(self, end: float) -> None:
        """Reach a time in ms. It takes no steps, so one long call is the fastest way to a map."""
        started = perf_counter()
        last = self.arrivals.front.last[: self.grid.size]
        for nodes in self.arrivals.passing(end):
            self.times.activate(nodes, last[nodes])
            self.times.recover(self._durations, self.arrivals.front.time)
        population = self.membrane.population
        population.gates = np.where(last >= 0, end - last, -1.0)[None]
        population.react(self.v, 0.0, 1.0)
        self.time = end
        self.steps += 1
        self.seconds += perf_counter() - started

    def variables(self) -> list[Variable]:
        """The potential, the calcium, the activation times, and the front."""
        return [*common_variables(self), *self.arrivals.front.variables()]
