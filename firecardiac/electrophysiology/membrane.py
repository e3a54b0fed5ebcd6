"""The states of the ionic models in the whole tissue, stored at the nodes or in the cells of the fine mesh.

A site is a point at which an ionic model is integrated. Its gates are all of its states other than v.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from firecardiac.core.distributed_arrays import RowScatter
from firecardiac.electrophysiology.fine_mesh import FineMesh
from firecardiac.models.ionic.model import IonicModel, Start, resting_potential


@dataclass(frozen=True)
class IonicModelMap:
    """An assignment of several ionic models to the parts of one tissue.

    Attributes:
        models: The ionic models.
        choose: A function from the coarse cells and positions (mm) of sites to their indices in `models`.
        starts: An initial state for each model, to replace its own.
        layer: A function like `choose` that gives the transmural layer of each site.
    """

    models: Sequence[IonicModel]
    choose: Callable[[np.ndarray, np.ndarray], np.ndarray]
    starts: Sequence[Start] | None = None
    layer: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None


def models_and_starts(cells: IonicModel | IonicModelMap) -> tuple[list[IonicModel], Sequence[Start]]:
    """Return the tissue's ionic models, and the initial state of each."""
    models = list(cells.models) if isinstance(cells, IonicModelMap) else [cells]
    starts = cells.starts if isinstance(cells, IonicModelMap) else None
    return models, starts or [Start(model.initial_potential, model.initial_gates) for model in models]


class Population:
    """The myocytes at this rank's sites, grouped by ionic model so that each model's gates are contiguous.

    In the methods, `cells` are indices of myocytes, and not of mesh cells.
    """

    def __init__(
        self, cells: IonicModel | IonicModelMap, coarse_cells: np.ndarray, points: np.ndarray
    ) -> None:
        self.size = len(points)
        self.models, starts = models_and_starts(cells)
        self._members: list[slice | np.ndarray] = [slice(None)]
        if isinstance(cells, IonicModelMap) and len(self.models) > 1:
            choice = cells.choose(coarse_cells, points)
            self._members = [np.flatnonzero(choice == index) for index in range(len(self.models))]
        is_paced = isinstance(cells, IonicModelMap) and cells.starts
        rests = [start.potential for start in starts] if is_paced else map(resting_potential, self.models)
        self.resting_potentials = [float(rest) for rest in rests]
        self.initial_potentials = [float(start.potential) for start in starts]
        self.starts = starts
        self._gates = [
            np.repeat(start.gates[:, None], len(points[members]), axis=1)
            for start, members in zip(starts, self._members)
        ]

    def use(self, models: Sequence[IonicModel]) -> None:
        """Go on from the current gates with models that have other constants, here and in every `part`."""
        self.models[:] = models

    def react(self, v: np.ndarray, dt: float, current_scale: float) -> None:
        """Advance each myocyte's potential and gates in place by dt, in ms."""
        for model, members, gates in zip(self.models, self._members, self._gates):
            part = v[members]
            model.react(part, gates, dt, current_scale)
            if len(self.models) > 1:
                v[members] = part

    def drift(self, v: np.ndarray, steps: int, dt: float, current_scale: float) -> None:
        """Advance slowly changing myocytes by `steps` steps of dt, which a model may merge into fewer."""
        for model, members, gates in zip(self.models, self._members, self._gates):
            part = v[members]
            if hasattr(model, "drift"):
                model.drift(steps, part, gates, dt, current_scale)
            else:
                for _ in range(steps):
                    model.react(part, gates, dt, current_scale)
            if len(self.models) > 1:
                v[members] = part

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The model of each myocyte, and its column in that model's gates."""
        models = self.by_model(range(len(self.models))).astype(int)
        return models, self.by_model([np.arange(gates.shape[1]) for gates in self._gates]).astype(int)

    def _columns(self, cells: np.ndarray) -> list[np.ndarray]:
        """Return, for each model, the columns of its gates that belong to some myocytes."""
        if len(self.models) == 1:
            return [cells]
        models, columns = self._places
        return [columns[cells[models[cells] == index]] for index in range(len(self.models))]

    def part(self, cells: np.ndarray) -> "Population":
        """Return a copy of some of the myocytes, which can be advanced on their own."""
        part = copy.copy(self)
        part.size = len(cells)
        part._gates = [gates.take(own, axis=1) for gates, own in zip(self._gates, self._columns(cells))]
        if len(self.models) > 1:
            part._members = [np.flatnonzero(self._places[0][cells] == k) for k in range(len(self.models))]
        return part

    def put(self, cells: np.ndarray, part: "Population") -> None:
        """Copy back the gates of a `part` that was made from these myocytes."""
        for gates, own, values in zip(self._gates, self._columns(cells), part._gates):
            gates[:, own] = values

    def put_at_rest(self, cells: np.ndarray, v: np.ndarray) -> None:
        """Reset some myocytes, and their entries of v, to their initial state."""
        for gates, own, start in zip(self._gates, self._columns(cells), self.starts):
            gates[:, own] = start.gates[:, None]
        models = self._places[0][cells] if len(self.models) > 1 else 0
        v[cells] = np.array(self.initial_potentials)[models]

    def by_model(self, values: Sequence[float | np.ndarray]) -> np.ndarray:
        """Return a value for each myocyte, from one number or one array for the myocytes of each model."""
        whole = np.empty(self.size)
        for members, part in zip(self._members, values):
            whole[members] = part
        return whole

    def calcium(self) -> np.ndarray:
        """Return the calcium signal of each myocyte."""
        return self.by_model([model.calcium(gates) for model, gates in zip(self.models, self._gates)])

    @property
    def has_concentration(self) -> bool:
        """Whether every model's calcium is known in µM."""
        return all(getattr(model, "micromolar", None) for model in self.models)

    def concentration(self) -> np.ndarray:
        """Return the cytosolic calcium of each myocyte in µM. `has_concentration` must be true."""
        models: list[Any] = self.models
        return self.by_model([model.concentration(gates) for model, gates in zip(models, self._gates)])

    def gate(self, row: int) -> np.ndarray:
        """Return a copy of one row of `gates`."""
        return self.by_model([gates[row] if row < len(gates) else 0.0 for gates in self._gates])

    @property
    def gates(self) -> np.ndarray:
        """A copy of the gates, of shape (states, myocytes). A model with fewer states is padded with 0."""
        whole = np.zeros((max(map(len, self._gates)), self.size))
        for members, gates in zip(self._members, self._gates):
            whole[: len(gates), members] = gates
        return whole

    @gates.setter
    def gates(self, values: np.ndarray) -> None:
        for members, gates in zip(self._members, self._gates):
            # A stored run may lack the last row, of a model whose equations use the time.
            rows = min(len(gates), len(values))
            gates[:rows] = values[:rows, members]

    def set_clocks(self, time: float) -> None:
        """Set the time, in ms, in each model whose equations depend on it."""
        for model, gates in zip(self.models, self._gates):
            if getattr(model, "has_clock", False):
                gates[-1] = time


