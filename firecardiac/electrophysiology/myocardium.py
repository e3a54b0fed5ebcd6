"""The base of the electrophysiology models: ionic models on a fine mesh, a potential and a conductivity."""

from abc import abstractmethod
from collections.abc import Sequence
from time import perf_counter
from typing import TypeAlias

import firedrake as fd
import numpy as np

from firecardiac.core.distributed_arrays import RowScatter
from firecardiac.core.files import Json
from firecardiac.core.state import Stateful
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.fine_mesh import FineMesh
from firecardiac.electrophysiology.kernels.stiffness import Stiffness
from firecardiac.electrophysiology.membrane import CellMembrane, IonicModelMap, NodalMembrane
from firecardiac.electrophysiology.purkinje.junctions import Junctions
from firecardiac.electrophysiology.purkinje.network import PurkinjeNetwork
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.errors import located
from firecardiac.mesh.domain import Domain, local_nodes
from firecardiac.mesh.fibres import Fibres
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.places import owned_fibres
from firecardiac.models.ionic.activation_times import ActivationTimes
from firecardiac.models.ionic.model import IonicModel

MeshLike: TypeAlias = fd.MeshGeometry | MeshData | Domain
_MEMBRANES: dict[str, type[NodalMembrane | CellMembrane]] = {"nodes": NodalMembrane, "cells": CellMembrane}


class Myocardium(Stateful):
    """The base class of Monodomain, Bidomain, Eikonal and ReactionEikonal.

    Attributes:
        grid: The fine mesh.
        v: The dimensionless potential at this rank's nodes, which are at `grid.points`.
        time: The current time, in ms.
        times: The activation and repolarisation times of the nodes.
        junctions: The coupling to the Purkinje network, or None if there is no network.
    """

    part = "electrophysiology"
    _built_from = ("cells",)
    # The model's name in a case file.
    model: str

    def __init__(
        self,
        mesh: MeshLike,
        fibres: Fibres | None,
        conductivity: Conductivity | None,
        cells: IonicModel | IonicModelMap,
        stimuli: Sequence[Stimulus],
        divisions: int,
        gates: str,
        threshold: float,
        purkinje: PurkinjeNetwork | None,
    ) -> None:
        domain = Domain.of(mesh)
        grid = FineMesh(domain, divisions)
        self.domain = domain
        self.grid = grid
        self.conductivity = conductivity or Conductivity()
        self.cut_cells = self.conductivity.cut_cells and self.conductivity.cut_cells.owned(domain)
        self.time = 0.0
        self.steps = 0
        self.seconds = 0.0
        # When the conductivity first had to be kept positive definite, in ms.
        self.floored_at: float | None = None
        self.stimuli = []
        for index, stimulus in enumerate(stimuli):
            with located(f"stimulus.{index}"):
                self.stimuli.append((stimulus, stimulus.nodes(grid)))
        with located("purkinje"):
            self.junctions = Junctions(grid, purkinje, self.conductivity) if purkinje else None

        self.cells = cells
        self.membrane = _MEMBRANES[gates](grid, cells)
        population = self.membrane.population
        self.v = np.broadcast_to(self._by_model(population.initial_potentials), grid.size).copy()
        self.times = ActivationTimes(self.v, self._by_model(population.resting_potentials), threshold)
        self._fibres = fibres
        self.fibre = owned_fibres(domain, fibres)
        self._muscle: Stiffness | None = None
        self._muscle_is_current = False

    def _by_model(self, values: Sequence[float]) -> float | np.ndarray:
        """Return one number if all ionic models have the same value, and otherwise one for each
        owned node.
        """
        if len(set(values)) == 1:
            return values[0]
        return self.membrane.at_nodes(self.membrane.population.by_model(values))

    @abstractmethod
    def advance(self, end: float) -> None:
        """Advance to a time in ms."""

    def deform(self, F: np.ndarray, stress: np.ndarray) -> None:
        """Update the conductivity for a new mechanical state. Collective.

        Args:
            F: The deformation gradient, of shape (d, d) or (owned cells, d, d).
            stress: The Kirchhoff stress in kPa, of either shape.
        """
        started = perf_counter()
        shape = self.domain.owned_count, self.domain.dimension, self.domain.dimension
        F = np.broadcast_to(F, shape)
        stress = np.broadcast_to(stress, shape)
        at_rest, per_potential, floored = self.conductivity.tensors(
            self.domain, self.fibre, F, stress, self.time
        )
        if floored and self.floored_at is None:
            self.floored_at = self.time
        self._physical = (at_rest, per_potential)
        self._muscle_is_current = False
        self._deformed(F, stress)
        if self.steps > 0:
            self.seconds += perf_counter() - started

    def _undeform(self) -> None:
        dimension = self.domain.dimension
        self.deform(np.eye(dimension), np.zeros((dimension, dimension)))

    @abstractmethod
    def _deformed(self, F: np.ndarray, stress: np.ndarray) -> None:
        """Update the model after the `_physical` conductivity has changed."""

    def muscle_flux(self) -> np.ndarray:
        """Return ∫ D ∇v · ∇φ dx for the basis function φ of each owned node, in mm³/ms.

        D is the myocardium's physical conductivity, without a fast layer or a correction of the conduction
        velocity.
        """
        self._muscle = self._muscle or Stiffness(self.grid, self.cut_cells)
        if not self._muscle_is_current:
            self._muscle.fill(*self._physical)
            self._muscle_is_current = True
        return self._muscle.flux(self.v)

    def activated_fraction(self) -> float:
        """Return the fraction of the tissue's volume that has activated. Collective."""
        mass = self.grid.mass
        comm = self.grid.comm
        return 1 - comm.allreduce(mass[self.times.count == 0].sum()) / comm.allreduce(mass.sum())

    def as_function(self, values: np.ndarray) -> fd.Function:
        """Return nodal values, such as `v`, as a P1 Firedrake Function on the coarse mesh."""
        function = fd.Function(fd.FunctionSpace(self.domain.mesh, "CG", 1))
        # The first nodes are the mesh's own vertices.
        routes = RowScatter(self.grid.comm, self.domain.data.vertex_numbers, self.grid.node_count)
        at_vertices = routes.fetch(self.grid.node_routes.slab(values))
        function.dat.data_wo_with_halos[local_nodes(function)] = at_vertices[self.domain.cell_vertices]
        return function

    def costs(self) -> dict[str, Json]:
        """Return the solver's name and the work done so far, as they appear in summary.json."""
        work = {"steps": self.steps, "seconds": self.seconds, "newton_iterations": 0, "krylov_iterations": 0}
        return {"solver": "fast marching", **work}

    def unread_options(self) -> list[str]:
        """Return the preset's options that PETSc has not used."""
        return []

    @property
    def clock(self) -> np.ndarray:
        """The time in ms and the number of steps taken, as one array."""
        return np.array([self.time, self.steps])

    @clock.setter
    def clock(self, values: np.ndarray) -> None:
        self.time = float(values[0])
        self.steps = int(values[1])
        self.membrane.population.set_clocks(self.time)
