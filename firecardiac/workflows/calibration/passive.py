"""The fit of the passive stiffness, so that the imaged heart unloads to the volume of Klotz's curve."""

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

# The allowed relative error in the unloaded volume. The scatter in Klotz's own data is several times that.
_TOLERANCE = 0.03
_MAX_TRIALS = 8
# The initial estimate of d ln(V − V0) / d ln(stiffness).
_SLOPE = -0.35
# The maximum change in ln(stiffness) in one trial.
_MAX_CHANGE = math.log(4)
_SECONDS_BETWEEN_REPORTS = 15.0


@dataclass(frozen=True)
class PassiveFit:
    """The result of fitting the passive stiffness.

    Attributes:
        factor: The factor on every modulus of the material.
        points: The vertex coordinates of the unloaded configuration, in mm.
        volume: The volume of the unloaded left cavity, in mm³.
    """

    factor: float
    points: np.ndarray
    volume: float


def _load_reporter(say: Callable[[str], None]) -> Callable[[float], None]:
    """Return a callback that occasionally reports the fraction of the pressure that has been applied."""
    last = monotonic()

    def report(fraction: float) -> None:
        nonlocal last
        if monotonic() - last > _SECONDS_BETWEEN_REPORTS:
            last = monotonic()
            say(f"    {fraction:.0%} of the pressure is on")

    return report


def fit_stiffness(
    case: Case, mesh: MeshData, klotz: Klotz, comm: Comm, say: Callable[[str], None]
) -> PassiveFit:
    """Find the factor on the passive moduli by the secant method, with one unloading for each trial.

    The case must have a [mechanics.unloading] table. `say` is called with each line of progress.
    """
    assert case.mechanics and case.mechanics.unloading
    left = case.circulation[0].surfaces[0]
    domain = Domain(mesh, comm, overlap=mechanics_preset(case).vertex_overlap())
    fibres = build_fibres(case, domain, [])
    imaged_volume = cavity_volume(mesh, left)
    wanted = klotz.unloaded_volume * imaged_volume / klotz.volume

    trials: list[tuple[float, float, MeshData]] = []
    logarithm = 0.0
    slope = _SLOPE
    for _ in range(_MAX_TRIALS):
        trial = load_case(case, stiffened(case, math.exp(logarithm)))
        say(f"  {math.exp(logarithm):.3g} times as stiff: unloading")
        try:
            shape = build_unloaded(trial, build_model(trial, mesh), domain, fibres, _load_reporter(say))
        except SolverError as error:
            say(f"  {math.exp(logarithm):.3g} times as stiff: {error}")
            logarithm = (logarithm + trials[-1][0]) / 2 if trials else logarithm + _MAX_CHANGE
            continue
        volume = cavity_volume(shape, left)
        say(f"  {math.exp(logarithm):.3g} times as stiff: unloads to {volume / wanted:.0%} of Klotz's volume")
        residual = math.log(max(imaged_volume - volume, 1e-3 * wanted) / (imaged_volume - wanted))
        if trials:
            slope = min((residual - trials[-1][1]) / (logarithm - trials[-1][0]), _SLOPE / 4)
        trials.append((logarithm, residual, shape))
        if abs(volume - wanted) < _TOLERANCE * wanted:
            break
        logarithm -= min(max(residual / slope, -_MAX_CHANGE), _MAX_CHANGE)
    if not trials:
        raise SolverError(
            "no stiffness let the mesh be unloaded. Check its supports, or lower its pressures."
        )

    logarithm, _, shape = min(trials, key=lambda trial: abs(trial[1]))
    return PassiveFit(math.exp(logarithm), shape.points, cavity_volume(shape, left))
