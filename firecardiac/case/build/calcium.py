"""Build the prescribed calcium transient of a case."""

import numpy as np

from firecardiac.case.build.fields import check_defined, vertex_values
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.curves import curve
from firecardiac.case.tables.units import CALCIUM_UNITS
from firecardiac.errors import InputError, located
from firecardiac.mesh.meshdata import MeshData
from firecardiac.models.contraction.calcium_transient import PrescribedCalcium, two_exponentials

# The time between samples of a transient, in ms.
_SAMPLING = 0.25
# The maximum duration of a transient that does not repeat, in ms.
_LONGEST = 10_000.0
# The plausible range of a myocyte's peak calcium, in µM.
_LIKELY_PEAKS = (0.2, 20.0)
# The fraction of its amplitude that a transient may have left when the next one begins.
_LEFT_OVER = 0.05


def build_calcium(case: Case, mesh: MeshData, warnings: list[str]) -> PrescribedCalcium | None:
    """Build the transient that [calcium] describes, or return None. Any warnings are added to `warnings`."""
    section = case.calcium
    if not section:
        return None
    times = np.arange(0, (section.period or _LONGEST) + _SAMPLING, _SAMPLING)
    if section.transient is None:
        values = two_exponentials(times, section.rest, section.peak, section.rise, section.decay)
    else:
        transient = curve(section.transient, CALCIUM_UNITS)
        values = np.array([transient(time) for time in times], dtype=float)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("calcium.transient: is negative or undefined at some time. Give calcium in µM.")
    if not _LIKELY_PEAKS[0] <= values.max() <= _LIKELY_PEAKS[1]:
        warnings.append(f"calcium: peaks at {values.max():.3g} µM, where a cell's is near 1. Check its unit.")
    if section.period and values[-1] - values[0] > _LEFT_OVER * np.ptp(values):
        warnings.append("calcium: has not returned to rest when its period ends. Shorten the transient.")
    with located("calcium.activation_time"):
        onsets = vertex_values(section.activation_time, mesh)
        check_defined(section.activation_time, onsets, mesh)
    return PrescribedCalcium(times, values, onsets, section.period)
