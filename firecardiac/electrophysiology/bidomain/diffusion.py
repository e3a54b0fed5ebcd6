"""The diffusion step of the bidomain model: backward Euler on the 2 × 2 block system

    | C / dt + K_i   K_i             | | v |   | C v_old / dt |
    | K_i            K_i + K_e + K_b | | φ | = | I            |

C is the lumped capacity. K_i, K_e and K_b are the stiffness matrices of the intracellular space, the
extracellular space and the bath, and I holds the electrodes' currents. The extracellular potential φ is on
the dimensionless scale of v. The matrix is symmetric, and positive definite once φ is fixed somewhere.
"""

import math
from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.core.distributed_arrays import Layout
from firecardiac.electrophysiology.bidomain.extracellular import ExtracellularSpace, ExtracellularStimulus
from firecardiac.electrophysiology.conductivity import CutCells
from firecardiac.electrophysiology.fast_layer import FastLayer
from firecardiac.electrophysiology.volume_conductor import element_matrices, element_pattern
from firecardiac.errors import InputError, SolverError, located
from firecardiac.models.ionic.model import SPAN_MV
from firecardiac.solvers.options import InstalledOptions, linear_failure_reason, options_of
from firecardiac.solvers.preconditioners.fieldsplit import field_groups
from firecardiac.solvers.preset_files import BIDOMAIN_FIELDS
from firecardiac.solvers.presets import Preset

# A step is solved once its root-mean-square error is below this, whatever the relative tolerance.
_NEGLIGIBLE = 1e-7
# Electrodes may meet at an edge, but at most this fraction of a current may go straight into a ground.
_SHORTED = 0.5


