"""Build the Purkinje network and the eikonal model of a case, and warn about its conduction settings.

The warnings cover settings that are valid but probably unintended, such as a value in the wrong unit.
"""

from collections.abc import Iterator

import numpy as np

from firecardiac.anatomy.landmarks import as_point, nearest_in_mesh
from firecardiac.case.build.activation_times import build_prescribed_times
from firecardiac.case.build.ionic_checks import Messages
from firecardiac.case.build.mesh import indicator
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.conduction import BlockSection, PurkinjeSection
from firecardiac.case.schema.electrophysiology import ElectrophysiologySection
from firecardiac.case.schema.mesh import MeshSection
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.eikonal.activation import EikonalLaw
from firecardiac.electrophysiology.eikonal.model import Eikonal
from firecardiac.electrophysiology.eikonal.prescribed_times import PrescribedTimes
from firecardiac.electrophysiology.eikonal.reaction_eikonal import ReactionEikonal
from firecardiac.electrophysiology.eikonal.sites import EarliestSites
from firecardiac.electrophysiology.myocardium import Myocardium
from firecardiac.electrophysiology.purkinje.files import read_tree
from firecardiac.electrophysiology.purkinje.growth import Root, grow_tree
from firecardiac.electrophysiology.purkinje.junctions import Junctions
from firecardiac.electrophysiology.purkinje.network import PurkinjeNetwork
from firecardiac.electrophysiology.purkinje.tree import PurkinjeTree
from firecardiac.errors import InputError, located
from firecardiac.mesh.meshdata import MeshData
from firecardiac.models.ionic.minimal import MinimalModel
from firecardiac.models.ionic.pulses import Pulses

# The plausible conduction velocities in mm/ms, from a scar's border zone to twice a Purkinje fibre's.
_VELOCITIES = (0.01, 8.0)
# The maximum plausible intracellular conductivity in S/m, which is three times the highest usual value.
_INTRACELLULAR = 1.0
# A site of earliest activation that is farther than this from the tissue, in mm, gets a warning.
_STRAY_SITE = 5.0
# Points in cm that are read as mm span less than this fraction of the mesh.
_SHRUNK = 0.15
# An activation map that spans less than this many ms is probably in seconds.
_BRIEF = 1.0
# No heart's activation map spans more than this many ms.
_LONG = 1000.0
# marching.c treats two wavefronts on an edge as one, unless they are this many crossing times apart.
_CROSSINGS_IN_A_BEAT = 2.5
# D1 / D0, above which D0 hardly matters to the conduction velocity.
_MOSTLY_D1 = 4.0
# The amplitude × duration, a rise in v, above which a wide stimulus overdrives the minimal model.
_OVERDRIVING = 4.0
# The fraction of the tissue above which the first stimulus counts as wide.
_WIDE = 0.5
# The same fraction for a later stimulus.
_WIDE_IF_LATER = 0.05


def _tree(section: PurkinjeSection, mesh: MeshData) -> PurkinjeTree:
    if section.file:
        with located("his"):
            his = [as_point(mesh, point).tolist() for point in section.his_points]
        return read_tree(section.file, section.unit, his or None, mesh.dimension, section.join)
    roots = [Root(**root.model_dump()) for root in section.roots or ()]
    return grow_tree(mesh, roots or None, section.spacing, section.reach, section.seed)


def _blocked(tree: PurkinjeTree, block: BlockSection, mesh: MeshData) -> PurkinjeTree:
    edges = tree.crossing(indicator(block, mesh))
    if block.branch is not None:
        edges &= tree.in_branch(block.branch)
    return tree.blocked(edges, block.delay or np.inf)


def build_purkinje(case: Case, mesh: MeshData) -> PurkinjeNetwork | None:
    """Build the Purkinje network that [purkinje] describes, or return None if the case has none."""
    section = case.purkinje
    if not section:
        return None
    with located("purkinje"):
        tree = _tree(section, mesh)
    for index, block in enumerate(section.blocks):
        with located(f"purkinje.blocks.{index}"):
            tree = _blocked(tree, block, mesh)
    pacing = None if section.count == 0 else Pulses(section.start, period=section.period, count=section.count)
    keys = ("speed", "anterograde", "retrograde", "refractory", "radius")
    return PurkinjeNetwork(tree, pacing=pacing, **{key: getattr(section, key) for key in keys})


