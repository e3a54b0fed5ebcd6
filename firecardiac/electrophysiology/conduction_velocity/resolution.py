"""Whether a mesh is fine enough to carry the wave.

The spacing that a plane wave feels on a mesh, which depends on its direction and on the anisotropy.

The stiffness joins nodes by edges e of conductance w_e, and a front with the normal n reaches their ends
a_e = |e · n| apart. Of the moments M_k = Σ w_e a_e^k, M_2 is the conductivity and M_1 is the current across
a sharp front. A chain of spacing h has M_2 / M_1 = h, so that ratio is the spacing of the chain that stands
in for the mesh.
"""

import math

import numpy as np
from scipy import sparse

from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.reductions import global_percentile
from firecardiac.mesh.simplices import cell_sizes, edge_vectors, in_chunks
from firecardiac.mesh.subdivision import Subdivision

# Edges of unequal reach act like a somewhat coarser chain. This weight is calibrated: see docs/accuracy.md.
_SPREAD_WEIGHT = 0.5
# Over the divisions of an edge, the part of a cell's nodes that its neighbours have a say in.
_SHARED = 1.5

# Cell sizes in units of sqrt(D0 × 1 ms), for the minimal model with gates at the nodes. Waves block near 6.
CARRIES = 3.5
ACCURATE = 0.6


class Edges:
    """The few directions that the fine edges have within each coarse cell."""

    def __init__(self, fine: Subdivision) -> None:
        mesh = fine.mesh
        pairs, template = fine.lattice.stiffness
        steps = np.diff(fine.lattice.weights[pairs][:, :, 1:], axis=1)[:, 0]
        # Each edge stands in both senses, and one is kept.
        is_forward = steps @ 3 ** np.arange(mesh.dimension) > 0
        distinct, kind = np.unique(steps[is_forward], axis=0, return_inverse=True)
        self._template = -template[:, is_forward] @ np.eye(len(distinct))[kind.ravel()]

        self._steps = distinct / fine.divisions
        self._sides = in_chunks(lambda part: edge_vectors(mesh.points[part]), fine.corners)
        self._mesh = mesh
        self._volumes = np.zeros(len(mesh.cells))
        self._volumes[mesh.counted] = mesh.volumes[mesh.counted]
        ends = (mesh.dimension + 1) * np.arange(len(mesh.cells) + 1)
        self._touching = sparse.csr_array((np.ones(mesh.cells.size), mesh.cells.ravel(), ends))
        self._own_share = max(1 - _SHARED / fine.divisions, 0.0)
        self._volumes_around = self._around(np.ones(len(mesh.cells)))

    def conductances(self, tensors: np.ndarray) -> np.ndarray:
        """Shape (cells, edges): the sum of w_e over each direction, per volume, for a tensor in each cell."""

        def of_some(cells: np.ndarray) -> np.ndarray:
            inverse = np.linalg.inv(self._sides[cells])
            pulled_back = inverse.transpose(0, 2, 1) @ tensors[cells] @ inverse
            return pulled_back.reshape(len(cells), -1) @ self._template

        return in_chunks(of_some, np.arange(len(tensors)))

    def _around(self, values: np.ndarray) -> np.ndarray:
        """For each cell, the integral of a value over the cells at each of its corners, summed."""
        at_vertices = self._mesh.at_shared_vertices(self._touching.T @ (values * self._volumes))
        return self._touching @ at_vertices

    def spacing(self, conductances: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """In mm in each cell, for a front with a unit normal in each."""

        def moments(cells: np.ndarray) -> np.ndarray:
            reach = np.abs(np.einsum("cai,ci->ca", self._sides[cells], normals[cells]) @ self._steps.T)
            signed = conductances[cells] * reach
            unsigned = np.abs(signed)
            terms = (signed, signed * reach, unsigned, unsigned * reach, unsigned * reach**2)
            sums = np.column_stack([term @ np.ones(len(self._steps)) for term in terms])
            # Each cell counts alike however well it conducts. One that insulates is given a chain of 1 mm.
            return np.divide(sums, sums[:, 1:2], out=np.ones_like(sums), where=sums[:, 1:2] > 0)

        first, second, *sizes = (
            self._own_share * own + (1 - self._own_share) * self._around(own) / self._volumes_around
            for own in in_chunks(moments, np.arange(len(normals))).T
        )
        spread = sizes[0] * sizes[2] / sizes[1] ** 2 - 1
        return second / first * (1 + _SPREAD_WEIGHT * spread)


def divisions_needed(mesh: MeshData, D0: float | np.ndarray, limit: float = CARRIES) -> int:
    """Into how many parts each edge must be cut, for 95% of cells to be under `limit` × sqrt(D0 × 1 ms).

    D0 is in mm²/ms: one number, or one for each cell.
    """
    # An insulating cell carries no wave, so it is small enough at any size.
    diffusivity = np.where(np.greater(D0, 0), D0, np.inf)
    sizes = cell_sizes(mesh.volumes, mesh.dimension) / np.sqrt(diffusivity)
    return max(1, math.ceil(global_percentile(mesh, sizes[mesh.counted], 95) / limit - 1e-9))


def refinement_needed(mesh: MeshData, D0: float | np.ndarray, limit: float = CARRIES) -> int:
    """How often each edge must be halved, to give at least `divisions_needed` parts."""
    return math.ceil(math.log2(divisions_needed(mesh, D0, limit)))


def coarseness_warning(mesh: MeshData, D0: float | np.ndarray, divisions: int, gates: str) -> str | None:
    """What a mesh that is too coarse will do to the wave, and how to mend it. None if it is fine enough."""
    if divisions >= divisions_needed(mesh, D0):
        return None
    size = global_percentile(mesh, cell_sizes(mesh.volumes[mesh.counted], mesh.dimension), 95) / divisions
    typical = global_percentile(mesh, np.broadcast_to(D0, len(mesh.cells))[mesh.counted], 50)
    effect = "be much too slow, or block" if gates == "nodes" else "be much too fast"
    return (
        f"the mesh is too coarse for the wave, which will {effect}: cells are {size:.3g} mm, and should be "
        f"under {CARRIES * np.sqrt(typical):.3g} mm. Set electrophysiology.refine = "
        f"{refinement_needed(mesh, D0)} to carry it, or {refinement_needed(mesh, D0, ACCURATE)} for speeds "
        "within about 10%, with divisions = 1. Once it carries, correct_speed = true mends the speeds."
    )
