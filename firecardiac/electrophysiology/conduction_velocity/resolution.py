"""The effective spacing of a mesh for a plane wave, and whether the mesh is fine enough for propagation.

The effective spacing depends on the wave's direction and on the anisotropy. The stiffness matrix joins nodes
by edges e of conductance w_e, whose ends are a_e = |e · n| apart along the wavefront's normal n. Of the
moments

    M_k = Σ w_e a_e^k,

M_2 is the conductivity and M_1 is the current across a sharp wavefront. A 1D cable of spacing h has M_2 / M_1
= h, so this ratio is the spacing of the cable that is equivalent to the mesh.
"""

import math

import numpy as np
from scipy import sparse

from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.reductions import global_percentile
from firecardiac.mesh.simplices import cell_sizes, edge_vectors, in_chunks
from firecardiac.mesh.subdivision import Subdivision

# Edges with unequal a_e act like a somewhat coarser cable. This weight is calibrated:
# see docs/theory/electrophysiology.md.
_SPREAD_WEIGHT = 0.5
# This over `divisions` is the fraction of a coarse cell's nodes that neighbouring cells influence.
_SHARED = 1.5

# The largest cell size that conducts reliably, in units of sqrt(D0 × 1 ms), for the minimal model at the
# nodes. Conduction blocks near 6.
MAX_CONDUCTING_SIZE = 3.5
# The largest cell size, in the same unit, that gives conduction velocities within about 10%.
ACCURATE = 0.6


class Edges:
    """The edges of the fine mesh, grouped by the few directions that they have in each coarse cell."""

    def __init__(self, fine: Subdivision) -> None:
        mesh = fine.mesh
        pairs, template = fine.lattice.stiffness
        steps = np.diff(fine.lattice.weights[pairs][:, :, 1:], axis=1)[:, 0]
        # Each edge appears in both directions, and one is kept.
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
        """Return Σ w_e per unit volume, in shape (cells, directions), given a tensor D in each cell."""

        def of_some(cells: np.ndarray) -> np.ndarray:
            inverse = np.linalg.inv(self._sides[cells])
            pulled_back = inverse.transpose(0, 2, 1) @ tensors[cells] @ inverse
            return pulled_back.reshape(len(cells), -1) @ self._template

        return in_chunks(of_some, np.arange(len(tensors)))

    def _around(self, values: np.ndarray) -> np.ndarray:
        """For each cell, sum the integrals of a value over the cells that touch each of its vertices."""
        at_vertices = self._mesh.at_shared_vertices(self._touching.T @ (values * self._volumes))
        return self._touching @ at_vertices

    def spacing(self, conductances: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Return the effective spacing in each cell in mm, given a wavefront's unit normal in each."""

        def moments(cells: np.ndarray) -> np.ndarray:
            reach = np.abs(np.einsum("cai,ci->ca", self._sides[cells], normals[cells]) @ self._steps.T)
            signed = conductances[cells] * reach
            unsigned = np.abs(signed)
            terms = (signed, signed * reach, unsigned, unsigned * reach, unsigned * reach**2)
            sums = np.column_stack([term @ np.ones(len(self._steps)) for term in terms])
            # Every cell has the same weight, however well it conducts. An insulator gets a 1 mm spacing.
            return np.divide(sums, sums[:, 1:2], out=np.ones_like(sums), where=sums[:, 1:2] > 0)

        first, second, *sizes = (
            self._own_share * own + (1 - self._own_share) * self._around(own) / self._volumes_around
            for own in in_chunks(moments, np.arange(len(normals))).T
        )
        spread = sizes[0] * sizes[2] / sizes[1] ** 2 - 1
        return second / first * (1 + _SPREAD_WEIGHT * spread)


def divisions_needed(mesh: MeshData, D0: float | np.ndarray, limit: float = MAX_CONDUCTING_SIZE) -> int:
    """Return the number of parts to cut each edge into, for 95% of cells to be under `limit` √(D0 × 1 ms).

    D0 is in mm²/ms: one number, or one for each mesh cell.
    """
    # Nothing propagates in an insulating cell, so it is small enough at any size.
    diffusivity = np.where(np.greater(D0, 0), D0, np.inf)
    sizes = cell_sizes(mesh.volumes, mesh.dimension) / np.sqrt(diffusivity)
    return max(1, math.ceil(global_percentile(mesh, sizes[mesh.counted], 95) / limit - 1e-9))


def refinement_needed(mesh: MeshData, D0: float | np.ndarray, limit: float = MAX_CONDUCTING_SIZE) -> int:
    """Return the number of uniform refinements that cut each edge into at least `divisions_needed` parts."""
    return math.ceil(math.log2(divisions_needed(mesh, D0, limit)))


def coarseness_warning(mesh: MeshData, D0: float | np.ndarray, divisions: int, gates: str) -> str | None:
    """Return a warning, with a remedy, if the mesh is too coarse for propagation, or else None."""
    if divisions >= divisions_needed(mesh, D0):
        return None
    size = global_percentile(mesh, cell_sizes(mesh.volumes[mesh.counted], mesh.dimension), 95) / divisions
    typical = global_percentile(mesh, np.broadcast_to(D0, len(mesh.cells))[mesh.counted], 50)
    effect = "be much too slow, or block" if gates == "nodes" else "be much too fast"
    return (
        f"the mesh is too coarse for the electrophysiology, so conduction will {effect}: cells are "
        f"{size:.3g} mm, and should be under {MAX_CONDUCTING_SIZE * np.sqrt(typical):.3g} mm. "
        f"With divisions = 1, set electrophysiology.refine = {refinement_needed(mesh, D0)} for waves to "
        f"propagate, or {refinement_needed(mesh, D0, ACCURATE)} for conduction velocities within about 10%. "
        "Once waves propagate, correct_speed = true corrects their velocities."
    )