class BlockSystem:
    """The bidomain block matrix, with the currents and Dirichlet conditions of its electrodes.

    A rank's rows are v at its nodes, followed by φ at its extracellular sites.

    Args:
        space: The extracellular nodes of the tissue and the bath.
        capacity: χ times the lumped mass at each owned node, in mm³.
        capacitance: χ Cm in µF/cm³, which converts S/m and µA to the units of the equation for v.
        stimuli: The extracellular electrodes.
        layer: A fast-conducting layer, which diffuses v alone.
    """

    def __init__(
        self,
        space: ExtracellularSpace,
        capacity: np.ndarray,
        capacitance: float,
        stimuli: Sequence[ExtracellularStimulus],
        layer: FastLayer | None = None,
    ) -> None:
        grid = space.grid
        self.space = space
        self.capacity = capacity
        self.size = grid.size + space.size
        self.first = grid.first_node + space.first
        self._per_capacitance = 1000 / capacitance
        self._electrodes = []
        for index, stimulus in enumerate(stimuli):
            with located(f"extracellular_stimulus.{index}"):
                self._electrodes.append((stimulus, space.shares(stimulus)))
        self.is_grounded = any(stimulus.holds_potential for stimulus in stimuli)
        held = [np.flatnonzero(shares) for stimulus, shares in self._electrodes if stimulus.holds_potential]
        self._held = grid.size + np.unique(np.concatenate([np.empty(0, dtype=int), *held]))
        if not self.is_grounded:
            _check_balance(stimuli)
        self._check_not_shorted()
        self._lay_out(layer)
        self.matrix = self._whole
        if self.is_grounded:
            self._whole.assemble()
            self.matrix = self._whole.duplicate(copy=True)

    def _check_not_shorted(self) -> None:
        """Refuse a current electrode that lies mostly on Dirichlet nodes, where its current would be lost."""
        grid = self.space.grid
        for index, (stimulus, shares) in enumerate(self._electrodes):
            lost = grid.comm.allreduce(shares[self._held - grid.size].sum())
            if not stimulus.holds_potential and lost > _SHORTED:
                raise InputError(
                    f"extracellular_stimulus.{index}: {lost:.0%} of it lies on an electrode that holds a "
                    "potential, where its current would be lost. Move one of the two."
                )

    def _lay_out(self, layer: FastLayer | None) -> None:
        space = self.space
        grid = space.grid
        node_starts, site_starts, sizes = np.array(
            grid.comm.allgather((grid.first_node, space.first, grid.size))
        ).T

        def rows_of(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            owner = np.searchsorted(node_starts, nodes, side="right") - 1
            of_v = (nodes + site_starts[owner]).astype(PETSc.IntType)
            return of_v, of_v + sizes[owner].astype(PETSc.IntType)

        (v_rows, phi_rows), (v_columns, phi_columns) = map(rows_of, grid.stiffness_pattern())
        diagonal = self.first + np.arange(grid.size)
        # With no ground, a leak at one node removes the null space. The currents sum to zero, so none flows
        # through the leak, and φ is 0 there.
        self._leak = np.flatnonzero((grid.node_ids == 0) & (not self.is_grounded))
        leak = self.first + grid.size + self._leak
        rows = [v_rows, v_rows, phi_rows, phi_rows, diagonal, leak]
        columns = [v_columns, phi_columns, v_columns, phi_columns, diagonal, leak]
        # The entries of the fast layer and the bath, which do not deform.
        self._fixed_entries = []
        if layer:
            nodes, entries = layer.entries(grid)
            in_the_layer = element_pattern(rows_of(nodes)[0])
            rows.append(in_the_layer[0])
            columns.append(in_the_layer[1])
            self._fixed_entries.append(entries.ravel())
        if bath := space.bath:
            (own,) = Layout(grid.comm, len(bath.mesh.cells)).index()
            owner = np.searchsorted(site_starts, space.bath_sites, side="right") - 1
            in_the_bath = element_pattern(
                (space.bath_sites + (node_starts + sizes)[owner])[bath.mesh.cells[own]]
            )
            rows.append(in_the_bath[0])
            columns.append(in_the_bath[1])
            tensors = self._per_capacitance * bath.tensors()[own]
            self._fixed_entries.append(element_matrices(bath.mesh, own, tensors).ravel())
        self._whole = PETSc.Mat().create(grid.comm)
        self._whole.setSizes([(self.size, None)] * 2)
        self._whole.setType("aij")
        pattern = (np.concatenate(part, dtype=PETSc.IntType) for part in (rows, columns))
        self._whole.setPreallocationCOO(*pattern)

    def fill(
        self,
        inside: np.ndarray,
        outside: np.ndarray,
        dt: float,
        cuts: Sequence[CutCells | None] = (None, None),
    ) -> None:
        """Assemble the block matrix.

        Args:
            inside: Shape (owned cells, d, d): the intracellular diffusivity D_i, in mm²/ms.
            outside: The extracellular diffusivity D_e, in the same shape and unit.
            dt: The time step, in ms.
            cuts: The factors on D_i and on D_e in the cells that a region's border cuts.
        """
        grid = self.space.grid
        intracellular = grid.stiffness_entries(inside, cuts[0])
        bulk = intracellular + grid.stiffness_entries(outside, cuts[1])
        typical = grid.comm.allreduce(bulk.clip(0).sum()) / grid.node_count
        leak = np.full(len(self._leak), typical)
        entries = [intracellular, intracellular, intracellular, bulk, self.capacity / dt, leak]
        self._whole.setValuesCOO(
            np.concatenate(entries + self._fixed_entries), PETSc.InsertMode.INSERT_VALUES
        )
        if self.is_grounded:
            self._whole.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.matrix.zeroRowsColumns((self.first + self._held).astype(PETSc.IntType), typical)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)

    def residual(self, v: np.ndarray, guess: PETSc.Vec, t: float, dt: float, result: PETSc.Vec) -> None:
        """Impose the Dirichlet values on `guess`, and put its residual for the step from t in `result`."""
        currents = np.zeros(self.space.size)
        for stimulus, shares in self._electrodes:
            level = stimulus.pulses.charge(t, t + dt) / dt / SPAN_MV
            if stimulus.holds_potential:
                guess.array[len(v) :][shares > 0] = level
            elif level:
                currents += self._per_capacitance * level * shares
        self._whole.mult(guess, result)
        result.array = np.append(self.capacity / dt * v, currents) - result.array_r
        result.array[self._held] = 0

    def index_set(self, field: str) -> PETSc.IS:
        """Return the rows of one of BIDOMAIN_FIELDS, as a PETSc index set."""
        grid = self.space.grid
        if field == BIDOMAIN_FIELDS[0]:
            return PETSc.IS().createStride(grid.size, self.first, 1, comm=grid.comm)
        return PETSc.IS().createStride(self.space.size, self.first + grid.size, 1, comm=grid.comm)


