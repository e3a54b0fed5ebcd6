"""The eikonal model: activation times, after which each node follows an action potential template."""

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
    """The eikonal model, in which the potential is an action potential template shifted to each activation.

        v(x, t) = U(t − T(x))

    T is the latest activation time, from the eikonal equation. U is one beat of the node's own ionic model,
    which is computed once and also gives the calcium. A stimulus starts a wavefront from its nodes at the
    onset of each pulse. The arguments that are not listed here are those of Monodomain.

    Args:
        law: The conduction velocities and other parameters of the eikonal equation.
        dt: The time step with which the template is computed, in ms.
        calcium: A prescribed calcium transient, to replace that of the ionic model.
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
        templates = [ActionPotentialTemplate(*cell, dt, threshold) for cell in zip(*models_and_starts(cells))]
        for template in templates if calcium else ():
            assert calcium
            times = dt * np.arange(-1, calcium.times[-1] / dt)
            template.signal = calcium.after(times, in_micromolar=False)
            template.concentrations = calcium.after(times)
            template.micromolar = 1.0
        played = (
            replace(cells, models=templates, starts=None)
            if isinstance(cells, IonicModelMap)
            else templates[0]
        )
        super().__init__(mesh, fibres, conductivity, played, stimuli, divisions, "nodes", threshold, purkinje)
        self._durations = self._by_model([template.apd90 for template in templates])
        self.arrivals = EikonalActivation(self, law or EikonalLaw(), fibres, cells, fast_layer, chi)
        self._undeform()

    def _deformed(self, F: np.ndarray, stress: np.ndarray) -> None:
        self.arrivals.deform(*self._physical)

    def advance(self, end: float) -> None:
        """Advance to a time in ms. There are no time steps, so one long call gives an activation
        map fastest.
        """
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
        """Return the variables for the potential, the calcium, the activation times and the eikonal
        solver.
        """
        return [*common_variables(self), *self.arrivals.front.variables()]