def check_junctions(
    junctions: Junctions, is_paced_elsewhere: bool, notes: list[str], warnings: list[str]
) -> None:
    """Add notes and warnings about the Purkinje-muscle junctions that the His bundle reaches.

    Raises:
        InputError: If neither the network nor any other pacing could ever activate the muscle.
    """
    purkinje = junctions.purkinje
    tree = purkinje.tree
    reached = np.count_nonzero(tree.reached()[junctions.nodes])
    if not is_paced_elsewhere and not (reached and purkinje.pacing):
        cause = (
            "blocks or gaps cut the His bundle off from every junction" if purkinje.pacing else "count is 0"
        )
        raise InputError(
            f"purkinje: the network reaches no muscle, since {cause}. Correct that, or add a [[stimulus]]."
        )
    notes.append(
        f"Purkinje network: {tree.lengths.sum():,.0f} mm of cable and {len(junctions.nodes)} junctions, "
        f"of which the His bundle reaches {reached}"
    )
    notes += [f"Purkinje network: {note}" for note in tree.notes]
    warnings += [f"purkinje.file: {warning}" for warning in tree.warnings]
    if loose := len(tree.junctions) - len(junctions.nodes):
        warnings.append(
            f"purkinje: {loose} of the network's {len(tree.junctions)} junctions touch no muscle, "
            "and are left out. Move the network, or raise purkinje.radius."
        )
    if purkinje.pacing and purkinje.pacing.period and purkinje.pacing.period < purkinje.refractory:
        warnings.append("purkinje.period: is shorter than purkinje.refractory, so beats will be dropped.")


def build_eikonal_law(
    section: ElectrophysiologySection,
    conductivity: Conductivity,
    mesh: MeshData,
    origin: MeshSection | None = None,
    remarks: Messages | None = None,
) -> EikonalLaw:
    """Build the eikonal model's settings from [electrophysiology.eikonal].

    In a region, the conduction velocities scale with the square root of the diffusivity.

    Args:
        section: The [electrophysiology] section.
        conductivity: The diffusivity in each cell, with the regions applied.
        mesh: The mesh, or this rank's local mesh.
        origin: The [mesh] section that the mesh was built from, for activation times stored in its file.
        remarks: The messages to which notes and warnings are added.
    """
    eikonal = section.eikonal
    if not eikonal:
        return EikonalLaw()
    given = (
        build_prescribed_times(eikonal.times, mesh, origin, remarks or Messages()) if eikonal.times else None
    )
    sites = None
    if eikonal.sites:
        with located("electrophysiology.eikonal.sites.points"):
            points = np.array([as_point(mesh, point) for point in eikonal.sites.points])
        sites = EarliestSites(points, np.array(eikonal.sites.times), eikonal.sites.period)
    speeds = None
    if eikonal.speeds:
        across = np.broadcast_to(conductivity.D0, len(mesh.cells)) / section.D0
        along = across * (1 + conductivity.fibre_gain) / (1 + section.fibre_gain)
        factors = np.sqrt(np.column_stack([along, across, across]))
        speeds = (factors * [*eikonal.speeds, eikonal.speeds[-1]][:3])[:, : mesh.dimension]
    return EikonalLaw(speeds, eikonal.feedback, eikonal.refractory, given, sites)


def _velocity_warnings(key: str, speeds: list[float]) -> Iterator[str]:
    if not all(_VELOCITIES[0] <= speed <= _VELOCITIES[1] for speed in speeds):
        yield f"{key}: no heart conducts at that velocity. Give it in mm/ms, which is m/s."


def _size_warnings(key: str, points: np.ndarray, extent: float) -> Iterator[str]:
    size = np.ptp(points, axis=0).max()
    if 0 < size < _SHRUNK * extent:
        yield f"{key}: its points span {size:.3g} mm, and the mesh {extent:.3g}. Set the unit beside it."


def _time_warnings(
    given: PrescribedTimes, has_a_unit: bool, mesh: MeshData, dropped: dict[str, int]
) -> Iterator[str]:
    key = "electrophysiology.eikonal.times"
    if dropped.get("outside"):
        yield f"{key}: left out {dropped['outside']} of its {len(given.times)} points, which miss the tissue."
    if given.points is not None and not has_a_unit:
        yield from _size_warnings(f"{key}.file", given.points, mesh.extent)
    times = given.times[np.isfinite(given.times)]
    duration = np.ptp(np.concatenate(mesh.from_all(np.sort(times)[[0, -1]] if len(times) else times)))
    if duration > _LONG:
        yield (
            f"{key}: they span {duration:g} ms. Check their unit, "
            "and list any values that mark an absent time under the key missing."
        )
    if 0 < duration < _BRIEF:
        yield f"{key}: they span only {duration:.3g} ms. Give them in ms, or head their column 't (s)'."


def _conductivity_warnings(section: ElectrophysiologySection) -> Iterator[str]:
    along = section.D0 * (1 + section.fibre_gain) * section.volume_capacitance / 1000
    inside = along * (1 + 1 / section.ratios[0])
    if section.extracellular_ratio and inside > _INTRACELLULAR:
        yield (
            f"electrophysiology.intracellular: {inside:.3g} S/m is far above a heart's. "
            "If it is in mS/cm, divide it and extracellular by 10."
        )


