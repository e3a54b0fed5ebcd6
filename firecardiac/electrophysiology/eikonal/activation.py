"""Activation by the eikonal model: its conduction velocities, and the sources that start its wavefronts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firecardiac.core.parallel import largest
from firecardiac.electrophysiology.conduction_velocity.cable import Cable
from firecardiac.electrophysiology.conductivity import CutCells
from firecardiac.electrophysiology.eikonal.marching import EikonalSolver
from firecardiac.electrophysiology.eikonal.prescribed_times import PrescribedTimes
from firecardiac.electrophysiology.eikonal.sites import EarliestSites, NodalMetric, SiteSeeds
from firecardiac.electrophysiology.fast_layer import FastLayer
from firecardiac.electrophysiology.membrane import IonicModelMap, models_and_starts
from firecardiac.electrophysiology.myocardium import Myocardium
from firecardiac.electrophysiology.purkinje.junctions import SHORTEST_FORESIGHT
from firecardiac.errors import located
from firecardiac.mesh.fibres import Fibres, along_axes, cell_frames
from firecardiac.models.ionic.model import IonicModel
from firecardiac.models.ionic.pulses import Pulses

# A wavefront of the minimal model travels as fast as if D were fixed at its value for this potential.
_FRONT_POTENTIAL = 0.75


@dataclass(frozen=True, eq=False)
class EikonalLaw:
    """The anisotropic eikonal equation for the activation time T, and its parameters.

        ∇T · M ∇T = 1,   M = v_f² f ⊗ f + v_s² s ⊗ s + v_n² n ⊗ n

    Attributes:
        speeds: The conduction velocities (v_f, v_s, v_n) of the undeformed tissue, in mm/ms: one for each
            axis, or one such row for each cell of the MeshData. The default is the converged velocities of
            monodomain plane waves, with the tissue's own ionic models and conductivity.
        feedback: Whether deformation and stress change the velocities. Then M = A D A for the current
            conductivity D, where A is the tensor that maps the undeformed D to the undeformed M.
        refractory: The refractory period, after which a node can activate again, in ms.
        given: Prescribed activation times. Their nodes keep those times, and wavefronts spread from them.
        sites: Sites of earliest activation.
    """

    speeds: Sequence[float] | np.ndarray | None = None
    feedback: bool = True
    refractory: float = 250.0
    given: PrescribedTimes | None = None
    sites: EarliestSites | None = None


class EikonalActivation:
    """The eikonal activation of a tissue, started by stimuli, a Purkinje network and prescribed times.

    Attributes:
        front: The fast marching solver.
        speeds: Shape (owned cells, d): the undeformed conduction velocity along each axis, in mm/ms.
        frames: Shape (owned cells, d, d): those axes.
        seeds: The times that each of the law's sites gives to the nodes around it.
    """

    def __init__(
        self,
        tissue: Myocardium,
        law: EikonalLaw,
        fibres: Fibres | None,
        cells: IonicModel | IonicModelMap,
        layer: FastLayer | None,
        chi: float,
    ) -> None:
        grid = tissue.grid
        domain = tissue.domain
        self._tissue = tissue
        self.law = law
        self._cells = cells
        self._chi = chi
        self._layer = layer
        self.dropped_points: dict[str, int] = {}
        with located("electrophysiology.eikonal.times"):
            given = law.given.at_nodes(grid, self.dropped_points) if law.given else np.full(grid.size, np.nan)
        self._given_nodes = np.flatnonzero(np.isfinite(given))
        self._given_times = given[self._given_nodes]

        self.frames = cell_frames(domain.data, fibres, domain.owned_cells)
        at_rest, per_potential = tissue.conductivity.on_axes(domain)
        self._on_axes = (at_rest, per_potential)
        self.front = EikonalSolver(grid, law.refractory, layer, np.isfinite(given), self._in_cut_cells())
        if law.given:
            latest = largest(grid.comm, self._given_times.max(initial=-np.inf))
            self.front.span = float(latest + largest(grid.comm, -self._given_times.min(initial=np.inf)))
        self.use(law)

    def use(self, law: EikonalLaw, layer_speed: float | None = None) -> None:
        """Take the undeformed velocities and the sites from a law, and set the fast layer's. Collective."""
        domain = self._tissue.domain
        if self._layer and layer_speed:
            self._layer = replace(self._layer, speed=layer_speed)
            self.front.set_layer_speed(layer_speed)
        at_rest, per_potential = self._on_axes
        self.law = law
        if law.speeds is None:
            self.speeds = self.resolved_speeds()
        else:
            shape = (len(domain.data.cells), domain.dimension)
            self.speeds = np.broadcast_to(law.speeds, shape)[domain.owned_cells] * (at_rest > 0)
        effective = (at_rest + _FRONT_POTENTIAL * per_potential).clip(1e-300)
        self._A = along_axes(self.frames, self.speeds / np.sqrt(effective))
        self.front.set_metric(along_axes(self.frames, self.speeds**2))
        self.seeds: list[SiteSeeds] = []
        if law.sites:
            self.seeds = self._metric.seeds(
                law.sites.points, self.speeds, self._layer.speed if self._layer else 1.0
            )

    @cached_property
    def _metric(self) -> NodalMetric:
        return NodalMetric(self._tissue.grid, self.frames, self._layer.on if self._layer else None)

    def _in_cut_cells(self) -> CutCells | None:
        """Return the cut cells, with the factor on each fine cell's squared velocities as `at_rest`."""
        cut = self._tissue.cut_cells
        if not cut or self.law.speeds is not None:
            return cut
        D0, D1 = (values[cut.cells, -1:] for values in self._on_axes)
        effective = D0 * cut.at_rest + _FRONT_POTENTIAL * D1 * cut.per_potential
        return replace(cut, at_rest=effective / (D0 + _FRONT_POTENTIAL * D1))

    def resolved_speeds(self) -> np.ndarray:
        """Return the converged velocities of monodomain plane waves in mm/ms, in shape (owned cells, d)."""
        domain = self._tissue.domain
        owned = domain.owned_cells
        at_rest, per_potential = self._on_axes
        kinds = np.zeros(len(owned), dtype=int)
        if isinstance(self._cells, IonicModelMap):
            kinds = self._cells.choose(owned, domain.data.centroids[owned])
        growths = np.round(per_potential / at_rest.clip(1e-300), 3)
        factors = np.empty_like(at_rest)
        for kind, cell in enumerate(zip(*models_and_starts(self._cells))):
            is_its_own = (kinds == kind)[:, None]
            for growth in np.unique(growths[kinds == kind]):
                speed = Cable(*cell, self._chi**-2).resolved_speed(float(growth))
                factors[is_its_own & (growths == growth)] = speed
        return factors * np.sqrt(at_rest / self._chi)

    def note(self) -> str:
        """Return a one-line summary of the undeformed tissue's mean conduction velocities. Collective."""
        grid = self._tissue.grid
        means = grid.comm.allreduce(grid.volumes @ self.speeds) / grid.comm.allreduce(grid.volumes.sum())
        along, *across = (f"{speed:.2f}" for speed in means)
        return f"the conduction velocity is {along} mm/ms along the fibres, and {' and '.join(across)} across"

    def deform(self, at_rest: np.ndarray, per_potential: np.ndarray) -> None:
        """Update the conduction velocities from the current D(0) and dD/dv, if the law has `feedback`."""
        if self.law.feedback:
            self.front.set_metric(self._A @ (at_rest + _FRONT_POTENTIAL * per_potential) @ self._A)

    def passing(self, end: float) -> Iterator[np.ndarray]:
        """Advance the wavefronts to a time in ms, in stages, and yield the owned nodes that each
        activates.
        """
        junctions = self._tissue.junctions
        longest = min(self.law.refractory / 4, junctions.foresight if junctions else math.inf)
        start = self.front.time
        for stop in np.linspace(start, end, math.ceil((end - start) / longest) + 1)[1:]:
            self._offer(self.front.time, stop)
            yield self.front.advance(stop)

    def _offer(self, start: float, end: float) -> None:
        front = self.front
        for stimulus, nodes in self._tissue.stimuli:
            for onset in stimulus.onsets(start, end) if stimulus.amplitude > 0 else ():
                front.offer(nodes, onset)
        if junctions := self._tissue.junctions:
            junctions.conduct(start, end, np.where(front.last >= 0, front.last, np.nan))
            firings = junctions.firings
            for index in np.flatnonzero(firings >= start - SHORTEST_FORESIGHT):
                front.offer(junctions.muscle[index], firings[index])
        if sites := self.law.sites:
            for time, seeds in zip(sites.times, self.seeds):
                latest = seeds.delays.max(initial=0)
                for onset in Pulses(time, period=sites.period).onsets(start - latest, end):
                    is_to_come = onset + seeds.delays >= start
                    front.offer(seeds.nodes[is_to_come], onset + seeds.delays[is_to_come])
        if (given := self.law.given) and len(self._given_nodes):
            beats = Pulses(given.start, period=given.period)
            for onset in beats.onsets(start - self._given_times.max(), end - self._given_times.min()):
                times = onset + self._given_times
                is_to_come = times >= start
                front.offer(self._given_nodes[is_to_come], times[is_to_come])
