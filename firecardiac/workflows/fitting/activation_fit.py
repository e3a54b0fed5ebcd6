"""The fit of conduction velocities and sites of earliest activation, as an ensemble.

Different activation maps give the same ECG, so the fit is repeated from random draws of the prior, and each
member is held near its own draw (randomised maximum likelihood). Each uses SciPy's trust-region Gauss-Newton
method with exact derivatives, on an ECG that is smoothed heavily at first. A site that another wavefront
overtakes has no derivative, so between those stages it is moved to where earlier activation would help most.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from mpi4py import MPI
from scipy.optimize import least_squares

from firecardiac.adjoint.controls import Control
from firecardiac.adjoint.eikonal import DifferentiableActivation
from firecardiac.case.build.ionic_checks import Messages
from firecardiac.case.build.mesh_distribution import case_mesh
from firecardiac.case.loading import load_case
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.fit import SITES, FreeParameterSection
from firecardiac.case.schema.section import Toml
from firecardiac.core.parallel import Comm
from firecardiac.errors import FirecardiacError, InputError, located
from firecardiac.mesh.lattice import lattice
from firecardiac.mesh.meshdata import Label, MeshData
from firecardiac.mesh.search import farthest_points, point_tree
from firecardiac.workflows.fitting.electrical import ActivationPoints, ElectricalMeasurement, RecordedLeads
from firecardiac.workflows.fitting.outcome import Outcome, by_measurement, findings_of, inflations
from firecardiac.workflows.fitting.posterior import Posterior
from firecardiac.workflows.fitting.priors import Prior
from firecardiac.workflows.fitting.saved_work import Arrays, SavedWork

# The smoothing of the ECG in each stage, in ms.
_STAGES = (10.0, 6.0, 4.0, 2.0, 2.0)
_MEMBERS = 8
_SITE_COUNT = 8
# The first time of new sites, and its prior deviation, in ms.
_SITE_TIME = 20.0
_SITE_TIME_DEVIATION = 12.0
# The prior deviations of a site's position, as a fraction of the mesh's extent, and of its depth, in mm.
_ROAMING = 0.5
_DEPTH = 2.0
# A move of a site that changes the ECG about as much as a prior deviation of another variable does, in mm.
_STRIDE = 10.0
# No variable goes farther from the case than this many prior deviations.
_WIDEST = 4.0
# The width in mm over which a site is projected onto its surface.
_BLUR = 2.5
# A moved site starts this many ms before the wavefront that is there.
_HEAD_START = 3.0
# The gain from moving a site to a place is summed over this radius, in mm.
_NEIGHBOURHOOD = 12.0
# A member whose misfit is more than this many times the best one's is left out of the ensemble.
_OUTLIER = 1.5
_MOST_CANDIDATES = 2000
# The number of draws that estimate how far apart random sites are.
_DRAWS = 32


def _smooth_projection(point: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gaussian-weighted mean of a surface's samples around a point, and its derivative.

    The nearest point itself would stall the optimiser at the edges of facets.
    """
    squares = ((samples - point) ** 2).sum(axis=1)
    weights = np.exp((squares.min() - squares) / (2 * _BLUR**2))
    weights /= weights.sum()
    mean = weights @ samples
    return mean, (weights * (samples - mean).T) @ (samples - mean) / _BLUR**2


def _surface_samples(mesh: MeshData, on: Label) -> np.ndarray:
    """Return points that cover a boundary evenly, closer together than `_BLUR`."""
    corners = mesh.points[mesh.facets[mesh.on(on)]]
    template = lattice(
        mesh.dimension - 1,
        int(np.ceil(2 * np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1).max() / _BLUR)),
    )
    dense = (template.points[template.cells].mean(axis=1) @ corners).reshape(-1, mesh.dimension)
    boxes = np.unique(np.floor(dense / (_BLUR / 2)), axis=0, return_inverse=True)[1].ravel()
    return np.column_stack([np.bincount(boxes, own) for own in dense.T]) / np.bincount(boxes)[:, None]


def _without_mechanics(case: Case) -> Case:
    regions = [region | {"mechanics": {}} for region in case.to_dict()["region"]]
    return load_case(case, {"mechanics": None, "calcium": None, "circulation": [], "region": regions})


