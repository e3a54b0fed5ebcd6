"""The bidomain model, with an optional bath."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from firecardiac.anatomy.landmarks import as_point, locate, nearest_in_mesh, span
from firecardiac.core.state import Variable, attribute
from firecardiac.electrophysiology.bidomain.diffusion import BlockDiffusion, BlockSystem
from firecardiac.electrophysiology.bidomain.extracellular import ExtracellularSpace, ExtracellularStimulus
from firecardiac.electrophysiology.conduction_velocity.correction import Tensors
from firecardiac.electrophysiology.diffusion import Stepper
from firecardiac.electrophysiology.fast_layer import FastLayer
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.electrophysiology.myocardium import MeshLike
from firecardiac.electrophysiology.places import AtNodes, AtSites
from firecardiac.electrophysiology.volume_conductor import VolumeConductor
from firecardiac.errors import InputError, located
from firecardiac.mesh.meshdata import MeshData
from firecardiac.models.ionic.model import SPAN_MV
from firecardiac.solvers.presets import PresetLike, load_preset


class Bidomain(Monodomain):
    """The bidomain model, for the transmembrane potential v and the extracellular potential φ.

        χ ∂v/∂t − div(D_i ∇(v + φ)) = −g + I,    −div(D_i ∇(v + φ) + D_e ∇φ) = I_e

    In a bath, div(σ_b ∇φ) = −I_e. Both potentials are on the same dimensionless scale. D_i and D_e follow
    from the monodomain `conductivity` and from `ratios`, and depend on deformation and stress in the same
    way. Equal ratios give the v of the monodomain model. The nonlinear term in D1 diffuses v alone, in a step
    of its own.

    Args:
        mesh: A Firedrake mesh, a MeshData or a Domain, in mm.
        ratios: σ_e / σ_i along the fibres and across them.
        bath: A volume conductor around the tissue.
        extracellular_stimuli: The extracellular electrodes.
        capacitance: χ Cm, in µF/cm³.
        fast_layer: A fast-conducting layer on a boundary, which diffuses v alone.
        **settings: The other arguments of Monodomain, except `adaptive`.
    """

    model = "bidomain"

    def __init__(
        self,
        mesh: MeshLike,
        *,
        ratios: Sequence[float] = (1.0, 1.0),
        bath: VolumeConductor | None = None,
        extracellular_stimuli: Sequence[ExtracellularStimulus] = (),
        capacitance: float = 1400.0,
        fast_layer: FastLayer | None = None,
        **settings: Any,
    ) -> None:
        if settings.get("adaptive"):
            raise InputError("the bidomain takes no adaptive steps.")
        if settings.get("correct_speed") and (bath or extracellular_stimuli):
            raise InputError(
                "electrophysiology.correct_speed: would change the tissue's resistance to a bath or an "
                "extracellular stimulus. Set it to false, and use a finer mesh."
            )
        self.ratios = ratios
        self._bath = bath
        self._layer = fast_layer
        self._extracellular_stimuli = extracellular_stimuli
        self._capacitance = capacitance
        super().__init__(mesh, **settings)
        self.phi = np.zeros(self.system.space.size)
        # The increments of v and φ in the last diffusion step, which are the first guess for the next.
        self.v_change = np.zeros(self.grid.size)
        self.phi_change = np.zeros(len(self.phi))

    @cached_property
    def system(self) -> BlockSystem:
        """The block system, whose `space` has the sites at which `phi` is stored."""
        with located("electrophysiology.bath"):
            space = ExtracellularSpace(self.grid, self._bath)
        capacity = self.chi * self.grid.mass
        return BlockSystem(space, capacity, self._capacitance, self._extracellular_stimuli, self._layer)

    def use_solver(self, solver: PresetLike) -> None:
        """Solve the block system with another preset from now on."""
        super().use_solver("auto")
        self.preset = load_preset(solver, "bidomain")
        self._fill_blocks(self.dt)
        self.blocks = BlockDiffusion(self.system, self.preset)

    @property
    def stepper(self) -> Stepper:
        """The solver of the block system."""
        return self.blocks

    def _deformed(self, F: np.ndarray, stress: np.ndarray) -> None:
        inside = self.conductivity.intracellular(self.ratios)
        outside = self.conductivity.extracellular(self.ratios, self.domain)
        self._cuts = (self.cut_cells, outside.cut_cells and outside.cut_cells.owned(self.domain))
        self._spaces = []
        for conductivity in (inside, outside):
            tensors, _, floored = conductivity.tensors(self.domain, self.fibre, F, stress, self.time)
            self._spaces.append(tensors)
            if floored and self.floored_at is None:
                self.floored_at = self.time
        super()._deformed(F, stress)

    def _diffused(self) -> Tensors:
        self._filled_for: float | None = None
        at_rest, per_potential = super()._diffused()
        return np.zeros_like(at_rest), per_potential

    def _fill_blocks(self, dt: float) -> None:
        inside, outside = self._spaces
        if self._correction:
            S = self._correction.stretch(*(D / self.chi for D in self._physical))
            inside = S @ inside @ S
            outside = S @ outside @ S
        self.system.fill(inside, outside, dt, self._cuts)
        self._filled_for = dt

    def _diffuse(self, t: float, dt: float) -> None:
        if not self.stiffness.is_linear:
            super()._diffuse(t, dt)
        if dt != self._filled_for:
            self._fill_blocks(dt)
        solution = np.append(self.v + self.v_change, self.phi + self.phi_change)
        self.blocks.solve(self.v, solution, t, dt)
        v, phi = np.split(solution, [self.grid.size])
        np.subtract(v, self.v, out=self.v_change)
        np.subtract(phi, self.phi, out=self.phi_change)
        self.v[:] = v
        self.phi[:] = phi

    def extracellular(self) -> np.ndarray:
        """Return φ in mV at `system.space.points`. With no ground, its tissue mean is 0. Collective."""
        if self.system.is_grounded:
            return SPAN_MV * self.phi
        mass = self.grid.mass
        total, volume = self.grid.comm.allreduce(np.array([mass @ self.phi[: len(mass)], mass.sum()]))
        return SPAN_MV * (self.phi - total / volume)

    def variables(self) -> list[Variable]:
        """Return the variables of a Monodomain, and those of the extracellular potential."""
        nodes = AtNodes(self.grid)
        sites = AtSites(lambda: self.system.space.routes)

        def in_the_tissue() -> np.ndarray:
            return self.extracellular()[: self.grid.size]

        return [
            *super().variables(),
            attribute(self.part, self, "v_change", "1", nodes),
            attribute(self.part, self, "phi", "1", sites),
            attribute(self.part, self, "phi_change", "1", sites),
            Variable(self.part, "extracellular", "mV", nodes, in_the_tissue, shown=True),
        ]


def _raise_not_in_bath(name: str, point: Sequence[float], tissue: MeshData, bath: MeshData) -> NoReturn:
    if nearest_in_mesh(tissue, as_point(tissue, list(point)))[2] <= 1e-6 * tissue.extent:
        raise InputError(f"'{name}' is inside the tissue, not in the bath. Move it out, or use a [[probe]].")
    raise InputError(f"'{name}' is not in the bath. Move it in. {span(bath)}")


class BathElectrodes:
    """Electrodes at named points of the bath (in mm), which record a Bidomain's extracellular potential."""

    def __init__(self, tissue: Bidomain, electrodes: Mapping[str, Sequence[float]]) -> None:
        space = tissue.system.space
        assert space.bath
        self._tissue = tissue
        self._names = list(electrodes)
        self._weights = np.zeros((len(electrodes), space.size))
        for weights, (name, point) in zip(self._weights, electrodes.items()):
            try:
                cell, in_cell = locate(space.bath.mesh, point)
            except InputError:
                _raise_not_in_bath(name, point, tissue.domain.given, space.bath.mesh)
            sites = space.bath_sites[space.bath.mesh.cells[cell]] - space.first
            is_mine = (sites >= 0) & (sites < space.size)
            weights[sites[is_mine]] = in_cell[is_mine]

    def __call__(self) -> dict[str, float]:
        """Return the current value of φ at each electrode, in mV. Collective."""
        own = self._weights @ self._tissue.extracellular()
        return dict(zip(self._names, self._tissue.grid.comm.allreduce(own)))
