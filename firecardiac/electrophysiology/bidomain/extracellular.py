"""The extracellular space of the bidomain model: its nodes in the tissue and the bath, and its electrodes."""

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

# Nodes coincide if they are this close, as a fraction of the tissue's extent.
_SAME = 1e-7


@dataclass(frozen=True)
class ExtracellularStimulus:
    """An extracellular electrode, which injects a current or imposes a potential (a Dirichlet condition).

    It covers the nodes that satisfy both `inside` and `on`.

    Attributes:
        pulses: The timing and amplitude. The amplitude is the total current in µA (µA per mm of depth in
            2D), spread evenly over the electrode. A positive current makes the electrode an anode.
        inside: A function from points in mm, of shape (n, d), to a mask of those in the electrode.
        on: The label of a boundary. If there is a bath, it is a boundary of the bath.
        holds_potential: Whether the amplitude is instead a potential in mV. It is 0 mV between pulses.
    """

    pulses: Pulses
    inside: Callable[[np.ndarray], np.ndarray] | None = None
    on: Label | None = None
    holds_potential: bool = False


class ExtracellularSpace:
    """The sites at which the extracellular potential is solved for.

    A rank's sites are its nodes of the tissue, followed by its share of the bath's other nodes. The bath's
    mesh must have a node at each of the tissue's nodes on their interface.

    Attributes:
        size: The number of sites on this rank.
        first: The number of sites on all lower ranks.
        points: The position of each site, in mm.
        volumes: The lumped volume of each site, in mm³.
        bath_sites: The global site number of every node of the bath.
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
        # Partition in slices across the longest side, so that most neighbours are on the same rank.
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
        """Lump the measures of simplices onto this rank's sites. Sites of other ranks are out of range."""
        shares = np.broadcast_to(measures[:, None] / sites.shape[1], sites.shape)
        is_mine = (sites >= 0) & (sites < len(self.points))
        return np.bincount(sites[is_mine], shares[is_mine], len(self.points))

    @cached_property
    def routes(self) -> RowScatter:
        """The scatter between this rank's sites and their global order. Collective on first use."""
        return RowScatter(self.grid.comm, np.append(self.grid.node_ids, self._bath_ids), self._count)

    def shares(self, stimulus: ExtracellularStimulus) -> np.ndarray:
        """Return each site's fraction of an electrode: by area if it is on a boundary, or else by volume."""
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
