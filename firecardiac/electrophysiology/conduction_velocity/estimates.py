"""Estimates of the error in conduction velocity from the mesh and the time step, and warnings about it."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from firecardiac.core.parallel import on_root
from firecardiac.electrophysiology.conduction_velocity.cable import MODERATE_GROWTH, Cable, CableResponse
from firecardiac.electrophysiology.conduction_velocity.correction import (
    Tissue,
    VelocityCorrection,
    calibrated,
    expected_velocities,
)
from firecardiac.electrophysiology.conduction_velocity.resolution import Edges
from firecardiac.electrophysiology.membrane import IonicModelMap
from firecardiac.mesh.fibres import Fibres, cell_frames
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.reductions import global_any, global_percentile, global_sum, global_unique

if TYPE_CHECKING:
    from firecardiac.electrophysiology.monodomain import Monodomain

# The relative error in conduction velocity beyond which the user is warned.
TRUSTED_ERROR = 0.1
# A greater factor on the conductivity smooths repolarisation, and makes small stimuli fail.
TRUSTED_GAIN = 8.0
# Slow tissue with more than this gain may fail to excite a better conductor: a source-sink mismatch.
_WEAK_SOURCE_GAIN = 3.0
# The ratio of conductivities beyond which that mismatch is a risk.
_STRONG_SINK = 3.0
# Cables are simulated at multiples of this ρ, so that similar tissues share them in the cache.
_GROWTH_STEP = 0.25
_MAX_GROWTHS = 4


def _growths(mesh: MeshData, ratios: np.ndarray) -> np.ndarray:
    """Return a few values of ρ that span `ratios`, with a margin for the effect of stress."""
    is_large = ratios > MODERATE_GROWTH
    # Slow tissue may have any ρ, so each such value is bracketed by two powers of √2.
    levels = global_unique(mesh, np.floor(2 * np.log2(ratios[is_large])))[0]
    return np.unique(
        [*_moderate_growths(mesh, ratios[~is_large]), *2 ** (levels / 2), *2 ** ((levels + 1) / 2)]
    )


def _moderate_growths(mesh: MeshData, ratios: np.ndarray) -> np.ndarray:
    if not global_any(mesh, ratios):
        return np.zeros(1)
    low, high = (global_percentile(mesh, ratios, percent) / _GROWTH_STEP for percent in (1, 99))
    ends = np.floor(0.85 * low), np.ceil(1.15 * high)
    return _GROWTH_STEP * np.unique(np.linspace(*ends, _MAX_GROWTHS).round())


@dataclass(frozen=True)
class _Typical:
    """Means over some mesh cells of the conductivity's trace, and of the estimates of
    ConductionVelocities.
    """

    conductivity: float
    uncorrected: np.ndarray
    expected: np.ndarray
    gains: np.ndarray


class ConductionVelocities:
    """The estimated conduction velocities of plane waves in the undeformed tissue.

    The estimates come from discrete 1D cables of the tissue's own ionic models.

    Attributes:
        correction: The correction in every cell of the MeshData, or None unless `correct` is true.
        uncorrected: The mean conduction velocity without the correction, as a fraction of the converged one:
            along the fibres, along the other axes, and then along the diagonals between them.
        expected: The same with the correction, if there is one.
        gains: The mean factor on the conductivity along each axis.
    """

    def __init__(self, monodomain: "Monodomain", fibres: Fibres | None, correct: bool) -> None:
        self._is_corrected = correct
        domain = monodomain.domain
        estimate = partial(self._estimated, monodomain, fibres)
        found = estimate() if domain.data.comm else on_root(domain.comm, estimate)
        self.correction, whole, self._regions = found
        self.uncorrected = whole.uncorrected
        self.expected = whole.expected
        self.gains = whole.gains

    def _estimated(
        self, monodomain: "Monodomain", fibres: Fibres | None
    ) -> tuple[VelocityCorrection | None, _Typical, list[_Typical]]:
        """Return the correction, and means over the tissue and over each region of like model and D."""
        mesh = monodomain.domain.data
        cells = np.arange(len(mesh.cells))
        frames = cell_frames(mesh, fibres, cells)
        at_rest, per_potential = monodomain.conductivity.undeformed(frames[:, 0])
        at_rest /= monodomain.chi
        per_potential /= monodomain.chi
        physical = (at_rest, per_potential)
        kinds = np.zeros(len(cells), dtype=int)
        if isinstance(monodomain.cells, IonicModelMap):
            kinds = monodomain.cells.choose(cells, mesh.centroids)

        bare = Tissue(frames, kinds, ())
        counted = np.asarray(at_rest.any(axis=(1, 2)))
        own = cells[mesh.counted][counted[mesh.counted]]
        growths = _growths(mesh, bare.on_axes(per_potential)[own] / bare.on_axes(at_rest)[own])
        population = monodomain.membrane.population
        chains = [Cable(*cell, monodomain.chi**-2) for cell in zip(population.models, population.starts)]

        def responses() -> list[CableResponse]:
            return [CableResponse(chain, growths, monodomain.dt, monodomain.is_explicit) for chain in chains]

        tissue = Tissue(frames, kinds, on_root(mesh.comm, responses) if mesh.comm else responses())
        counted &= tissue.conducts

        edges = Edges(monodomain.grid.subdivision)
        shares = expected_velocities(edges, tissue, physical, physical)[1]
        correction = calibrated(edges, tissue, physical) if self._is_corrected else None
        corrected = shares
        gains = np.ones((len(cells), mesh.dimension))
        if correction:
            corrected = expected_velocities(edges, tissue, physical, correction.corrected(*physical))[1]
            gains = correction.gains(*physical)
        traces = np.trace(at_rest, axis1=1, axis2=2)

        def typical(own: np.ndarray) -> _Typical:
            weights = mesh.volumes * own / global_sum(mesh, mesh.volumes * own)
            means = (global_sum(mesh, weights[:, None] * values) for values in (shares, corrected, gains))
            return _Typical(float(global_sum(mesh, weights * traces)), *means)

        octaves = np.log2(traces.clip(1e-300)).round()
        regions = [
            typical(counted & (kinds == kind) & (octaves == octave))
            for kind, octave in global_unique(mesh, np.column_stack([kinds, octaves])[counted])[0]
        ]
        return correction, typical(counted if regions else np.ones_like(counted)), regions

    def note(self) -> str:
        """Return a one-line summary of what the correction did."""
        if not self._regions:
            return "correct_speed: the tissue carries no wave, so nothing was corrected"
        dimension = len(self.gains)
        return (
            f"correct_speed: the conductivity is {self.gains[0]:.2f} times the physical one along the fibres "
            f"and {self.gains[1:].mean():.2f} across, where the conduction velocities would have been "
            f"{self.uncorrected[0]:.0%} and {self.uncorrected[1:dimension].mean():.0%} of their converged "
            f"values. They should now be {self.expected.min():.0%} to {self.expected.max():.0%}, by direction"
        )

    def warning(self, may_correct: bool = True) -> str | None:
        """Return a warning, with a remedy, if the conduction velocities are unreliable, or else None."""
        if not self._regions:
            return None
        finer = "raise electrophysiology.divisions"
        where = " in one region" if len(self._regions) > 1 else ""
        poorest = max(self._regions, key=lambda region: region.gains.max())
        gain = poorest.gains.max()
        too_coarse = (
            f"the mesh is too coarse for the electrophysiology{where}: "
            f"correct_speed multiplies the conductivity by {gain:.0f}"
        )
        if gain > TRUSTED_GAIN:
            harm = "which smooths repolarisation and may make a stimulus fail"
            return f"{too_coarse}, {harm}. To trust it, {finer}."
        best = max(region.conductivity for region in self._regions)
        if gain > _WEAK_SOURCE_GAIN and best > _STRONG_SINK * poorest.conductivity:
            return f"{too_coarse}, and a wave may block falsely where it leaves. To trust it, {finer}."
        expected = np.concatenate([region.expected for region in self._regions])
        worst = expected[np.abs(expected - 1).argmax()]
        if abs(worst - 1) <= TRUSTED_ERROR:
            return None
        effect = "block" if worst < 0.05 else f"have about {worst:.0%} of their true conduction velocity"
        fix = f"To fix that, {finer}."
        if not may_correct:
            fix = f"To fix that, {finer} and lower its dt."
        elif not self._is_corrected:
            fix = f"Set electrophysiology.correct_speed = true, or {finer} and lower its dt."
        return (
            f"the mesh or the step is too coarse{where}: in the worst direction, waves will {effect}. {fix}"
        )
