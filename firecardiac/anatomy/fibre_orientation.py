"""A sense for each fibre, for laws that tell f from −f.

A fibre is a line, so the sign that a file gives it means nothing. But n = f × s turns over with it, and a
shear along s ⊗ n with that. The wall supplies the sense that the file cannot.
"""

from dataclasses import dataclass

import numpy as np

from firecardiac.anatomy.rule_based_fibres import has_wall, rule_fibres
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import Directions, Fibres, RuleFibres, UniformFibres
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.reductions import global_sum

# Fibres are turned towards this direction: around the wall, along it to the base, and out through it.
# Any such rule reverses somewhere. The tilt moves that place off the axes, where many fibres lie.
FORWARD = np.array([1.0, 0.05, 0.0025])
# A fibre whose cosine with it is smaller than this has close neighbours of the other sense.
DOUBTFUL = 0.02


@dataclass(frozen=True, eq=False)
class OrientedFibres:
    """Fibres turned to run anticlockwise seen from the base. With no `wall`, they are turned towards +x."""

    fibres: Fibres
    wall: RuleFibres | None

    def _forwardness(self, cells: np.ndarray, points: np.ndarray, fibre: np.ndarray) -> np.ndarray:
        """Each fibre's component along FORWARD, which is taken in the wall's axes if there is a wall."""
        if self.wall is None:
            return fibre @ FORWARD
        return np.einsum("k,kpi,pi->p", FORWARD, np.array(self.wall.axes_at(cells, points)), fibre)

    def directions(self, cells: np.ndarray, points: np.ndarray) -> Directions:
        """The directions of `fibres`, with each backward fibre reversed. Sheets are left as they are."""
        fibre, sheet = self.fibres.directions(cells, points)
        backward = self._forwardness(cells, points, fibre) < 0
        return np.where(backward[:, None], -fibre, fibre), sheet

    def doubtful_share(self, mesh: MeshData) -> float:
        """The part of the cells that lie where the sense reverses."""
        if isinstance(self.fibres, UniformFibres):
            return 0.0
        cells = np.arange(len(mesh.cells))
        fibre = self.fibres.directions(cells, mesh.centroids)[0]
        is_doubtful = np.abs(self._forwardness(cells, mesh.centroids, fibre)) < DOUBTFUL
        return float(global_sum(mesh, is_doubtful) / mesh.cell_count)


def oriented(domain: Domain, fibres: Fibres) -> OrientedFibres:
    """The same fibres of a 3D domain, with signs that owe nothing to those that they came with."""
    if isinstance(fibres, RuleFibres):
        return OrientedFibres(fibres, fibres)
    if isinstance(fibres, UniformFibres) or not has_wall(domain.data):
        return OrientedFibres(fibres, None)
    return OrientedFibres(fibres, rule_fibres(domain))
