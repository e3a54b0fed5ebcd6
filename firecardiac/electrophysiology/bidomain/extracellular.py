"""The space outside the cells: its nodes in the tissue and in a bath, and the electrodes in it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firecardiac.anatomy.landmarks import span
from firecardiac.core.distributed_arrays import Layout, RowScatter
from firecardiac.electrophysiology.fine_mesh import FineMesh
from firecardiac.electrophysiology.volume_conductor import VolumeConductor
from firecardiac.errors import InputError
from firecardiac.mesh.meshdata import Label
from firecardiac.mesh.search import point_tree
from firecardiac.mesh.simplices import area_vectors
from firecardiac.models.ionic.pulses import Pulses

# Nodes this close, as a part of the tissue's extent, are one.
_SAME = 1e-7


@dataclass(frozen=True)
class ExtracellularStimulus:
    """An electrode at the nodes where `inside(points)` holds and that lie `on` a boundary.

    With a bath, that is a boundary of the bath. The amplitude of `pulses` is its total current in µA, or µA
    for each mm of depth in 2D, spread evenly. A positive one makes it an anode. If it `holds_potential`, the
    amplitude is in mV, and it holds 0 mV between pulses.
    """

    pulses: Pulses
    inside: Callable[[np.ndarray], np.ndarray] | None = None
    on: Label | None = None
    holds_potential: bool = False


class ExtracellularSpace:
    """A rank's sites are its nodes of the tissue, and then its share of the bath's other nodes.

    The bath's mesh has to have a node at each of the tissue's, where the two meet.

    Attributes:
        size: how many sites this rank has.
        first: how many the ranks before it have.
        points, volumes: each site's position in mm, and its lumped volume in mm³.
        bath_sites: for every node of the bath, its site's number among those of all ranks.
    """

    def __init__(self, grid: FineMesh, bath: VolumeConductor | None) -> None:
        self.grid = grid
        self.bath = bath
        self.points = grid.given_points
        self.volumes = grid.mass.copy()
        self.bath_sites = np.empty(0, dtype=int)
        self._own_bath_nodes = np.empty(0, dtype=int)
        self._bath_ids = np.empty(0, dtype=int)
        self._count = grid.node_count
        if bath:
            self._add(bath)
        self.size = len(self.points)
        self.first = grid.comm.exscan(self.size) or 0

    def _add(self, bath: VolumeConductor) -> None:
        grid = self.grid
        mesh = bath.mesh
        outer = np.unique(mesh.facets)
        gaps, nearest = point_tree(self.points).query(mesh.points[outer])
        is_mine = gaps < _SAME * grid.domain.data.extent
        is_shared = grid.comm.allreduce(is_mine.astype(int)) > 0
        if not is_shared.any():
            raise InputError(f"the bath shares no node with the tissue. {span(grid.domain.given)}")
        others = np.setdiff1d(np.arange(len(mesh.points)), outer[is_shared])
        # In slices across the longest side, so that most neighbours have one rank.
        others = others[np.argsort(mesh.points[others, np.ptp(mesh.points, axis=0).argmax()], kind="stable")]
        share = Layout(grid.comm, len(others))
        self._own_bath_nodes = others[share.index()]
        self._bath_ids = grid.node_count + np.arange(share.first, share.last)
        self._count += len(others)

        first = grid.comm.exscan(grid.size + len(self._bath_ids)) or 0
        sites = np.zeros(len(mesh.points), dtype=int)
        sites[outer[is_mine]] = first + nearest[is_mine]
        sites[self._own_bath_nodes] = first + grid.size + np.arange(len(self._bath_ids))
        self.bath_sites = grid.comm.allreduce(sites)
        self.points = np.vstack([self.points, mesh.points[self._own_bath_nodes]])
        self.volumes = np.append(self.volumes, np.zeros(len(self._bath_ids)))
        self.volumes += self._lumped(self.bath_sites[mesh.cells] - first, mesh.volumes)

    def _lumped(self, sites: np.ndarray, measures: np.ndarray) -> np.ndarray:
        """At this rank's sites, their shares of some simplices' measures. Other sites are out of range."""
        shares = np.broadcast_to(measures[:, None] / sites.shape[1], sites.shape)
        is_mine = (sites >= 0) & (sites < len(self.points))
        return np.bincount(sites[is_mine], shares[is_mine], len(self.points))

    @cached_property
    def routes(self) -> RowScatter:
        """Between the sites and their slabs. Collective on first use."""
        return RowScatter(self.grid.comm, np.append(self.grid.node_ids, self._bath_ids), self._count)

    def shares(self, stimulus: ExtracellularStimulus) -> np.ndarray:
        """Each site's part of an electrode: of its area if it is on a boundary, and else of its volume."""
        weights = self.volumes if stimulus.on is None else self._areas(stimulus.on)
        if stimulus.inside is not None:
            weights = weights * stimulus.inside(self.points)
        whole = self.grid.comm.allreduce(weights.sum())
        if not whole:
            mesh = self.bath.mesh if self.bath else self.grid.domain.given
            raise InputError(f"misses the mesh: no node is inside it. Move or enlarge it. {span(mesh)}")
        return weights / whole

    def _areas(self, label: Label) -> np.ndarray:
        if self.bath:
            mesh = self.bath.mesh
            on = mesh.on(label)
            areas = np.linalg.norm(mesh.area_vectors[on], axis=1)
            return self._lumped(self.bath_sites[mesh.facets[on]] - self.first, areas)
        nodes, corners = self.grid.subdivision.fine_facets(
            label, self.grid.starts, self.grid.domain.owned_cells
        )
        shares = np.linalg.norm(area_vectors(corners), axis=1) / nodes.shape[1]
        return self.grid.summed(nodes, np.repeat(shares, nodes.shape[1]))
