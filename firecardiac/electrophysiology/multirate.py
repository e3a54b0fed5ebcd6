"""Multirate time stepping: short steps near the wavefronts, and long steps everywhere else.

One long step goes as follows, as in Berger and Oliger's (1984) refinement in time:

    1. Nodes whose potential changes fast, or that are stimulated, are grown by a few edges into a patch.
    2. The patch takes short steps, while the nodes around it are extrapolated at their last rate.
    3. If a wavefront has come near the patch's border, those steps are rejected and the long step is halved.
    4. All other nodes take the long step at once, with the patch's new potential as a Dirichlet condition.

Every decision depends only on nodal values, so the result does not depend on the partition.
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

# The maximum long step, in ms. An upstroke with no wavefront or stimulus is detected within this time.
LONGEST_STEP = 1.0
# A node needs short steps if v rises faster than this, per ms: 0.9 mV/ms.
_FAST_RISE = 0.01
# It also needs them if v falls faster than this, per ms: 4 mV/ms.
_FAST_FALL = 0.05
# The number of edges from a fast node to the patch's Dirichlet border.
_REACH = 5
# The step is rejected if v next to that border deviates from its extrapolation by more than this.
_DISTURBED = 0.005
# The long step may grow if the deviation is less than this.
_CALM = 0.001
# The upper bound on v that is assumed in the stability limit of explicit steps.
_HIGHEST = 1.7


@dataclass
class _Front:
    """The state of a patch's free nodes after its short steps, before it is copied into the tissue."""

    nodes: np.ndarray
    v: np.ndarray
    rate: np.ndarray
    change: np.ndarray
    cells: Population
    times: ActivationTimes
    disturbance: float


class Multirate:
    """The multirate time stepper of a Monodomain whose ionic models are at the nodes.

    Attributes:
        rate: dv/dt at each owned node over its latest step, in 1/ms.
        ratio: The number of short steps that the next long step may span.
        short_share: The number of nodal short steps taken, and the number that fixed steps would have taken.
    """

    def __init__(self, tissue: "Monodomain") -> None:
        self._tissue = tissue
        self._comm = tissue.grid.comm
        self._capacity = tissue.chi * tissue.grid.mass
        self.rate = np.zeros(tissue.grid.size)
        self.ratio = 1
        self.short_share = [0, 0]

    def advance(self, start: float, count: int, dt: float) -> None:
        """Advance from the time `start` by `count` short steps of dt, both in ms."""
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
        # The caller may have set the potential directly.
        seeds |= tissue.v != tissue.times.previous
        for stimulus, nodes in tissue.currents:
            if stimulus.acts(start, end):
                seeds[nodes] = True
        return seeds

    def _short_steps(self, start: float, count: int, dt: float) -> _Front | None:
        """Take the short steps on a patch around the fast nodes. Return None if no rank has any."""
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
        """Step the patch. `v` has the free nodes and then the border, which moves by `drift` in each step."""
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
            # A myocyte in its upstroke would subdivide the long step, for a result that is not used.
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