class ActivationFit:
    """The fit of a case's activation. Every rank must create it and call `run`, which shares out the members.

    Args:
        case: The case, with its [fit].
        comm: The MPI communicator.
        say: A function that is called with each line of progress.
        check_stop: A function that raises Stopped if this rank has been asked to stop.

    Raises:
        InputError: If a parameter or a measurement does not suit the case. Nothing has been solved by then.
    """

    def __init__(
        self, case: Case, comm: Comm, say: Callable[[str], None], check_stop: Callable[[], None]
    ) -> None:
        assert case.fit
        self._section = case.fit
        self._comm = comm
        self._say = say
        self._check_stop = check_stop
        self._messages = Messages()
        self._last = (np.empty(0), np.empty(0))
        eikonal = case.electrophysiology and case.electrophysiology.eikonal
        if case.mechanics and (not eikonal or eikonal.feedback):
            self._messages.warn(
                "the fit ignores the mechanics, which will change the fitted conduction "
                "unless eikonal.feedback is false."
            )
        case, sections = self._with_sites(_without_mechanics(case))
        with located("fit.parameter"):
            self.model = DifferentiableActivation(case, [Control(own.key, own.by) for own in sections])
        self.prior = Prior(self.model, sections, self.model.mesh)
        # Extreme anisotropy is implausible, and fast marching becomes slow in it.
        self.prior.bounds = (
            np.maximum(self.prior.bounds[0], -_WIDEST),
            np.minimum(self.prior.bounds[1], _WIDEST),
        )
        self.measurements: list[ElectricalMeasurement] = []
        for index, own in enumerate(self._section.measurement):
            with located(f"fit.measurement.{index}"):
                kind = RecordedLeads if own.type == "ecg" else ActivationPoints
                self.measurements.append(kind(own, self.model, self._messages))
        indices = dict(zip((own.key for own in sections), self.model.split(np.arange(len(self.prior)))))
        empty = np.empty(0, dtype=int)
        self._positions = (
            indices.get(f"{SITES}.points", empty).reshape(-1, self.model.mesh.dimension)
            if self._has_sites
            else empty
        )
        self._times = indices.get(f"{SITES}.times", empty) if self._has_sites else empty

    def _with_sites(self, case: Case) -> tuple[Case, list[FreeParameterSection]]:
        """Split the sites' parameter into their points and their times, and create any missing sites."""
        sections = [own for own in self._section.parameter if own.key != SITES]
        free = next((own for own in self._section.parameter if own.key == SITES), None)
        self._has_sites = free is not None
        self._surface = np.empty(0)
        if not (free and case.electrophysiology):
            return case, list(self._section.parameter)
        mesh = case_mesh(case, MPI.COMM_SELF, divided=False)
        if free.on:
            with located("fit.parameter: on"):
                self._surface = _surface_samples(mesh, free.on)
        places = self._surface if free.on else mesh.centroids
        self._candidates = np.random.default_rng(0).permutation(places)[:_MOST_CANDIDATES]
        given = case.electrophysiology.eikonal and case.electrophysiology.eikonal.sites
        if given and free.count not in (None, len(given.points)):
            raise InputError(
                f"fit.parameter: count: the case has {len(given.points)} sites already. Remove count."
            )
        if not given:
            points = farthest_points(self._candidates, free.count or _SITE_COUNT)
            case = load_case(case, {SITES: {"points": points, "times": [_SITE_TIME] * len(points)}})
        sections.append(FreeParameterSection(key=f"{SITES}.points", deviation=_ROAMING * mesh.extent))
        sections.append(
            FreeParameterSection(key=f"{SITES}.times", deviation=free.deviation or _SITE_TIME_DEVIATION)
        )
        return case, sections

    def _data_residuals(self, times: np.ndarray) -> np.ndarray:
        return np.concatenate([own.errors(times) for own in self.measurements])

    def _projected(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the model's variables with each site moved onto its surface, and their derivatives in z."""
        x = self.prior.values(z)
        jacobian = np.diag(self.prior.slopes(z))
        for own in self._positions if len(self._surface) else ():
            x[own], by_position = _smooth_projection(x[own], self._surface)
            jacobian[own] = by_position @ jacobian[own]
        return x, jacobian

    def _solved(self, z: np.ndarray) -> np.ndarray:
        if not np.array_equal(z, self._last[0]):
            self._check_stop()
            self._last = (z.copy(), self.model.times(self._projected(z)[0]))
        return self._last[1]

    def _data_jacobian(self, z: np.ndarray) -> np.ndarray:
        times = self._solved(z)
        changes = self.model.sensitivities() @ self._projected(z)[1]
        return np.vstack([own.jacobian(times, changes) for own in self.measurements])

    def _depths(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals that keep the sites' variables near their surface, and their derivatives."""
        x, jacobian = self._projected(z)
        rows = self._positions.ravel()
        offsets = self.prior.values(z) - x
        slopes = np.diag(self.prior.slopes(z)) - jacobian
        return offsets[rows] / _DEPTH, slopes[rows] / _DEPTH

    def _drawn(self, member: int) -> np.ndarray:
        """Return a member's draw from the prior. The first member has the case's own values."""
        random = np.random.default_rng([self._section.seed, member])
        z = random.standard_normal(len(self.prior)) * bool(member)
        if member and self._has_sites:
            x = self.prior.values(z)
            x[self._positions] = random.permutation(self._candidates)[
                np.arange(len(self._positions)) % len(self._candidates)
            ]
            z = self.prior.scaled(x)
        lowest, highest = self.prior.bounds
        # Half-way, so that a draw beyond a bound does not become a velocity of zero.
        return np.clip(z, lowest / 2 + 1e-6, highest / 2 - 1e-6)

    def _revived(self, z: np.ndarray) -> np.ndarray:
        """Move each site that activates nothing to where earlier activation would lower the misfit most."""
        times = self._solved(z)
        if not self._has_sites:
            return z
        idle = np.flatnonzero(~self.model.sensitivities()[:, self._times].any(axis=0))
        pulls = np.sum([own.pull(times) for own in self.measurements], axis=0)
        nodes = point_tree(self.model.tissue.grid.given_points)
        scores = np.array(
            [np.sum(pulls[own]) for own in nodes.query_ball_point(self._candidates, _NEIGHBOURHOOD)]
        )
        x = self.prior.values(z)
        for site in idle:
            place = self._candidates[scores.argmax()]
            scores[np.linalg.norm(self._candidates - place, axis=1) < 2 * _NEIGHBOURHOOD] = -np.inf
            x[self._positions[site]] = place
            x[self._times[site]] = min(times[nodes.query(place)[1]], self.model.case.time.end) - _HEAD_START
        return np.clip(self.prior.scaled(x), self.prior.bounds[0] + 1e-6, self.prior.bounds[1] - 1e-6)

    def _member(self, member: int) -> Arrays:
        centre = z = self._drawn(member)
        prior = self.prior.matrix.toarray()
        scales = np.ones(len(z))
        scales[self._positions] = _STRIDE / self.prior.deviations[self._positions]

        def residuals(z: np.ndarray) -> np.ndarray:
            return np.concatenate(
                [self._data_residuals(self._solved(z)), prior @ (z - centre), self._depths(z)[0]]
            )

        def jacobian(z: np.ndarray) -> np.ndarray:
            return np.vstack([self._data_jacobian(z), prior, self._depths(z)[1]])

        has_an_ecg = any(isinstance(own, RecordedLeads) for own in self.measurements)
        for stage, smoothing in enumerate(_STAGES if has_an_ecg or self._has_sites else _STAGES[-1:]):
            for own in self.measurements:
                own.smooth(smoothing)
            start = self._revived(z) if stage else z
            # SciPy's first trust region reaches to the origin, so a shift gives it the radius 2.
            shift = 2 * scales / np.sqrt(len(z)) - start
            found = least_squares(
                lambda y, shift=shift: residuals(y - shift),
                start + shift,
                lambda y, shift=shift: jacobian(y - shift),
                (self.prior.bounds[0] + shift, self.prior.bounds[1] + shift),
                ftol=self._section.tolerance / 50,
                x_scale=scales,
                max_nfev=self._section.max_iterations + 1,
            )
            z = np.clip(found.x - shift, *self.prior.bounds)
        return {
            "z": z,
            "converged": np.array([found.status > 0]),
            "residuals": self._data_residuals(self._solved(z)),
        }

    def _members(self, saved: SavedWork, keep: Callable[[dict[str, Toml]], None]) -> list[Arrays]:
        """Fit the members, one on each rank at a time, and return all of them on every rank."""
        comm = self._comm
        count = self._section.members or (_MEMBERS if self._has_sites else 1)
        members: list[Arrays] = []
        for first in range(0, count, comm.size):
            member = first + comm.rank
            key = np.array([member, self._section.max_iterations, self._section.tolerance])
            own: Arrays | FirecardiacError | None = None
            try:
                own = saved.result("member", key, partial(self._member, member)) if member < count else None
            except FirecardiacError as error:
                own = error
            for result in filter(None, comm.allgather(own)):
                if isinstance(result, FirecardiacError):
                    raise result
                members.append(result)
                self._say(f"Member {len(members)} of {count}: misfit {_misfit(result):.3g} deviations")
            keep(self._settings(min(members, key=_misfit)))
        return members

    def _scatter(self, best: np.ndarray, others: Sequence[np.ndarray]) -> np.ndarray:
        """Return each variable's root mean square difference from others. Sites pair with the nearest."""
        differences = np.subtract(others, best)
        for difference, other in zip(differences, others if self._has_sites else ()):
            ours, theirs = (self._projected(own)[0][self._positions] for own in (best, other))
            nearest = point_tree(theirs).query(ours)[1]
            difference[self._positions] = (theirs[nearest] - ours) / self.prior.deviations[self._positions]
            difference[self._times] = other[self._times[nearest]] - best[self._times]
        return np.sqrt(np.mean(differences**2, axis=0))

    def _widened(self, posterior: Posterior, members: Sequence[np.ndarray]) -> Posterior:
        """Allow for the members' scatter about the first, which one minimum's curvature does not show."""
        # Even random sites have one nearby, so a position is determined only if the members agree better.
        by_chance = self._scatter(members[0], [self._drawn(own + 1) for own in range(_DRAWS)])
        prior_deviations = posterior.prior_deviations.copy()
        prior_deviations[self._positions] = by_chance[self._positions]
        deviations = np.maximum(posterior.deviations, self._scatter(members[0], members[1:]))
        return Posterior(np.minimum(deviations, prior_deviations), prior_deviations, posterior.correlations)

    def _map_deviation(self, maps: np.ndarray) -> float:
        """Return the root mean square, over the tissue, of the maps' standard deviation in ms."""
        reached = np.isfinite(maps).all(axis=0)
        variances = maps[:, reached].var(axis=0, ddof=1)
        return float(np.sqrt(np.average(variances, weights=self.model.tissue.grid.mass[reached])))

    def _settings(self, member: Arrays) -> dict[str, Toml]:
        settings = self.model.settings(self._projected(member["z"])[0])
        if self._has_sites:
            section = self.model.case.electrophysiology
            assert section and section.eikonal and section.eikonal.sites
            sites = section.eikonal.sites.model_dump(exclude_none=True)
            settings[SITES] = sites | {name: settings.pop(f"{SITES}.{name}") for name in ("points", "times")}
        return settings

    def run(self, saved: SavedWork, keep: Callable[[dict[str, Toml]], None]) -> Outcome:
        """Fit, and return the outcome. `keep` is called with the settings of the best member so far."""
        members = sorted(self._members(saved, keep), key=_misfit)
        kept = [own for own in members if _misfit(own) <= _OUTLIER * max(_misfit(members[0]), 1)]
        for own in self.measurements:
            own.smooth(_STAGES[-1])
        z, residuals = kept[0]["z"], kept[0]["residuals"]
        first = self._data_residuals(self._solved(0 * z))
        maps = np.array([self._solved(own["z"]) for own in kept])
        jacobian = np.vstack(
            [self._data_jacobian(z) / inflations(self.measurements, residuals)[:, None], self._depths(z)[1]]
        )
        posterior = Posterior.of(self.prior.matrix, jacobian)
        if len(kept) > 1:
            posterior = self._widened(posterior, [own["z"] for own in kept])

        fits = list(
            zip(
                self.measurements,
                by_measurement(self.measurements, first),
                by_measurement(self.measurements, residuals),
            )
        )
        findings = findings_of(
            self.model.labels,
            self.prior,
            self.prior.scaled(self._projected(z)[0]),
            posterior,
            fits,
            bool(kept[0]["converged"][0]),
        )
        findings["warnings"] += self._messages.warnings
        findings["ensemble"] = {
            "members": len(kept),
            "left_out": len(members) - len(kept),
            "misfits": list(map(_misfit, members)),
            "map_deviation": self._map_deviation(maps) if len(kept) > 1 else None,
        }
        if len(kept) == 1 and self._has_sites:
            findings["warnings"].append(
                "the ensemble has one member, so it cannot show which other maps fit, and the error bars are "
                "too small. Repeat the fit with more fit.members, or a larger fit.max_iterations."
            )
        for own, entry in zip(self.measurements, findings["measurements"]):
            if own.fits_delay:
                entry["delay"] = own.delay(maps[0])
            if isinstance(own, RecordedLeads):
                entry["gain"] = own.gain(own.aligned(maps[0]))
        arrays = {"points": self.model.tissue.grid.given_points, "activation_time": maps}
        return Outcome(self._settings(kept[0]), findings, fits, list(map(self._settings, kept)), arrays)


def _misfit(member: Arrays) -> float:
    return float(np.sqrt(np.mean(member["residuals"] ** 2)))
