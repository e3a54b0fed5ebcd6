"""Settings of the fronts, the tree and the two domains that are valid, but look like slips of unit."""

from collections.abc import Iterator

import numpy as np

from firecardiac.case.electrophysiology import ElectrophysiologySection
from firecardiac.case.schema import Case
from firecardiac.electrophysiology.eikonal import Eikonal
from firecardiac.electrophysiology.given_times import GivenTimes
from firecardiac.electrophysiology.myocardium import Myocardium
from firecardiac.electrophysiology.reaction_eikonal import ReactionEikonal

# In mm/ms: from a scar's border to twice the speed of a Purkinje fibre.
_SPEEDS = (0.01, 8.0)
# In S/m: three times the greatest of the usual intracellular conductivities.
_INTRACELLULAR = 1.0
# Points in cm, if taken for mm, span less than this part of the mesh.
_SHRUNK = 0.15
# No map of a heart is over in this many ms, while every map in seconds is.
_BRIEF = 1.0


def _speed(key: str, speeds: list[float]) -> Iterator[str]:
    if not all(_SPEEDS[0] <= speed <= _SPEEDS[1] for speed in speeds):
        yield f"{key}: no heart conducts at that speed. Give it in mm/ms, which is m/s."


def _size(key: str, points: np.ndarray, extent: float) -> Iterator[str]:
    size = np.ptp(points, axis=0).max()
    if 0 < size < _SHRUNK * extent:
        yield f"{key}: its points span {size:.3g} mm, and the mesh {extent:.3g}. Set the unit beside it."


def _times(given: GivenTimes, has_a_unit: bool, extent: float) -> Iterator[str]:
    key = "electrophysiology.eikonal.times"
    if given.points is not None and not has_a_unit:
        yield from _size(f"{key}.file", given.points, extent)
    times = given.times[given.times >= 0]
    duration = np.ptp(times) if len(times) else 0
    if 0 < duration < _BRIEF:
        yield f"{key}: they span only {duration:.3g} ms. Give them in ms, or head their column 't (s)'."


def _conductivity(section: ElectrophysiologySection) -> Iterator[str]:
    along = section.D0 * (1 + section.fibre_gain) * section.volume_capacitance / 1000
    inside = along * (1 + 1 / section.ratios[0])
    if section.extracellular_ratio and inside > _INTRACELLULAR:
        yield (
            f"electrophysiology.intracellular: {inside:.3g} S/m is far above a heart's. "
            "If it is in mS/cm, divide it and extracellular by 10."
        )


def conduction_warnings(case: Case, tissue: Myocardium) -> Iterator[str]:
    """For a tissue that was built from a case. Every rank must call it."""
    section = case.electrophysiology
    assert section
    yield from _conductivity(section)
    if case.purkinje and tissue.junctions:
        yield from _speed("purkinje.speed", [case.purkinje.speed])
        if case.purkinje.file and not case.purkinje.unit:
            yield from _size(
                "purkinje.file", tissue.junctions.purkinje.tree.points, tissue.domain.given.extent
            )
    if not isinstance(tissue, Eikonal | ReactionEikonal):
        return
    for index, (stimulus, _) in enumerate(tissue.stimuli):
        if stimulus.amplitude <= 0:
            yield f"stimulus.{index}: starts no front, since it does not depolarise. Make it positive."
    if eikonal := section.eikonal:
        yield from _speed("electrophysiology.eikonal.speeds", eikonal.speeds or [])
        if eikonal.times and (given := tissue.arrivals.law.given):
            yield from _times(given, bool(eikonal.times.unit), tissue.domain.given.extent)