class NodalMembrane:
    """Ionic models at the nodes of the fine mesh. On a coarse mesh, conduction is too slow or blocks."""

    def __init__(self, grid: FineMesh, cells: IonicModel | IonicModelMap) -> None:
        self._grid = grid
        self.ids = grid.node_ids
        self.population = Population(cells, grid.home_cells, grid.points)
        self._projections: dict[int, PETSc.Mat] = {}

    def react(self, v: np.ndarray, dt: float, current_scale: float) -> None:
        """Advance the nodal potential and the gates in place by dt, in ms."""
        self.population.react(v, dt, current_scale)

    def routes(self) -> RowScatter:
        """Return the scatter between this rank's sites and their stored order."""
        return self._grid.node_routes

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """Return values at the sites unchanged, since the sites are the nodes."""
        return values

    def project(self, values: np.ndarray, degree: int) -> np.ndarray:
        """Return the L2 projection of values at the sites onto each owned coarse cell
        (Lattice.projection).
        """
        if degree not in self._projections:
            template = self._grid.lattice.projection(degree, from_cells=False)
            self._projections[degree] = self._grid.cellwise(template)
        result = self._projections[degree].createVecLeft()
        self._projections[degree].mult(self._grid.vector(values), result)
        return result.array_r.reshape(-1, 1 + degree * self._grid.domain.dimension).copy()


class CellMembrane:
    """Ionic models at the centres of the fine mesh's cells. On a coarse mesh, conduction is too fast."""

    def __init__(self, grid: FineMesh, cells: IonicModel | IonicModelMap) -> None:
        self._grid = grid
        lattice = grid.lattice
        coarse = grid.domain.owned_cells
        count, corners = lattice.cells.shape
        weights = np.full(count * corners, 1 / corners)
        means = sparse.csr_array((weights, lattice.cells.ravel(), corners * np.arange(count + 1)))
        self.ids = grid.fine_cell_ids()
        self._mean = grid.cellwise(means)
        self._in_cells = self._mean.createVecLeft()
        self._on_nodes = grid.vector()
        self._volumes = np.repeat(grid.volumes / count, count)
        centres = (means @ lattice.points) @ grid.domain.data.points[grid.subdivision.corners[coarse]]
        self.population = Population(cells, np.repeat(coarse, count), centres.reshape(-1, corners - 1))

    def react(self, v: np.ndarray, dt: float, current_scale: float) -> None:
        """Advance the gates by dt, in ms, and share each cell's change of potential among its nodes."""
        self._mean.mult(self._grid.vector(v), self._in_cells)
        after = self._in_cells.array_r.copy()
        self.population.react(after, dt, current_scale)
        v += self.at_nodes(after - self._in_cells.array_r)

    def routes(self) -> RowScatter:
        """Return the scatter between this rank's sites and their stored order."""
        return RowScatter(self._grid.comm, self.ids, self._grid.cell_count)

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """Return the volume-weighted mean around each owned node of a value in each fine cell."""
        self._in_cells.array = values * self._volumes
        self._mean.multTranspose(self._in_cells, self._on_nodes)
        return self._on_nodes.array_r / self._grid.mass

    def project(self, values: np.ndarray, degree: int) -> np.ndarray:
        """Return the L2 projection of values at the sites onto each owned coarse cell
        (Lattice.projection).
        """
        template = self._grid.lattice.projection(degree, from_cells=True)
        return values.reshape(-1, template.shape[1]) @ template.T