def _period_warnings(case: Case, tissue: Eikonal | ReactionEikonal) -> Iterator[str]:
    law = tissue.arrivals.law
    periods = {
        f"stimulus.{index}": pulse.period for index, pulse in enumerate(case.stimulus) if pulse.count != 1
    }
    periods["electrophysiology.eikonal.times"] = law.given.period if law.given else None
    for key, period in periods.items():
        if period and period < law.refractory:
            yield (
                f"{key}.period: is shorter than electrophysiology.eikonal.refractory, {law.refractory:g} ms, "
                "so beats will be dropped. Lower that for a fast rhythm."
            )
    shortest = min(
        filter(None, [*periods.values(), case.purkinje.period if case.purkinje else None]), default=np.inf
    )
    if (crossing := tissue.arrivals.front.longest_crossing) > shortest / _CROSSINGS_IN_A_BEAT:
        yield (
            f"the slowest edge of the mesh takes {crossing:.0f} ms to cross, "
            f"so beats {shortest:g} ms apart may "
            "be dropped there. Raise electrophysiology.divisions."
        )


def _slow_region_warnings(case: Case) -> Iterator[str]:
    section = case.electrophysiology
    assert section
    if section.has_a_front and section.eikonal and section.eikonal.speeds:
        return
    for index, region in enumerate(case.region):
        D0 = region.electrophysiology.get("D0", section.D0)
        if "D1" not in region.electrophysiology and 0 < D0 < min(section.D0, section.D1 / _MOSTLY_D1):
            yield (
                f"region.{index}: lowers D0 but not D1, which then keeps the conduction velocity "
                "at much of its usual value. "
                f"For slow tissue, set D1 = {section.D1 * D0 / section.D0:.2g} there too."
            )


def _overdriving_warnings(case: Case, tissue: Myocardium) -> Iterator[str]:
    """Warn of a wide stimulus that drives the minimal model far above a myocyte's peak potential.

    The paper's amplitude does so, unless diffusion carries the current away.
    """
    is_minimal = all(isinstance(model, MinimalModel) for model in tissue.membrane.population.models)
    first = min((pulse.start for pulse in case.stimulus), default=0)
    grid = tissue.grid
    for index, (stimulus, nodes) in enumerate(tissue.stimuli if is_minimal else ()):
        share = grid.comm.allreduce(grid.mass[nodes].sum()) / grid.comm.allreduce(grid.mass.sum())
        is_wide = share > (_WIDE_IF_LATER if stimulus.start > first else _WIDE)
        if is_wide and stimulus.ceiling is None and stimulus.amplitude * stimulus.duration > _OVERDRIVING:
            yield (
                f"stimulus.{index}: covers {share:.0%} of the tissue, and can drive it to hundreds of mV, "
                "which prolongs its action potential and widens the stimulus. Set ceiling = 1.5 in it."
            )


def conduction_warnings(case: Case, tissue: Myocardium) -> Iterator[str]:
    """Yield warnings about the conduction settings of a tissue built from a case. Every rank must call it."""
    section = case.electrophysiology
    assert section
    yield from _conductivity_warnings(section)
    if case.purkinje and tissue.junctions:
        yield from _velocity_warnings("purkinje.speed", [case.purkinje.speed])
        if case.purkinje.file and not case.purkinje.unit:
            yield from _size_warnings(
                "purkinje.file", tissue.junctions.purkinje.tree.points, tissue.domain.given.extent
            )
    yield from _slow_region_warnings(case)
    if not isinstance(tissue, Eikonal | ReactionEikonal):
        yield from _overdriving_warnings(case, tissue)
        return
    yield from _period_warnings(case, tissue)
    for index, (stimulus, _) in enumerate(tissue.stimuli):
        if stimulus.amplitude <= 0:
            yield f"stimulus.{index}: starts no wavefront, since it does not depolarise. Make it positive."
    if eikonal := section.eikonal:
        yield from _velocity_warnings("electrophysiology.eikonal.speeds", eikonal.speeds or [])
        for index, point in enumerate(eikonal.sites.points if eikonal.sites else ()):
            if (distance := nearest_in_mesh(tissue.domain.given, np.array(point))[2]) > _STRAY_SITE:
                key = f"electrophysiology.eikonal.sites.points.{index}"
                yield f"{key}: is {distance:.0f} mm from the tissue. Check it."
        if eikonal.times and (given := tissue.arrivals.law.given):
            yield from _time_warnings(
                given, bool(eikonal.times.unit), tissue.domain.given, tissue.arrivals.dropped_points
            )
