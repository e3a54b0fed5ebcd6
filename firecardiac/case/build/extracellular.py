"""Build the bath, the extracellular stimuli and the twelve-lead ECG of a case."""

from collections.abc import Iterator, Mapping

import numpy as np

from firecardiac.anatomy.coordinates import has_ventricles
from firecardiac.anatomy.landmarks import nearest_in_mesh
from firecardiac.case.build.mesh import indicator
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.extracellular import BathSection, EcgSection
from firecardiac.core.parallel import on_root, together
from firecardiac.electrophysiology.bidomain.extracellular import ExtracellularStimulus
from firecardiac.electrophysiology.ecg.twelve_leads import TwelveLeads
from firecardiac.electrophysiology.myocardium import Myocardium
from firecardiac.electrophysiology.volume_conductor import VolumeConductor
from firecardiac.errors import InputError, located
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.subdivision import refined
from firecardiac.meshing.bath import bath_around, bath_around_box, cell_subset
from firecardiac.meshing.torso import ELECTRODES, Chest
from firecardiac.models.ionic.pulses import Pulses

# A chest electrode that moves farther than this, in mm, gets a warning. It is about their spacing.
_FARTHEST_MOVE = 40.0


def _conductor(mesh: MeshData, usual: float, by_tag: Mapping[str, float]) -> VolumeConductor:
    values = np.full(len(mesh.cells), usual)
    for tag, value in by_tag.items():
        with located("conductivities"):
            values[mesh.in_region(tag)] = value
    return VolumeConductor(mesh, values)


def _coarse_bath(case: Case, section: BathSection, tissue: MeshData) -> tuple[MeshData, int]:
    """Return the bath's mesh, and the tissue's cell count at the resolution of their shared interface."""
    given = case.mesh
    if section.width is None:
        if not given.file or given.keep is None:
            raise InputError(
                "tag: needs a mesh.file that holds the bath too, and mesh.keep for the tissue's tags."
            )
        whole = read_mesh(
            given.file, given.unit, boundary_file=given.boundary_file, tag_array=given.tag_array
        )
        is_tissue = whole.in_region(given.keep)
        is_bath = whole.in_region(section.tag)
        if (is_bath & is_tissue).any():
            raise InputError(
                "tag: has cells that mesh.keep takes for tissue. Give each tag to one of the two."
            )
        return cell_subset(whole, is_bath), int(is_tissue.sum())
    widths = section.width if isinstance(section.width, list) else [section.width] * tissue.dimension
    if len(widths) != tissue.dimension:
        raise InputError(f"width: has {len(widths)} components, but the mesh is {tissue.dimension}D.")
    if given.size and given.spacing and not given.refine:
        bricks = np.ceil(np.divide(given.size, given.spacing) - 1e-9).prod()
        return bath_around_box(given.size, given.spacing, widths), int(bricks) * (2, 6)[len(widths) - 2]
    if given.size and tissue.dimension == 2:
        raise InputError("width: needs a box with no mesh.refine. Use electrophysiology.refine instead.")
    return bath_around(tissue, widths), tissue.cell_count


def build_bath(case: Case, domain: Domain) -> VolumeConductor | None:
    """Build the bath of [electrophysiology.bath], refined like the tissue. Every rank holds all of it."""
    electrophysiology = case.electrophysiology
    if not (electrophysiology and electrophysiology.bath):
        return None
    section = electrophysiology.bath
    tissue = domain.given

    def build() -> VolumeConductor:
        mesh, tissue_cells = _coarse_bath(case, section, tissue)
        divisions = electrophysiology.edge_divisions * round(
            (tissue.cell_count / tissue_cells) ** (1 / tissue.dimension)
        )
        fine = refined(mesh, divisions) if divisions > 1 else mesh
        return _conductor(fine, electrophysiology.bath_conductivity, section.conductivities)

    with located("electrophysiology.bath"):
        return on_root(domain.comm, build)


