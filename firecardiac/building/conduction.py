"""The Purkinje tree and the eikonal front of a case."""

import numpy as np

from firecardiac.building.activation_times import build_given_times
from firecardiac.building.cell_checks import Remarks
from firecardiac.building.mesh import indicator
from firecardiac.case.conduction import BlockSection, PurkinjeSection
from firecardiac.case.electrophysiology import ElectrophysiologySection
from firecardiac.case.geometry import MeshSection
from firecardiac.case.schema import Case
from firecardiac.cells.pulses import Pulses
from firecardiac.conduction.growth import Root, grown_tree
from firecardiac.conduction.network import Purkinje
from firecardiac.conduction.tree import Tree
from firecardiac.conduction.tree_files import read_tree
from firecardiac.electrophysiology.arrivals import FrontLaw
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.junctions import Junctions
from firecardiac.errors import InputError, located
from firecardiac.geometry.landmarks import as_point
from firecardiac.geometry.meshdata import MeshData


def _tree(section: PurkinjeSection, mesh: MeshData) -> Tree:
    if section.file:
        with located("his"):
            his = [as_point(mesh, point).tolist() for point in section.his_points]
        return read_tree(section.file, section.unit, his or None, mesh.dimension, section.join)
    roots = [Root(**root.model_dump()) for root in section.roots or ()]
    return grown_tree(mesh, roots or None, section.spacing, section.reach, section.seed)


def _blocked(tree: Tree, block: BlockSection, mesh: MeshData) -> Tree:
    edges = tree.crossing(indicator(block, mesh))
    if block.branch is not None:
        edges &= tree.in_branch(block.branch)
    return tree.blocked(edges, block.delay or np.inf)


def build_purkinje(case: Case, mesh: MeshData) -> Purkinje | None:
    """What [purkinje] describes, if the case has it."""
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
    return Purkinje(tree, pacing=pacing, **{key: getattr(section, key) for key in keys})


def check_junctions(
    junctions: Junctions, is_paced_elsewhere: bool, notes: list[str], warnings: list[str]
) -> None:
    """Say what the tree reaches. It is an InputError if nothing could ever excite the muscle."""
    purkinje = junctions.purkinje
    tree = purkinje.tree
    reached = np.count_nonzero(tree.reached()[junctions.nodes])
    if not is_paced_elsewhere and not (reached and purkinje.pacing):
        cause = "blocks or gaps part the His bundle from every junction" if purkinje.pacing else "count is 0"
        raise InputError(
            f"purkinje: the tree reaches no muscle, since {cause}. Mend that, or add a [[stimulus]]."
        )
    notes.append(
        f"Purkinje tree: {tree.lengths.sum():,.0f} mm of cable and {len(junctions.nodes)} junctions, "
        f"of which the His bundle reaches {reached}"
    )
    notes += [f"Purkinje tree: {note}" for note in tree.notes]
    warnings += [f"purkinje.file: {warning}" for warning in tree.warnings]
    if loose := len(tree.junctions) - len(junctions.nodes):
        warnings.append(
            f"purkinje: {loose} of the tree's {len(tree.junctions)} junctions touch no muscle, "
            "and are left out. Move the tree, or raise purkinje.radius."
        )
    if purkinje.pacing and purkinje.pacing.period and purkinje.pacing.period < purkinje.refractory:
        warnings.append("purkinje.period: is shorter than purkinje.refractory, so beats will be dropped.")


def build_front_law(
    section: ElectrophysiologySection,
    conductivity: Conductivity,
    mesh: MeshData,
    origin: MeshSection | None = None,
    remarks: Remarks | None = None,
) -> FrontLaw:
    """That of [electrophysiology.eikonal]. A region scales its speeds by the root of its conductivity."""
    eikonal = section.eikonal
    if not eikonal:
        return FrontLaw()
    given = build_given_times(eikonal.times, mesh, origin, remarks or Remarks()) if eikonal.times else None
    speeds = None
    if eikonal.speeds:
        across = np.broadcast_to(conductivity.D0, len(mesh.cells)) / section.D0
        along = across * (1 + conductivity.fibre_gain) / (1 + section.fibre_gain)
        factors = np.sqrt(np.column_stack([along, across, across]))
        speeds = (factors * [*eikonal.speeds, eikonal.speeds[-1]][:3])[:, : mesh.dimension]
    return FrontLaw(speeds, eikonal.feedback, eikonal.refractory, given)
