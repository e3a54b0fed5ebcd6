"""Fit the passive stiffness, so that unloading the imaged heart gives the volume of Klotz's curve."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

import numpy as np

from firecardiac.anatomy.landmarks import cavity_volume
from firecardiac.case.build.fibres import build_fibres
from firecardiac.case.build.mechanics import build_model, build_unloaded, mechanics_preset
from firecardiac.case.loading import load_case
from firecardiac.case.schema.case import Case
from firecardiac.core.parallel import Comm
from firecardiac.errors import SolverError
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.meshdata import MeshData
from firecardiac.workflows.calibration.parameters import stiffened
from firecardiac.workflows.calibration.targets import Klotz

# The part of the unloaded volume by which the fit may miss. Klotz's own scatter is several times that.
_TOLERANCE = 0.03
_MOST_TRIALS = 8
# A first guess at d ln(V − V0) / d ln(stiffness), and the most that one trial may change the stiffness by.
_SLOPE = -0.35
_MOST_CHANGE = math.log(4)
# In seconds.
_LONGEST_SILENCE = 15.0


@dataclass(frozen=True)
class PassiveFit:
    """The `factor` on every modulus, the stress-free `points` in mm, and the left cavity's mm³ there."""

    factor: float
    points: np.ndarray
    volume: float


def _load_reporter(say: Callable[[str], None]) -> Callable[[float], None]:
    """Says how much of the pressure an unloading has reached, if it has been silent for a while."""
    last = monotonic()

    def report(fraction: float) -> None:
        nonlocal last
        if monotonic() - last > _LONGEST_SILENCE:
            last = monotonic()
            say(f"    {fraction:.0%} of the pressure is on")

    return report


def fit_stiffness(
    case: Case, mesh: MeshData, klotz: Klotz, comm: Comm, say: Callable[[str], None]
) -> PassiveFit:
    """The secant method, with an unloading for each trial. The case has to have [mechanics.unloading]."""
    assert case.mechanics and case.mechanics.unloading
    left = case.circulation[0].surfaces[0]
    domain = Domain(mesh, comm, overlap=mechanics_preset(case).vertex_overlap())
    fibres = build_fibres(case, domain, [])
    imaged_volume = cavity_volume(mesh, left)
    wanted = klotz.unloaded_volume * imaged_volume / klotz.volume

    trials: list[tuple[float, float, MeshData]] = []
    logarithm = 0.0
    slope = _SLOPE
    for _ in range(_MOST_TRIALS):
        trial = load_case(case, stiffened(case, math.exp(logarithm)))
        say(f"  {math.exp(logarithm):.3g} times as stiff: unloading")
        try:
            shape = build_unloaded(trial, build_model(trial, mesh), domain, fibres, _load_reporter(say))
        except SolverError as error:
            say(f"  {math.exp(logarithm):.3g} times as stiff: {error}")
            logarithm = (logarithm + trials[-1][0]) / 2 if trials else logarithm + _MOST_CHANGE
            continue
        volume = cavity_volume(shape, left)
        say(f"  {math.exp(logarithm):.3g} times as stiff: unloads to {volume / wanted:.0%} of Klotz's volume")
        miss = math.log(max(imaged_volume - volume, 1e-3 * wanted) / (imaged_volume - wanted))
        if trials:
            slope = min((miss - trials[-1][1]) / (logarithm - trials[-1][0]), _SLOPE / 4)
        trials.append((logarithm, miss, shape))
        if abs(volume - wanted) < _TOLERANCE * wanted:
            break
        logarithm -= min(max(miss / slope, -_MOST_CHANGE), _MOST_CHANGE)
    if not trials:
        raise SolverError(
            "no stiffness let the mesh be unloaded. Check its supports, or lower its pressures."
        )

    logarithm, _, shape = min(trials, key=lambda trial: abs(trial[1]))
    return PassiveFit(math.exp(logarithm), shape.points, cavity_volume(shape, left))
