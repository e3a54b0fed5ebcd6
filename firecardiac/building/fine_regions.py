"""The regions of the electrophysiology, at the resolution of its own fine mesh."""

from operator import attrgetter

import numpy as np

from firecardiac.building.mesh import indicator
from firecardiac.building.regions import Regional, labelled_cells
from firecardiac.case.regions import RegionSection
from firecardiac.case.schema import Case
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.cut_cells import CutCells
from firecardiac.geometry.domain import Domain
from firecardiac.geometry.lattice import lattice
from firecardiac.geometry.overall import anywhere
from firecardiac.geometry.point_tree import point_tree
from firecardiac.geometry.simplices import barycentric
from firecardiac.geometry.subdivision import Subdivision

_POINTS_AT_ONCE = 2**20
# Added to a node's barycentric coordinates, so that rounding never chooses among the children around it.
_NUDGE = 1e-6 * np.sqrt([2, 3, 5, 7])


class FineRegional(Regional):
    """A box, a sphere or a formula holds the fine cells whose centres are in it.

    `cut` lists the coarse cells that a border passes through, and `child_parts` has the part of each of their
    children. Tags and ventricular coordinates hold whole coarse cells.
    """

    def __init__(self, case: Case, domain: Domain) -> None:
        assert case.electrophysiology
        divisions = case.electrophysiology.edge_divisions
        self._domain = domain
        template = lattice(domain.dimension, divisions)
        self._centres = template.points[template.cells].mean(axis=1)
        self._corners = domain.data.cells
        self.cut = np.empty(0, dtype=int)
        shaped = [own for own in case.region if own.electrophysiology and own.given("box", "sphere", "where")]
        if shaped and divisions > 1:
            self._corners = Subdivision(domain.data, divisions).corners
            self.cut = np.flatnonzero(np.any([self._is_cut_by(region) for region in shaped], axis=0))
        count = len(domain.given.cells)
        super().__init__(case, domain.given, "electrophysiology", count + len(self.cut) * len(self._centres))
        self.child_parts = self.part[count:].reshape(len(self.cut), len(self._centres))
        self.part = self.part[:count]

    def _children(self, cells: np.ndarray) -> np.ndarray:
        """The centres of their children, in the shape in which a user names places."""
        points = self._centres @ self._domain.given.points[self._corners[cells]]
        return points.reshape(-1, self._domain.dimension)

    def _is_cut_by(self, region: RegionSection) -> np.ndarray:
        mesh = self._domain.given
        test = indicator(region, mesh)
        is_cut = np.zeros(len(mesh.cells), dtype=bool)
        chunks = 1 + len(mesh.cells) * len(self._centres) // _POINTS_AT_ONCE
        for cells in np.array_split(np.arange(len(mesh.cells)), chunks):
            inside = test(self._children(cells)).reshape(len(cells), len(self._centres))
            is_cut[cells] = (inside != test(mesh.centroids[cells])[:, None]).any(axis=1)
        return is_cut

    def _inside(self, region: RegionSection) -> np.ndarray:
        is_labelled = labelled_cells(region, self.mesh)
        of_children = np.repeat(is_labelled[self.cut], len(self._centres))
        points = np.vstack([self.mesh.centroids, self._children(self.cut)])
        return np.append(is_labelled, of_children) & indicator(region, self.mesh)(points)

    def _needs_a_cell(self, case: Case, region: RegionSection) -> bool:
        return True

    def parts_at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The part at each of some points of the Domain's `data`, given the coarse cells that they lie in."""
        parts = self.part[cells]
        sites = np.flatnonzero(np.isin(cells, self.cut))
        if len(sites):
            weights = barycentric(self._domain.data.points[self._corners[cells[sites]]], points[sites])
            children = point_tree(self._centres).query(weights + _NUDGE[: weights.shape[1]])[1]
            parts[sites] = self.child_parts[np.searchsorted(self.cut, cells[sites]), children]
        return parts

    def conductivity(self) -> Conductivity:
        """A cut cell has its children's greatest D0 and D1, and each child a factor on them."""
        D0, D1 = (np.array([getattr(section, key) for section in self.sections]) for key in ("D0", "D1"))
        of_children = {"D0": D0[self.child_parts], "D1": (D1 * (D0 > 0))[self.child_parts]}
        varies = np.any([(own != own[:, :1]).any(axis=1) for own in of_children.values()], axis=0)
        best = self.child_parts[np.arange(len(self.cut)), of_children["D0"].argmax(axis=1)]
        parts = self.part.copy()
        parts[self.cut] = np.where(D0[parts[self.cut]] == D0[best], parts[self.cut], best)
        constants = {key: self(attrgetter(key), parts) for key in ("D0", "D1", "D2", "fibre_gain")}
        if isinstance(constants["D1"], np.ndarray):
            constants["D1"][self.cut] = of_children["D1"].max(axis=1)

        cut_cells = None
        if anywhere(self.mesh, varies):
            factors = (own[varies] for own in of_children.values())
            cut_cells = CutCells(
                self.cut[varies], *(own / own.max(1, keepdims=True).clip(1e-300) for own in factors)
            )
        return Conductivity(**constants, floor=self.sections[0].indefinite == "floor", cut_cells=cut_cells)
