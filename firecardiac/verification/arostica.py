"""Benchmark 1 of Aróstica et al. (2025): the viscoelastic dynamics of a left ventricle, in mm, ms and kPa."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from firecardiac.anatomy.landmarks import locate
from firecardiac.anatomy.rule_based_fibres import wall_depth
from firecardiac.case.schema.curves import Table
from firecardiac.core.text import read_text
from firecardiac.errors import InputError
from firecardiac.mechanics.boundary_conditions import Boundary, Dashpot, Pressure, Spring
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import Directions, at_points
from firecardiac.mesh.fields import PointValues
from firecardiac.meshing.shapes import revolved_wall
from firecardiac.models.contraction.activation import ActiveStress
from firecardiac.models.materials.green_rate import GreenRate
from firecardiac.models.materials.holzapfel_ogden import HolzapfelOgden
from firecardiac.output.recording.progress import Reporter
from firecardiac.verification.checks import Check
from firecardiac.verification.land import spheroid_coordinates

# The mesh spacing in mm, which gives about the 17,625 cells of the benchmark's own mesh. The solution depends
# on it, since springs along the normals of flat facets resist sliding.
SPACING = 4.0
# The short and long semi-axes of the endocardial and epicardial spheroids, in mm.
ENDO = np.array([25.0, 90.0])
EPI = np.array([35.0, 97.0])
# The benchmark's points p0 and p1, in our axes, in mm.
POINTS = ([30.0, 0.0, 25.0], [30.0, 0.0, 0.0])
# Our long axis is z and the benchmark's is x, so its (x, y, z) are our (z, x, y).
THEIR_AXES = [2, 0, 1]


def _rising(t: float, since: float) -> float:
    return (1 + np.tanh((t - since) / 0.005)) / 2


def _switch(t: float, start: float, end: float) -> float:
    """Return the benchmark's activation function a(t) in 1/s: 5 between two times, and −30 outside them."""
    return 35 * _rising(t, start) * (1 - _rising(t, end)) - 30


def _from_rest(rate: Callable[[float, float], float]) -> Table:
    times = np.linspace(0, 1, 1001)
    return Table(1000 * times, solve_ivp(rate, (0, 1), [0], t_eval=times, max_step=1e-3, rtol=1e-8).y[0])


def tension_curve(start: float, end: float) -> Table:
    """Return the benchmark's active tension τ in kPa, tabulated at each ms up to 1000 ms.

        τ' = −|a| τ + 150 a₊

    The activation function a is positive between the times `start` and `end`, which are in s.
    """

    def rate(t: float, tension: float) -> float:
        a = _switch(t, start, end)
        return -abs(a) * tension + 150 * max(a, 0)

    return _from_rest(rate)


def pressure_curve(alpha_pre: float, alpha_mid: float, sigma_pre: float, sigma_mid: float) -> Table:
    """Return the benchmark's cavity pressure p in kPa, tabulated at each ms up to 1000 ms.

        p' = −|b| p + σ_mid b₊ + σ_pre g,     b = a + α_pre g + α_mid

    Time is in s. a is the activation function, and g falls from 1 to 0 at the start of diastole.
    """

    def rate(t: float, pressure: float) -> float:
        before_diastole = 1 - _rising(t, 0.484)
        b = _switch(t, 0.17, 0.484) + alpha_pre * before_diastole + alpha_mid
        return -abs(b) * pressure + sigma_mid * max(b, 0) + sigma_pre * before_diastole

    return _from_rest(rate)


def drivers() -> tuple[Table, Table]:
    """Return the active tension and the cavity pressure of benchmark 1, in kPa."""
    return tension_curve(0.16, 0.484), pressure_curve(5, 1, 7, 16)


class _Fibres:
    """Fibres whose helix angle goes from −60° on the endocardium to 60° on the epicardium."""

    def __init__(self, domain: Domain) -> None:
        self._mesh = domain.data
        self._depth = wall_depth(domain)

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """Return the fibre and sheet directions at points in these cells, each of shape (points, 3)."""
        _, around, along = spheroid_coordinates(points, ENDO, EPI)
        along = -along  # the benchmark's code takes μ in [0, π], so its e_μ points to the apex
        depth = at_points(self._mesh, self._depth, cells, points)
        helix = np.radians(120 * depth - 60)[:, None]
        fibre = np.sin(helix) * along + np.cos(helix) * around
        return fibre, np.cross(fibre, np.cross(along, around))


