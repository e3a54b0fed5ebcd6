"""The fit of a beat's parameters to measured volumes, pressures and motion.

It minimises (|r|² + |L z|²) / 2, for the weighted residuals r and the prior L.

With few variables, SciPy's trust-region Gauss-Newton method does so. The Jacobian S of r is taken by
differences at the start, now and then, and for the error bars. In between it is updated from each step, and
corrected so that Sᵀ r is the adjoint's exact gradient (Griewank and Walther's two-sided rank-one update).
With many variables, as for a value in each cell, L-BFGS-B uses the adjoint alone.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import cycle

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, OptimizeResult, least_squares, lsq_linear, minimize
from scipy.sparse.linalg import splu

from firecardiac.adjoint.beat import DifferentiableBeat
from firecardiac.adjoint.controls import Control
from firecardiac.adjoint.support import is_semi_analytic
from firecardiac.adjoint.sweeps import Watcher
from firecardiac.adjoint.trajectory import Trajectory
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.section import Toml
from firecardiac.core.autodiff import Number, value_of
from firecardiac.core.parallel import Comm
from firecardiac.errors import InputError, SolverError, located
from firecardiac.mesh.search import farthest_points, point_tree
from firecardiac.workflows.fitting.measurements import Curve, Measurement, SegmentalStrains, SingleOutput
from firecardiac.workflows.fitting.motion import MovingSurface, TrackedPoints
from firecardiac.workflows.fitting.outcome import Outcome, by_measurement, findings_of, inflations
from firecardiac.workflows.fitting.posterior import Posterior, reweighted
from firecardiac.workflows.fitting.priors import Prior
from firecardiac.workflows.fitting.saved_work import Arrays, SavedWork

_MEASUREMENTS: dict[str, Callable[..., Measurement]] = {
    "volume": Curve,
    "pressure": Curve,
    "strain": SegmentalStrains,
    "points": TrackedPoints,
    "surface": MovingSurface,
    "output": SingleOutput,
}
_MOST_FOR_GAUSS_NEWTON = 60
# With fewer variables, differences are cheaper than the adjoint.
_FEWEST_FOR_THE_ADJOINT = 3
# The step of the differences, in prior deviations. It is far above the noise of Newton's tolerance.
_STEP = 0.04
# The number of patches that the jackknife leaves out in turn. Each is about as large as an AHA segment.
_PATCHES = 17
# The radius of the first trust region, in prior deviations.
_FIRST_RADIUS = 3.0
# The number of directions in which the uncertainty of a field is computed.
_RANK = 16


class _Converged(Exception):
    """Raised inside an optimiser's callback to end it."""


