"""Sites of earliest activation, which may lie anywhere between the nodes of the mesh."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firecardiac.core.parallel import largest
from firecardiac.electrophysiology.fine_mesh import FineMesh
from firecardiac.mesh.meshdata import Label
from firecardiac.mesh.simplices import area_vectors

# A site sets the nodes that are up to this many node spacings farther away than its nearest node.
_REACH = 2.5
# The power with which the delay grows towards that reach.
_POWER = 4


@dataclass(frozen=True, eq=False)
class EarliestSites:
    """Points from which wavefronts start. Each activates the nodes around it at the exact travel time,

        T = t₀ + √((x − x₀) · M⁻¹ (x − x₀)) (1 + s⁴).

    s runs from 0 at the nearest node to 1 at the site's reach, where fast marching has long taken over. So
    the activation times vary continuously with x₀, and can be differentiated in it.

    Attributes:
        points: The positions x₀ in mm, of shape (sites, d).
        times: The times t₀ in ms.
        period: The time between beats in ms, or None for a single beat.
    """

    points: np.ndarray
    times: np.ndarray
    period: float | None = None


class SiteSeeds(NamedTuple):
    """The times that one site gives to this rank's nodes around it.

    Attributes:
        nodes: The nodes.
        delays: T − t₀ at each, in ms.
        by_position: The derivative of the delay in x₀, of shape (nodes, d).
        by_speed: Its derivative in the logarithm of the velocity along each axis, and then in that of the
            fast layer.
    """

    nodes: np.ndarray
    delays: np.ndarray
    by_position: np.ndarray
    by_speed: np.ndarray


class NodalMetric:
    """The conduction at each owned node, from which sites compute their seeds. Collective.

    A node of a fast layer has a second metric: the layer's velocity along it, and the slowest axis's across
    it.

    Args:
        grid: The fine mesh.
        frames: The fibre, sheet and normal directions in each owned coarse cell.
        layer: The boundary that has a fast layer, or None.
    """

    def __init__(self, grid: FineMesh, frames: np.ndarray, layer: Label | None) -> None:
        domain = grid.domain
        self._grid = grid
        self._frames = self._at_nodes(frames)
        self._reach = _REACH * (domain.given.volume / grid.node_count) ** (1 / domain.dimension)
        self._normals = np.zeros((grid.size, domain.dimension))
        if layer is not None:
            nodes, corners = grid.subdivision.fine_facets(layer, grid.starts, domain.owned_cells)
            normals = area_vectors(corners)
            # The facets have no common orientation, so their normals are averaged as tensors.
            entries = np.einsum("fi,fj->ijf", normals, normals).reshape(domain.dimension**2, -1, 1)
            sums = np.transpose([grid.summed(nodes, np.broadcast_to(own, nodes.shape)) for own in entries])
            inside = sums.any(axis=1)
            self._normals[inside] = np.linalg.eigh(sums[inside].reshape(-1, *frames.shape[1:]))[1][:, :, -1]

    def _at_nodes(self, in_cells: np.ndarray) -> np.ndarray:
        return self._grid.domain.by_cell(in_cells, everywhere=True)[self._grid.home_cells]

    def seeds(self, points: np.ndarray, speeds: np.ndarray, layer_speed: float) -> list[SiteSeeds]:
        """Return the seeds of sites at points in mm, for the owned cells' velocities and the layer's."""
        at_nodes = self._at_nodes(speeds)
        conducts = at_nodes.min(axis=1) > 0
        return [self._seeds(point, at_nodes, conducts, layer_speed) for point in points]

    def _seeds(
        self, point: np.ndarray, speeds: np.ndarray, conducts: np.ndarray, layer_speed: float
    ) -> SiteSeeds:
        arms = self._grid.given_points - point
        distances = np.where(conducts, np.sqrt(np.einsum("ni,ni->n", arms, arms)), np.inf)
        nearest = -largest(self._grid.comm, -distances.min(initial=np.inf))
        nodes = np.flatnonzero(distances < nearest + self._reach)
        arms, distances, speeds = arms[nodes], distances[nodes, None], speeds[nodes]

        # The arm in orthogonal parts, each with its own velocity: one for each axis, and one for the layer.
        frames, normals = self._frames[nodes], self._normals[nodes]
        velocities = np.column_stack([speeds, np.full(len(nodes), layer_speed)])[:, :, None]
        in_muscle, in_layer = np.zeros((2, len(nodes), len(point) + 1, len(point)))
        in_muscle[:, :-1] = np.einsum("nai,ni->na", frames, arms)[:, :, None] * frames
        across = np.einsum("ni,ni->n", normals, arms)[:, None] * normals
        in_layer[np.arange(len(nodes)), speeds.argmin(axis=1)] = across
        in_layer[:, -1] = arms - across
        squares = [((parts / velocities) ** 2).sum(axis=(1, 2)) for parts in (in_muscle, in_layer)]
        parts = np.where(
            (normals.any(axis=1) & (squares[1] < squares[0]))[:, None, None], in_layer, in_muscle
        )
        by_velocity = ((parts / velocities) ** 2).sum(axis=2)
        travel = np.sqrt(by_velocity.sum(axis=1, keepdims=True)).clip(1e-12)

        depth = (distances - nearest) / self._reach
        outward = arms / distances.clip(1e-12)
        to_nearest = outward[distances.argmin()] if len(nodes) else 0
        factor = 1 + depth**_POWER
        by_position = -factor * (parts / velocities**2).sum(axis=1) / travel
        by_position += travel * _POWER * depth ** (_POWER - 1) * (to_nearest - outward) / self._reach
        return SiteSeeds(nodes, (travel * factor)[:, 0], by_position, -factor * by_velocity / travel)