def build_extracellular_stimuli(case: Case, mesh: MeshData) -> list[ExtracellularStimulus]:
    """Build a stimulus for each [[extracellular_stimulus]] table."""
    stimuli = []
    for index, section in enumerate(case.extracellular_stimulus):
        amplitude = section.current or section.potential or 0.0
        pulses = Pulses(section.start, section.duration, amplitude, section.period, section.count)
        with located(f"extracellular_stimulus.{index}"):
            inside = indicator(section, mesh)
        stimuli.append(ExtracellularStimulus(pulses, inside, section.on, section.potential is not None))
    return stimuli


def _chest(section: EcgSection, mesh: MeshData) -> Chest | None:
    """Return the chest around the heart, or None if the case gives its own torso and all electrodes."""
    if section.torso != "generated" and len(section.electrodes) == len(ELECTRODES):
        return None
    if not has_ventricles(mesh):
        raise InputError(
            "the heart's axes need a 3D ventricle, with boundaries named epi and endo, or epi, lv and rv. "
            "Name them in mesh.boundaries, or give all nine ecg.electrodes and a torso that is not generated."
        )
    return Chest.around(mesh, section.axes, section.turn, section.scale)


def _torso(section: EcgSection, chest: Chest | None) -> VolumeConductor:
    if not section.file:
        assert chest
        return VolumeConductor(chest.torso(section.spacing), section.conductivity)
    mesh = read_mesh(section.file, section.unit)
    if mesh.dimension != 3:
        raise InputError(f"torso: {section.file} is not a mesh of solid cells. `mesh build` fills a surface.")
    return _conductor(mesh, section.conductivity, section.conductivities)


def _on_the_surface(torso: MeshData, places: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Move each electrode to the torso's nearest boundary vertex, or from outside to its nearest point."""
    surface = torso.points[np.unique(torso.facets)]
    moved = {}
    for name, place in places.items():
        cell, weights, distance = nearest_in_mesh(torso, place)
        nearest_vertex = surface[np.linalg.norm(surface - place, axis=1).argmin()]
        moved[name] = weights @ torso.points[torso.cells[cell]] if distance > 1e-6 else nearest_vertex
    return moved


def _far_moves(before: Mapping[str, np.ndarray], after: Mapping[str, np.ndarray]) -> Iterator[str]:
    moves = {name: np.linalg.norm(after[name] - place) for name, place in before.items() if name[0] == "V"}
    if far := [name for name, move in moves.items() if move > _FARTHEST_MOVE]:
        yield (
            f"ecg.torso: {', '.join(far)} moved up to {max(moves.values()):.0f} mm to reach its skin. "
            "Check ecg.unit, and set ecg.axes, ecg.turn or ecg.scale, or give ecg.electrodes."
        )


def build_leads(case: Case, tissue: Myocardium | None, warnings: list[str]) -> TwelveLeads | None:
    """Build the twelve-lead ECG that [ecg] describes, or return None. Warnings are added to `warnings`."""
    section = case.ecg
    electrophysiology = case.electrophysiology
    if not (section and tissue and electrophysiology):
        return None
    comm = tissue.domain.comm
    with located("ecg"):
        chest = _chest(section, tissue.domain.given)
        standard = chest.electrodes(on_the_torso=section.torso == "generated") if chest else {}
        medium: VolumeConductor | float | None = section.conductivity
        if section.torso != "unbounded":
            torso = together(comm, lambda: None if comm.rank else _torso(section, chest))
            medium = torso
            if section.file:
                laid = {name: place for name, place in standard.items() if name not in section.electrodes}
                standard |= comm.bcast(torso and _on_the_surface(torso.mesh, laid))
                warnings.extend(_far_moves(laid, standard))
        electrodes = standard | {name: np.array(place) for name, place in section.electrodes.items()}
        return TwelveLeads(
            tissue,
            electrodes,
            medium,
            electrophysiology.ratios,
            electrophysiology.volume_capacitance,
            section.every,
        )