def _check_balance(stimuli: Sequence[ExtracellularStimulus]) -> None:
    """Check that the currents of electrodes with the same timing sum to zero, as they must with no ground."""
    totals: dict[tuple[float | None, ...], list[float]] = {}
    for pulses in (stimulus.pulses for stimulus in stimuli):
        timing = (pulses.start, pulses.duration, pulses.period, pulses.count)
        totals.setdefault(timing, []).append(pulses.amplitude)
    for (start, *_), currents in totals.items():
        if abs(sum(currents)) > 1e-9 * max(map(abs, currents)):
            raise InputError(
                f"extracellular_stimulus: the currents that start at {start:g} ms add up to "
                f"{sum(currents):g} µA. Add an electrode with the opposite current and the same timing, "
                "or a ground with potential = 0."
            )


class BlockDiffusion:
    """The linear solver of a BlockSystem, configured by a preset. It solves for the correction to a guess."""

    def __init__(self, system: BlockSystem, preset: Preset) -> None:
        self._system = system
        self._preset = preset
        # Each step is one linear solve.
        self.newton_iterations = 0
        self.krylov_iterations = 0
        self._residual, self._correction = system.matrix.createVecs()
        self.options = InstalledOptions("bidomain", preset)
        self.ksp = PETSc.KSP().create(system.space.grid.comm)
        self.ksp.setOptionsPrefix(self.options.prefix)
        self.ksp.setOperators(system.matrix)
        self.ksp.setTolerances(atol=_NEGLIGIBLE * math.sqrt(self._residual.getSize()))
        with options_of(preset):
            self.ksp.setFromOptions()
        if self.ksp.getPC().getType() == "fieldsplit":
            groups = field_groups(preset, BIDOMAIN_FIELDS, PETSc.Options(self.options.prefix))
            if sorted(groups.values()) != sorted((field,) for field in BIDOMAIN_FIELDS):
                raise InputError(
                    f"solver: a fieldsplit needs the two blocks {' and '.join(BIDOMAIN_FIELDS)}."
                )
            self.ksp.getPC().setFieldSplitIS(
                *((name, system.index_set(*own)) for name, own in groups.items())
            )

    def unread_options(self) -> list[str]:
        """Return the preset's options that PETSc has not used, or none before the first linear solve."""
        return self.options.unread() if self.krylov_iterations else []

    def solve(self, v: np.ndarray, guess: np.ndarray, t: float, dt: float) -> None:
        """Overwrite `guess` with v and φ at t + dt. `v` is the potential before the diffusion step."""
        solution = PETSc.Vec().createWithArray(guess, self._residual.getSizes(), comm=self.ksp.comm)
        self._system.residual(v, solution, t, dt, self._residual)
        with options_of(self._preset):
            self.ksp.solve(self._residual, self._correction)
        self.newton_iterations += 1
        self.krylov_iterations += self.ksp.getIterationNumber()
        if self.ksp.getConvergedReason() < 0:
            raise SolverError(linear_failure_reason(self.ksp))
        guess += self._correction.array_r
        solution.destroy()