class BeatFit:
    """The fit of a case's beat. Every rank must create it and call `run`.

    Args:
        case: The case, with its [fit].
        comm: The MPI communicator.
        say: A function that is called with each line of progress.
        watch: A function that is called after each time step.

    Raises:
        InputError: If a parameter or a measurement does not suit the case. Nothing has been solved by then.
    """

    def __init__(self, case: Case, comm: Comm, say: Callable[[str], None], watch: Watcher) -> None:
        assert case.fit
        if not case.mechanics:
            raise InputError("fit.measurement: is of a beat, so the case needs [mechanics].")
        self._section = case.fit
        self._say = say
        with located("fit.parameter"):
            self.model = DifferentiableBeat(
                case, [Control(own.key, own.by) for own in case.fit.parameter], comm, watch
            )
        self.prior = Prior(self.model, case.fit.parameter, self.model.mesh)
        self.measurements: list[Measurement] = []
        for index, own in enumerate(case.fit.measurement):
            with located(f"fit.measurement.{index}"):
                self.measurements.append(_MEASUREMENTS[own.type](own, case, self.model.mesh))
        tracked = [
            np.empty((0, self.model.mesh.dimension)) if own.points is None else own.points
            for own in self.measurements
        ]
        self.model.track(np.vstack(tracked))
        self._ends = np.cumsum([0, *map(len, tracked)])
        # Each run stops at the first whole step after the last measurement.
        last = max(case.time.end if own.times is None else own.times[-1] for own in self.measurements)
        self._end = min(case.mechanics.dt * np.ceil(last / case.mechanics.dt - 1e-9), case.time.end)
        self._uses_adjoint = self._may_use_the_adjoint()
        with located("fit.measurement"):
            self.model.check_outputs([own.output for own in case.fit.measurement if own.output])

        self._traced: tuple[np.ndarray, Trajectory, Number] | None = None
        self._best = (np.inf, np.zeros(len(self.prior)))
        self._costs: list[float] = []
        self._adjoints = 0

    def _may_use_the_adjoint(self) -> bool:
        count = len(self.prior)
        if count < _FEWEST_FOR_THE_ADJOINT:
            return False
        try:
            self.model.check_adjoint()
        except InputError as error:
            if count > _MOST_FOR_GAUSS_NEWTON:
                raise
            self._say(f"Every Jacobian will be taken by differences, which is slower, since: {error}")
            return False
        rebuilt = sum(
            len(own.initial) for own in self.model.controls if is_semi_analytic(self.model.case, own.key)
        )
        return count > _MOST_FOR_GAUSS_NEWTON or 2 * rebuilt < count

    def _residuals_of(self, trajectory: Trajectory) -> Number:
        parts = [
            own.residuals(own.modelled(trajectory, trajectory.points[:, first:last]))
            for own, first, last in zip(self.measurements, self._ends, self._ends[1:])
        ]
        return np.concatenate(parts)

    def _run(self, z: np.ndarray, keep: bool) -> np.ndarray:
        self._traced = None
        trajectory = self.model.run(self.prior.values(z), self._end, keep)
        residuals = self._residuals_of(trajectory)
        if keep:
            self._traced = (z.copy(), trajectory, residuals)
        return value_of(residuals)

    def residuals(self, z: np.ndarray, keep: bool = False) -> np.ndarray:
        """Return r, or infinities if the run fails anywhere but at the start."""

        def compute() -> Arrays:
            try:
                return {"residuals": self._run(z, keep)}
            except (SolverError, InputError) as error:
                if not z.any():
                    raise
                self._say(f"A trial failed, so the step is shortened: {error}")
                return {"residuals": np.full(len(self._first), np.inf)}

        return self._saved.result("residuals", z, compute)["residuals"]

    def _transposed(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return Sᵀ w for each row w of `weights`, by the adjoint."""

        def compute() -> Arrays:
            if not (self._traced and np.array_equal(self._traced[0], z)):
                self._run(z, keep=True)
            assert self._traced
            _, trajectory, residuals = self._traced
            self._adjoints += 1
            return {
                "gradients": self.model.gradients(trajectory, [(residuals, own) for own in weights])
                * self.prior.slopes(z)
            }

        return self._saved.result(f"gradients{len(weights)}", z, compute)["gradients"]

    def _differences(self, z: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return S Q, for the columns Q of `directions`."""
        base = self.residuals(z)
        columns = []
        for index, direction in enumerate(directions.T, 1):
            self._say(f"Sensitivity {index} of {directions.shape[1]}")
            size = _STEP / np.abs(direction).max()
            # The side that is farther from a bound comes first.
            trials = [(step, np.clip(z + step * direction, *self.prior.bounds)) for step in (size, -size)]
            for step, trial in sorted(trials, key=lambda own: -np.round(np.linalg.norm(own[1] - z), 9)):
                column = (self.residuals(trial) - base) / step
                if np.isfinite(column).all():
                    break
            else:
                raise SolverError(
                    "the runs on both sides of the fit's current values failed. Check the bounds."
                )
            columns.append(column)
        return np.transpose(columns)

    def _trial(self, z: np.ndarray) -> np.ndarray:
        """Return all the residuals, of the data and of the prior. Report the trial, and keep the best."""
        data = self.residuals(z, keep=self._uses_adjoint)
        joined = np.append(data, self.prior.matrix @ z)
        cost = joined @ joined / 2
        self._costs.append(cost)
        if cost < self._best[0]:
            self._best = (cost, z.copy())
            self._keep(self.model.settings(self.prior.values(z)))
        self._say(
            f"Trial {len(self._costs)}: cost {cost:.5g}, misfit {np.sqrt(np.mean(data**2)):.3g} deviations"
        )
        return joined

    def _gauss_newton(self) -> bool:
        count = len(self.prior)
        prior = self.prior.matrix.toarray()
        last: list[np.ndarray] = []
        # Differences are taken again once the updates have cost about as much as they do.
        is_due = cycle([True, *[False] * max(count // 2, _FEWEST_FOR_THE_ADJOINT) * self._uses_adjoint])

        def jacobian(z: np.ndarray) -> np.ndarray:
            r = self.residuals(z)
            if not next(is_due):
                old_z, old_r, S = last
                step = z - old_z
                S = S + np.outer(r - old_r - S @ step, step) / (step @ step)
                S = S + np.outer(r, self._transposed(z, r[None])[0] - r @ S) / (r @ r or 1.0)
            else:
                S = self._differences(z, np.eye(count))
            last[:] = z.copy(), r, S
            whole = np.vstack([S, prior])
            if self._expects_little(whole, np.append(r, prior @ z), z):
                raise _Converged
            return whole

        # SciPy's first trust region reaches to the origin, so the variables are shifted to set its radius.
        start = np.clip(np.zeros(count), self.prior.bounds[0] + 1e-6, self.prior.bounds[1] - 1e-6)
        shift = np.ones(count) / np.sqrt(count) * _FIRST_RADIUS - start
        with suppress(_Converged):
            found = least_squares(
                lambda y: self._trial(np.round(y - shift, 12)),
                start + shift,
                lambda y: jacobian(np.round(y - shift, 12)),
                (self.prior.bounds[0] + shift, self.prior.bounds[1] + shift),
                ftol=self._section.tolerance / 10,
                xtol=1e-3,
                x_scale=1.0,
                max_nfev=self._section.max_iterations + 1,
            )
            return found.status > 0
        return True

    def _linear_fit(self, jacobian: np.ndarray, residuals: np.ndarray, z: np.ndarray) -> OptimizeResult:
        """Return the full Gauss-Newton step from z within the bounds, as `x`, with its `cost`."""
        return lsq_linear(jacobian, -residuals, (self.prior.bounds[0] - z, self.prior.bounds[1] - z), "bvls")

    def _expects_little(self, jacobian: np.ndarray, residuals: np.ndarray, z: np.ndarray) -> bool:
        """Return whether a full Gauss-Newton step within the bounds would gain less than the tolerance."""
        step = self._linear_fit(jacobian, residuals, z)
        cost = residuals @ residuals / 2
        return cost - step.cost < self._section.tolerance * max(cost, 1)

    def _quasi_newton(self) -> bool:
        def cost_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
            joined = self._trial(z)
            if not np.isfinite(joined).all():
                return 10 * self._costs[0], np.zeros(len(z))
            data = joined[: len(self._first)]
            of_the_prior = self.prior.matrix.T @ joined[len(data) :]
            return self._costs[-1], self._transposed(z, data[None])[0] + of_the_prior

        options = {
            "maxfun": self._section.max_iterations,
            "maxiter": self._section.max_iterations,
            "ftol": self._section.tolerance,
        }
        found = minimize(
            cost_and_gradient,
            np.zeros(len(self.prior)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(*self.prior.bounds),
            options=options,
        )
        return found.status == 0

    def _blocks(self) -> np.ndarray:
        """Return the patch of the tissue in which each residual was measured, or −1 if it has no place."""
        patches = point_tree(farthest_points(self.model.mesh.centroids, _PATCHES))
        blocks = []
        for own in self.measurements:
            columns = own.measured.shape[1]
            nearest = np.array([-1]) if own.points is None else patches.query(own.points)[1]
            in_a_row = np.repeat(nearest, columns // len(nearest))
            blocks.append(np.broadcast_to(in_a_row, own.measured.shape)[np.isfinite(own.measured)])
        return np.concatenate(blocks)

    def _estimate(self, z: np.ndarray) -> tuple[np.ndarray, Posterior]:
        """Return the final values and their uncertainty, given those with the least cost."""
        self._say("Computing the error bars")
        residuals = self.residuals(z)
        widening = inflations(self.measurements, residuals)
        if len(z) > _MOST_FOR_GAUSS_NEWTON:
            return z, self._low_rank_posterior(z, widening)
        prior = self.prior.matrix
        sensitivities = self._differences(z, np.eye(len(z))) / widening[:, None]
        S, r = reweighted(prior, z, sensitivities, residuals / widening, self._blocks())
        # The values follow their error bars: one that the data do not determine returns towards its prior.
        final = z + self._linear_fit(np.vstack([S, prior.toarray()]), np.append(r, prior @ z), z).x
        final = np.clip(np.round(final, 12), *self.prior.bounds)
        return final if np.isfinite(self.residuals(final)).all() else z, Posterior.of(prior, S)

    def _low_rank_posterior(self, z: np.ndarray, widening: np.ndarray) -> Posterior:
        prior = self.prior.matrix
        # A randomised range finder picks the directions about which the data say most.
        precision = sparse.csc_array(prior.T @ prior)
        mixtures = (
            np.random.default_rng(0).standard_normal((min(_RANK, len(widening)), len(widening))) / widening
        )
        sketch = splu(precision).solve(self._transposed(z, mixtures).T)
        sizes, axes = np.linalg.eigh(sketch.T @ precision @ sketch)
        kept = sizes > 1e-12 * sizes.max()
        directions = sketch @ axes[:, kept] / np.sqrt(sizes[kept])
        return Posterior.of(prior, self._differences(z, directions) / widening[:, None], directions)

    def run(self, saved: SavedWork, keep: Callable[[dict[str, Toml]], None]) -> Outcome:
        """Fit, and return the outcome. `keep` is called with the settings of each new best trial."""
        self._saved = saved
        self._keep = keep
        self._first = self.residuals(np.zeros(len(self.prior)), keep=self._uses_adjoint)
        has_converged = (
            self._gauss_newton() if len(self.prior) <= _MOST_FOR_GAUSS_NEWTON else self._quasi_newton()
        )
        z, posterior = self._estimate(self._best[1])
        residuals = self.residuals(z)
        tables: Sequence = [by_measurement(self.measurements, own) for own in (self._first, residuals)]
        fits = list(zip(self.measurements, *tables))
        findings = findings_of(self.model.labels, self.prior, z, posterior, fits, has_converged)
        if posterior.correlations is None:
            findings["warnings"].append(
                f"with so many values, the error bars come from only {_RANK} directions, and may be several "
                "times too wide."
            )
        findings |= {"costs": self._costs, "runs": self.model.beats, "adjoints": self._adjoints}
        return Outcome(self.model.settings(self.prior.values(z)), findings, fits)
