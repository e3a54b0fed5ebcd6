"""The Purkinje tree and the eikonal front of a case."""

from pathlib import Path

import numpy as np

from firecardiac.building.mesh import indicator
from firecardiac.case.conduction import BlockSection, PurkinjeSection, TimesSection
from firecardiac.case.electrophysiology import ElectrophysiologySection
from firecardiac.case.schema import Case
from firecardiac.case.table_units import last_time_unit, unit_of_x
from firecardiac.case.tables import read_numbers
from firecardiac.cells.pulses import Pulses
from firecardiac.conduction.growth import Root, grown_tree
from firecardiac.conduction.network import Purkinje
from firecardiac.conduction.tree import Tree
from firecardiac.conduction.tree_files import read_tree
from firecardiac.electrophysiology.arrivals import FrontLaw
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.given_times import GivenTimes
from firecardiac.electrophysiology.junctions import Junctions
from firecardiac.errors import InputError, located, suggestion
from firecardiac.geometry.landmarks import as_point
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.readers.formats import read_raw
from firecardiac.geometry.units import millimetres_in, unit_of
from firecardiac.storage.results import Results

_TEXT_SUFFIXES = (".csv", ".txt", ".dat", ".tsv")


def _tree(section: PurkinjeSection, mesh: MeshData) -> Tree:
    if section.file:
        with located("his"):
            his = section.his and as_point(mesh, section.his).tolist()
        return read_tree(section.file, section.unit, his, mesh.dimension)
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
    if loose := len(tree.junctions) - len(junctions.nodes):
        warnings.append(
            f"purkinje: {loose} of the tree's {len(tree.junctions)} junctions touch no muscle, "
            "and are left out. Move the tree, or raise purkinje.radius."
        )
    if purkinje.pacing and purkinje.pacing.period and purkinje.pacing.period < purkinje.refractory:
        warnings.append("purkinje.period: is shorter than purkinje.refractory, so beats will be dropped.")


def _array(arrays: dict[str, np.ndarray], name: str | None) -> np.ndarray:
    scalars = {key: values.ravel() for key, values in arrays.items() if values.size == len(values)}
    name = name or "activation_time"
    if name not in scalars:
        raise InputError(f"field: there is no point array '{name}'. {suggestion(name, scalars)}")
    return scalars[name].astype(float)


def _times_and_points(section: TimesSection, mesh: MeshData) -> tuple[np.ndarray, np.ndarray | None]:
    if not section.file:
        return _array(mesh.point_data, section.field), None
    path = Path(section.file)
    if path.name == "maps.h5":
        results = Results(path.parents[1])
        return _array(results.maps, section.field), results.fine_points
    if path.suffix.lower() not in _TEXT_SUFFIXES:
        raw = read_raw(path)
        points = millimetres_in(unit_of(path, section.unit)) * raw.points[:, : mesh.dimension]
        with located(path):
            return _array(raw.point_data, section.field), points
    rows, header = read_numbers(path)
    rows[:, -1] *= last_time_unit(header)
    if rows.shape[1] == mesh.dimension + 1:
        return rows[:, -1], millimetres_in(section.unit or unit_of_x(header) or "mm") * rows[:, :-1]
    if rows.shape != (mesh.vertex_count, 1):
        raise InputError(
            f"{path}: has {len(rows):,} rows of {rows.shape[1]}. Give one time for each of the mesh's "
            f"{mesh.vertex_count:,} vertices, or rows of {mesh.dimension} coordinates and a time."
        )
    return rows[mesh.vertex_numbers, 0], None


def build_front_law(
    section: ElectrophysiologySection, conductivity: Conductivity, mesh: MeshData
) -> FrontLaw:
    """That of [electrophysiology.eikonal]. A region scales its speeds by the root of its conductivity."""
    eikonal = section.eikonal
    if not eikonal:
        return FrontLaw()
    given = None
    if eikonal.times:
        with located("electrophysiology.eikonal.times"):
            given = GivenTimes(
                *_times_and_points(eikonal.times, mesh), eikonal.times.start, eikonal.times.period
            )
    speeds = None
    if eikonal.speeds:
        across = np.broadcast_to(conductivity.D0, len(mesh.cells)) / section.D0
        along = across * (1 + conductivity.fibre_gain) / (1 + section.fibre_gain)
        factors = np.sqrt(np.column_stack([along, across, across]))
        speeds = (factors * [*eikonal.speeds, eikonal.speeds[-1]][:3])[:, : mesh.dimension]
    return FrontLaw(speeds, eikonal.feedback, eikonal.refractory, given)