def benchmark_model(pressures: Sequence[Pressure], base_stiffness: float) -> MechanicsModel:
    """Return the material and boundary conditions of both benchmarks. `base_stiffness` is in kPa/mm."""
    material = HolzapfelOgden(
        a=0.059,
        b=8.023,
        af=18.472,
        bf=16.026,
        as_=2.481,
        bs=11.12,
        afs=0.216,
        bfs=11.436,
        isochoric=True,
        switch_slope=100.0,
    )
    boundaries: list[Boundary] = [
        *pressures,
        Spring("base", base_stiffness, linear=True),
        Dashpot("base", 5.0),
        Spring("epi", 100.0, normal_only=True),
        Dashpot("epi", 5.0, normal_only=True),
    ]
    return MechanicsModel(
        material,
        ActiveStress(second_piola=True),
        GreenRate(100.0),
        boundaries,
        degree=1,
        zeta=0.0,
        bulk_modulus=1000.0,
        generalised_alpha=(0.2, 0.4),
    )


def displacements(spacing: float = SPACING, end: int = 1000) -> np.ndarray:
    """Run benchmark 1 to `end` ms, and return the displacements of its two points in mm.

    The shape is (end + 1, 6), with a row for each ms from 0. The components are in the benchmark's axes.
    """
    mesh = revolved_wall(spacing, [*ENDO], [*EPI], endo_top=90 * 5 / 17, epi_top=97 * 5 / 20)
    domain = Domain(mesh)
    tension, pressure = drivers()
    model = benchmark_model([Pressure("endo", pressure)], base_stiffness=0.1)
    mechanics = Mechanics(domain, model, fibres=_Fibres(domain), solver="condensed_lu", tolerance=1e-4)
    return traced(mechanics, tension, POINTS, range(1, end + 1))[:, :, THEIR_AXES].reshape(-1, 6)


def traced(
    mechanics: Mechanics, tension: Table, points: Sequence[Sequence[float]], times: range
) -> np.ndarray:
    """Advance the mechanics through `times` in ms, and return the displacements of `points` in mm.

    The shape is (times + 1, points, 3). The first row is the state at rest.
    """
    domain = mechanics.domain
    probes = PointValues(domain, [locate(domain.data, point) for point in points])
    reporter = Reporter(silent=domain.comm.rank > 0, to_stderr=True)
    rows = [np.zeros((len(points), 3))]
    with reporter.progress(0, times[-1]) as report:
        for time in times:
            mechanics.level.target = np.full_like(mechanics.level.start, tension(time))
            mechanics.advance(float(time))
            rows.append(probes.of(mechanics.displacement))
            report(time)
    return np.array(rows)


def read_reference(path: Path, points: int = 2) -> np.ndarray:
    """Read the participating groups' results from a CSV file, and convert them from s and m to ms and mm.

    Each row has the time, the mean displacements and their standard deviations.
    """
    try:
        table = np.loadtxt(read_text(path).splitlines(), delimiter=",", ndmin=2)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if table.shape[1] != 1 + 6 * points or not np.isfinite(table).all():
        raise InputError(
            f"{path}: should have {1 + 6 * points} columns: t in s, "
            f"then {3 * points} means and {3 * points} deviations in m."
        )
    return 1000 * table


def compared(computed: np.ndarray, reference: np.ndarray, dt: float = 1.0) -> list[Check]:
    """Compare each displacement component with the reference, at the time of its worst agreement.

    The tolerance is two standard deviations, or 2% of the point's peak displacement if that is larger.

    Args:
        computed: The displacements in mm, as `displacements` returns them.
        reference: The table from `read_reference`.
        dt: The time between the rows of `computed`, in ms.
    """
    times = reference[:, 0]
    means, deviations = np.split(reference[:, 1:], 2, axis=1)
    peaks = np.linalg.norm(means.reshape(len(times), -1, 3), axis=2).max(axis=0)
    checks = []
    for column in range(means.shape[1]):
        point, axis = divmod(column, 3)
        values = np.interp(times, dt * np.arange(len(computed)), computed[:, column])
        band = np.maximum(2 * deviations[:, column], 0.02 * peaks[point])
        worst = np.argmax(np.abs(values - means[:, column]) / band)
        name = f"p{point} u{'xyz'[axis]} (mm) at its worst, {times[worst]:.0f} ms"
        checks.append(Check(name, values[worst], means[worst, column], band[worst]))
    return checks


def arostica(reference: Path) -> list[Check]:
    """Run benchmark 1 for a whole beat, and compare it with the participating groups' CSV file.

    The file is read first, so that a mistake in it is reported before the long solve.
    """
    table = read_reference(reference)
    return compared(displacements(), table)
