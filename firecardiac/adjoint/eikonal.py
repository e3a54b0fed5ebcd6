"""The eikonal model's activation times as a differentiable function of its velocities and earliest sites.

Each node takes its time from a point y = Σ w_j x_j of a neighbouring facet, along a ray of travel time ℓ:

    T_i = Σ_j w_j T_j + ℓ_i.

y minimises that sum, so w may be held fixed in differentiating it. With a source's own time at its nodes,

    (I − W) δT = B δθ,     and the adjoint is     (I − W)ᵀ μ = ∂J/∂T,     dJ/dθ = Bᵀ μ.

The model is serial: under MPI, every rank has its own copy.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import splu

from firecardiac.adjoint.controls import Control, Controls
from firecardiac.adjoint.template_ecg import TemplateECG
from firecardiac.anatomy.landmarks import locate
from firecardiac.case.build.conduction import build_eikonal_law
from firecardiac.case.build.mesh_distribution import case_mesh
from firecardiac.case.build.simulation import build_simulation
from firecardiac.case.loading import load_case, value_at
from firecardiac.case.schema.case import Case
from firecardiac.core.autodiff import Number, Traced, adjoints, operation, value_of
from firecardiac.electrophysiology.eikonal.marching import NEVER
from firecardiac.electrophysiology.eikonal.model import Eikonal
from firecardiac.errors import InputError
from firecardiac.mesh.search import containing_cells

_SPEEDS = "electrophysiology.eikonal.speeds"
_LAYER = "electrophysiology.fast_layer.speed"
_COVERED = (
    rf"({_SPEEDS}|electrophysiology\.eikonal\.sites\.(points|times))(\.\d+)*|{_LAYER}|stimulus\.\d+\.start"
)
# A node whose time differs by more than this from its neighbours' offer, in ms, was set by a source.
_AGREEMENT = 1e-5
# The relative step of the differences that a fit takes in a key which the adjoint does not cover.
_STEP = 1e-2


class ActivationMap:
    """The first activation of a tissue, from which an objective is computed with NumPy's functions.

    Attributes:
        times: The activation time of each node of the fine mesh in ms, or infinity if it has none.
        points: The nodes' positions, in mm.
    """

    def __init__(self, model: "DifferentiableActivation", times: Number) -> None:
        self._model = model
        self.times = times
        self.points = model.tissue.grid.given_points

    def at(self, points: np.ndarray) -> Number:
        """Return the activation times at points in mm."""
        matrix = self._model.interpolation(points)
        return operation(matrix @ value_of(self.times), (self.times, lambda adjoint: matrix.T @ adjoint))

    def leads(self, times: Sequence[float] | np.ndarray, smoothing: float = 0.0) -> Number:
        """Return the twelve leads in mV, of shape (12, samples), at times in ms, after a Gaussian filter."""
        ecg = self._model.ecg(value_of(self.times), np.asarray(times, dtype=float), smoothing)
        return operation(ecg.leads, (self.times, ecg.adjoint))

    def output(self, path: str) -> Number:
        """Return the number at a dotted path of summary.json, which is "probes.NAME.activation_time"."""
        if not re.fullmatch(r"probes\..+\.activation_time", path):
            raise InputError(
                f"{path}: of the eikonal model's outputs, only probes.NAME.activation_time has a derivative."
            )
        case = self._model.case
        probe = value_at({"probes": {own.name: {"activation_time": own} for own in case.probe}}, path)
        locate(self._model.mesh, probe.point)
        time = self.at(np.array([probe.point]))[0]
        if not np.isfinite(time):
            raise InputError(f"{path}: the wavefront does not arrive by time.end. Raise it.")
        return time


class DifferentiableActivation(Controls):
    """An eikonal case's activation map as a function of the variables of some controls.

    Attributes:
        simulation: The simulation.
        mesh: Its coarse mesh.
    """

    def __init__(self, case: Case, controls: Sequence[Control | str]) -> None:
        section = case.electrophysiology
        if not section or section.model != "eikonal":
            raise InputError('electrophysiology.model: the adjoint of activation covers only "eikonal".')
        super().__init__(case, controls, None)
        self._unrefined = case_mesh(case, MPI.COMM_SELF, divided=False)
        self._built_for: dict = {}
        self._build(case, self.initial)
        self.mesh = self.simulation.domain.given

    def _build(self, case: Case, variables: np.ndarray) -> None:
        self.simulation = build_simulation(case, MPI.COMM_SELF, self._unrefined)
        assert isinstance(self.simulation.electrophysiology, Eikonal)
        self.tissue = self.simulation.electrophysiology
        self._start = self.tissue.snapshot()
        self._built_for = self._uncovered(variables)
        vars(self).pop("weights", None)

    def _uncovered(self, variables: np.ndarray) -> dict:
        return {
            key: value for key, value in self.settings(variables).items() if not re.fullmatch(_COVERED, key)
        }

    def check_adjoint(self) -> None:
        """Raise InputError, naming the feature, unless the adjoint covers the case and its controls."""
        if self.case.purkinje:
            raise InputError(
                "purkinje: the adjoint does not cover a Purkinje network, "
                "which the muscle may excite in turn. "
                "Use electrophysiology.eikonal.sites and a fast_layer."
            )
        for key in self._uncovered(self.initial):
            raise InputError(
                f"{key}: the eikonal model's adjoint does not cover this key. It covers eikonal.speeds, "
                "eikonal.sites, fast_layer.speed and the start of a stimulus."
            )

    def check_outputs(self, paths: Sequence[str]) -> None:
        """Raise InputError unless each path is that of an output with a derivative."""
        for path in paths:
            ActivationMap(self, np.zeros(self.tissue.grid.size)).output(path)

    def times(self, variables: np.ndarray) -> np.ndarray:
        """Solve the eikonal equation, and return each node's first activation time in ms, or infinity."""
        self._current = case = load_case(self.case, self.settings(variables))
        self._variables = np.array(variables, dtype=float)
        if self._uncovered(variables) != self._built_for:
            self._build(case, variables)
        tissue = self.tissue
        section = case.electrophysiology
        assert section
        tissue.roll_back(self._start)
        tissue.stimuli = [
            (replace(own, start=given.start), nodes)
            for (own, nodes), given in zip(tissue.stimuli, case.stimulus)
        ]
        law = build_eikonal_law(section, tissue.conductivity, self.mesh, case.mesh)
        tissue.arrivals.use(law, section.fast_layer.speed if section.fast_layer else None)
        times = np.full(tissue.grid.size, np.inf)
        for nodes in tissue.arrivals.passing(case.time.end):
            times[nodes] = np.minimum(times[nodes], tissue.arrivals.front.last[nodes])
            if np.isfinite(times).all():
                break
        self._times = times
        return times

    def run(self, variables: np.ndarray) -> ActivationMap:
        """Solve with these variables, and return a map whose times are traced."""
        return ActivationMap(self, Traced(self.times(variables)))

    def gradients(self, traced: ActivationMap, outputs: Sequence[tuple[Number, Number]]) -> np.ndarray:
        """Return the gradient of weights · output for each pair, for outputs of the latest `run`."""
        solver, sources = self._linearised()
        found = [adjoints([pair], [traced.times])[0] for pair in outputs]
        return np.array([sources.T @ solver.solve(own, transposed=True) for own in found])

    def sensitivities(self) -> np.ndarray:
        """Return δT / δθ of the latest solution, of shape (nodes, variables).

        They are forward differences if the adjoint does not cover the case or a key.
        """
        variables, times = self._variables, self._times
        if not self.case.purkinje and not self._uncovered(variables):
            solver, sources = self._linearised()
            return solver.solve(sources)
        steps = _STEP * np.where(variables, np.abs(variables), 1)
        with np.errstate(invalid="ignore"):
            columns = [self.times(variables + step) - times for step in np.diag(steps)]
        self.times(variables)
        return np.nan_to_num(np.transpose(columns) / steps, posinf=0, neginf=0)

    def _linearised(self) -> tuple["_UpwindSystem", np.ndarray]:
        """Return I − W and B."""
        tissue, times = self.tissue, self._times
        arrivals = tissue.arrivals
        count = len(times)
        upwind = arrivals.front.upwind(np.minimum(times, NEVER))
        is_conducted = np.abs(upwind.arrivals - times) < _AGREEMENT
        weights = upwind.weights * is_conducted[:, None]
        finite = np.where(np.isfinite(times), times, 0)
        travel = is_conducted * (finite - (weights * finite[upwind.neighbours]).sum(axis=1))

        points = tissue.grid.points
        rays = points - np.einsum("nj,nji->ni", upwind.weights, points[upwind.neighbours])
        squares = (
            np.einsum("nai,ni->na", arrivals.frames[upwind.cells], rays)
            / arrivals.speeds[upwind.cells].clip(1e-12)
        ) ** 2
        in_layer = upwind.cells < 0
        by_speed = -(travel * ~in_layer)[:, None] * squares / squares.sum(axis=1, keepdims=True).clip(1e-300)
        by_speed = np.column_stack([by_speed, -travel * in_layer])

        # B, with a column for each number in the case that the times depend on.
        columns: dict[str, np.ndarray] = {}
        is_free = ~is_conducted
        sites = arrivals.law.sites
        for index, seeds in enumerate(arrivals.seeds):
            assert sites
            won = is_free[seeds.nodes] & (
                np.abs(times[seeds.nodes] - sites.times[index] - seeds.delays) < _AGREEMENT
            )
            nodes = seeds.nodes[won]
            is_free[nodes] = False
            by_speed[nodes] = seeds.by_speed[won]
            columns[f"electrophysiology.eikonal.sites.times.{index}"] = np.bincount(nodes, minlength=count)
            for axis, own in enumerate(seeds.by_position[won].T):
                columns[f"electrophysiology.eikonal.sites.points.{index}.{axis}"] = np.bincount(
                    nodes, own, count
                )
        for index, (stimulus, nodes) in enumerate(tissue.stimuli):
            nodes = nodes[is_free[nodes] & (np.abs(times[nodes] - stimulus.start) < _AGREEMENT)]
            is_free[nodes] = False
            columns[f"stimulus.{index}.start"] = np.bincount(nodes, minlength=count)
        section = self._current.electrophysiology
        assert section
        speeds = (section.eikonal and section.eikonal.speeds) or []
        for index, speed in enumerate(speeds):
            axes = slice(index, None if index == len(speeds) - 1 else index + 1)
            columns[f"{_SPEEDS}.{index}"] = by_speed[:, :-1][:, axes].sum(axis=1) / speed
        if section.fast_layer:
            columns[_LAYER] = by_speed[:, -1] / section.fast_layer.speed

        W = sparse.csr_array(
            (weights.ravel(), upwind.neighbours.ravel(), 3 * np.arange(count + 1)), (count, count)
        )
        by_variable = np.column_stack([columns[label] for label in self.labels])
        return _UpwindSystem(W, times), by_variable.astype(float)

    def interpolation(self, points: np.ndarray) -> sparse.csr_array:
        """Return the matrix from values at the nodes to values at points in mm, which may be just outside."""
        grid = self.tissue.grid
        corners = grid.given_points[grid.nodes[:, grid.lattice.cells].reshape(-1, self.mesh.dimension + 1)]
        cells, weights = containing_cells(corners, np.asarray(points, dtype=float))
        weights = np.where(weights > 1e-12, weights, 0)
        nodes = grid.nodes[:, grid.lattice.cells].reshape(len(corners), -1)[cells]
        rows = np.repeat(np.arange(len(cells)), nodes.shape[1])
        shares = (weights / weights.sum(axis=1, keepdims=True)).ravel()
        matrix = sparse.csr_array((shares, (rows, nodes.ravel())), (len(cells), grid.size))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The twelve leads' `nodal_weights`."""
        if not self.simulation.leads:
            raise InputError("ecg: the case needs this section, to compute twelve leads.")
        return self.simulation.leads.nodal_weights()

    def ecg(
        self,
        activation: np.ndarray,
        times: np.ndarray,
        smoothing: float,
        weights: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> TemplateECG:
        """Return the twelve leads, or those of other `nodal_weights`, for an activation map."""
        population = self.tissue.membrane.population
        kinds = population.by_model(range(len(population.models)))
        return TemplateECG(weights or self.weights, population.models, kinds, activation, times, smoothing)  # type: ignore[arg-type]


class _UpwindSystem:
    """The factors of I − W, which in the order of activation is triangular but for a few cycles."""

    def __init__(self, W: sparse.csr_array, times: np.ndarray) -> None:
        self._order = np.argsort(times)
        ordered = (sparse.eye_array(len(times)) - W).tocsr()[self._order][:, self._order]
        self._factors = splu(
            ordered.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1
        )

    def solve(self, right_sides: np.ndarray, transposed: bool = False) -> np.ndarray:
        solutions = np.empty_like(right_sides)
        solutions[self._order] = self._factors.solve(right_sides[self._order], "T" if transposed else "N")
        return solutions
