"""Short steps around the fronts, and long ones everywhere else.

One long step goes like this, as in Berger and Oliger's (1984) refinement in time:

1. Nodes whose potential moves fast, or that are stimulated, are grown by a few edges into a patch.
2. The patch takes short steps, while the nodes around it go on at their last rate.
3. If a front has come near the patch's edge, that is thrown away, and the long step is halved.
4. All other nodes take the long step at once, with the patch's new potential as their neighbour.

Every choice goes by values at the nodes, so it does not depend on the ranks.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from firecardiac.core.parallel import largest
from firecardiac.electrophysiology.diffusion import ImplicitDiffusion
from firecardiac.electrophysiology.kernels.patch import Patch, depths
from firecardiac.electrophysiology.membrane import Population
from firecardiac.models.ionic.activation_times import ActivationTimes

if TYPE_CHECKING:
    from firecardiac.electrophysiology.monodomain import Monodomain

# In ms. An upstroke that no front or stimulus announces is noticed within this time.
LONGEST_STEP = 1.0
# Rates of v, per ms, beyond which a node needs short steps: a rise of 0.9 mV/ms, or a fall of 4.
_FAST_RISE = 0.01
_FAST_FALL = 0.05
# The edges from a fast node to the patch's held border.
_REACH = 5
# How far v next to that border may leave its course, and how near it must keep for the step to grow.
_DISTURBED = 0.005
_CALM = 0.001
# Potentials stay below this, for the stability of explicit steps.
_HIGHEST = 1.7


@dataclass
class _Front:
    """The free nodes of a patch after its short steps. Nothing of it is in the tissue yet."""

    nodes: np.ndarray
    v: np.ndarray
    rate: np.ndarray
    change: np.ndarray
    cells: Population
    times: ActivationTimes
    disturbance: float


class Multirate:
    """Steps a Monodomain whose gates are at the nodes.

    Attributes:
        rate: dv/dt at each owned node over its latest step, per ms.
        ratio: How many short steps the next long one may span.
        short_share: The short steps of nodes that were taken, and those that fixed steps would have taken.
    """

    def __init__(self, tissue: "Monodomain") -> None:
        self._tissue = tissue
        self._comm = tissue.grid.comm
        self._capacity = tissue.chi * tissue.grid.mass
        self.rate = np.zeros(tissue.grid.size)
        self.ratio = 1
        self.short_share = [0, 0]

    def advance(self, start: float, count: int, dt: float) -> None:
        """Cover `count` short steps of dt from a time, both in ms."""
        most = max(1, math.floor(LONGEST_STEP / dt + 1e-6))
        done = 0
        while done < count:
            left = count - done
            span = math.ceil(left / math.ceil(left / min(self.ratio, most)))
            t = start + done * dt
            front = self._short_steps(t, span, dt)
            disturbance = front.disturbance if front else 0.0
            if disturbance > _DISTURBED and span > 1:
                self.ratio = span // 2
                continue
            self._long_step(t, span, dt, front)
            if disturbance < _CALM:
                self.ratio = min(math.ceil(1.5 * self.ratio), most)
            self.short_share[1] += span * self._tissue.grid.node_count
            done += span

    def _seeds(self, start: float, end: float) -> np.ndarray:
        tissue = self._tissue
        seeds = (self.rate > _FAST_RISE) | (self.rate < -_FAST_FALL)
        # A program may have set the potential itself.
        seeds |= tissue.v != tissue.times.previous
        for stimulus, nodes in tissue.currents:
            if stimulus.acts(start, end):
                seeds[nodes] = True
        return seeds

    def _short_steps(self, start: float, count: int, dt: float) -> _Front | None:
        """None if nothing is fast, on any rank."""
        tissue = self._tissue
        seeds = self._seeds(start, start + count * dt)
        if not self._comm.allreduce(int(seeds.any())):
            return None
        depth = depths(tissue.stiffness, seeds, _REACH)
        free = np.flatnonzero(depth < _REACH)
        held = np.flatnonzero(depth == _REACH)
        patch = Patch(tissue.stiffness, self._capacity, free, held)
        v = tissue.v[patch.nodes]
        cells = tissue.membrane.population.part(free)
        front = _Front(
            free,
            v[: len(free)],
            self.rate[free],
            tissue.diffusion.change[free],
            cells,
            tissue.times.part(free),
            0.0,
        )
        try:
            self._step_patch(patch, front, v, dt * self.rate[held], start, count, dt)
        finally:
            patch.close()
        course = tissue.v[free] + count * dt * self.rate[free]
        strayed = np.abs(front.v - course)[depth[free] == _REACH - 1]
        front.disturbance = largest(self._comm, strayed.max(initial=0))
        self.short_share[0] += count * self._comm.allreduce(len(free))
        return front

    def _step_patch(
        self,
        patch: Patch,
        front: _Front,
        v: np.ndarray,
        drift: np.ndarray,
        start: float,
        count: int,
        dt: float,
    ) -> None:
        """`v` has the front's own potentials, and then those of the border, which `drift` in each step."""
        tissue = self._tissue
        end = start + count * dt
        stimuli = [
            (stimulus, np.searchsorted(front.nodes, nodes))
            for stimulus, nodes in tissue.currents
            if stimulus.acts(start, end)
        ]
        stretch_rates = tissue.stretch_rates[front.nodes] if tissue.stretch_current else np.empty(0)
        parts = math.ceil(dt / patch.stable_step(_HIGHEST)) if tissue.is_explicit else 0
        for index in range(count):
            t = start + index * dt
            if index == count - 1:
                before = front.v.copy()
            front.cells.react(front.v, dt, tissue.chi**-2)
            tissue.add_currents(front.v, stretch_rates, stimuli, t, dt)
            v[len(front.v) :] += drift
            if parts:
                patch.step_explicitly(v, dt, parts)
            else:
                patch.step_implicitly(v, front.change, dt)
            front.times.update(front.v, t, dt)
        front.rate = (front.v - before) / dt

    def _long_step(self, start: float, count: int, dt: float, front: _Front | None) -> None:
        tissue = self._tissue
        population = tissue.membrane.population
        diffusion = tissue.diffusion
        assert isinstance(diffusion, ImplicitDiffusion)
        length = count * dt
        v = tissue.v
        before = v.copy()
        if front:
            # A cell in its upstroke would cut the long step finely, for a result that is not used.
            population.put_at_rest(front.nodes, v)
        population.drift(v, count, dt, tissue.chi**-2)
        tissue.add_currents(v, tissue.stretch_rates, [], start, length)
        diffusion.change *= count
        diffusion.long_step(v, length, (front.nodes, front.v) if front else None)
        diffusion.change /= count
        self.rate = (v - before) / length
        if front:
            v[front.nodes] = front.v
            self.rate[front.nodes] = front.rate
            diffusion.change[front.nodes] = front.change
            population.put(front.nodes, front.cells)
            tissue.times.marks[:, front.nodes] = front.times.marks
        tissue.times.update(v, start, length)
