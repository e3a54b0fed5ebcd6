"""A consistent choice of sign for the fibres, for laws that distinguish f from −f.

A fibre is an undirected line, so its sign in a file is arbitrary. But the sheet normal n = f × s changes sign
with f, and so does a shear along s ⊗ n. The sign is therefore chosen from the wall's local axes.
"""

from dataclasses import dataclass

import numpy as np

from firecardiac.anatomy.rule_based_fibres import has_wall, rule_fibres
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import Directions, Fibres, RuleFibres, UniformFibres
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.reductions import global_sum

# Fibres are oriented towards this vector, which has circumferential, longitudinal and transmural components.
# Any such rule flips sign somewhere. The small tilt moves that place off the axes, where many fibres lie.
FORWARD = np.array([1.0, 0.05, 0.0025])
# A fibre whose cosine with FORWARD is smaller than this has close neighbours of the opposite sign.
AMBIGUOUS_COSINE = 0.02


@dataclass(frozen=True, eq=False)
class OrientedFibres:
    """A fibre field oriented to run anticlockwise as seen from the base, or towards +x with no `wall`."""

    fibres: Fibres
    wall: RuleFibres | None

    def _forwardness(self, cells: np.ndarray, points: np.ndarray, fibre: np.ndarray) -> np.ndarray:
        """Return each fibre's component along FORWARD, taken in the wall's local axes if there is a wall."""
        if self.wall is None:
            return fibre @ FORWARD
        return np.einsum("k,kpi,pi->p", FORWARD, np.array(self.wall.axes_at(cells, points)), fibre)

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """Return the directions of `fibres`, with each backward fibre reversed. Sheets are unchanged."""
        fibre, sheet = self.fibres.directions(cells, points)
        backward = self._forwardness(cells, points, fibre) < 0
        return np.where(backward[:, None], -fibre, fibre), sheet

    def doubtful_share(self, mesh: MeshData) -> float:
        """Return the fraction of cells whose orientation is ambiguous, as they lie where the sign flips."""
        if isinstance(self.fibres, UniformFibres):
            return 0.0
        cells = np.arange(len(mesh.cells))
        fibre = self.fibres.directions(cells, mesh.centroids)[0]
        is_ambiguous = np.abs(self._forwardness(cells, mesh.centroids, fibre)) < AMBIGUOUS_COSINE
        return float(global_sum(mesh, is_ambiguous) / mesh.cell_count)


def oriented(domain: Domain, fibres: Fibres) -> OrientedFibres:
    """Return the same fibres on a 3D domain, with signs that do not depend on the signs they were given."""
    if isinstance(fibres, RuleFibres):
        return OrientedFibres(fibres, fibres)
    if isinstance(fibres, UniformFibres) or not has_wall(domain.data):
        return OrientedFibres(fibres, None)
    return OrientedFibres(fibres, rule_fibres(domain))
