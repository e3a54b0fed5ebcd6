"""Measurements of electrical activation: mapped activation times, and the QRS complex in twelve leads."""

import re
from abc import abstractmethod
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize_scalar

from firecardiac.adjoint.eikonal import DifferentiableActivation
from firecardiac.adjoint.template_ecg import TemplateECG
from firecardiac.case.build.activation_times import build_prescribed_times
from firecardiac.case.build.ionic_checks import Messages
from firecardiac.case.loading import validated
from firecardiac.case.schema.conduction import TimesSection
from firecardiac.case.schema.fit import MeasurementSection
from firecardiac.core.autodiff import Number
from firecardiac.electrophysiology.ecg.leads import CHEST_LEADS, LEADS
from firecardiac.errors import InputError, located, suggestion
from firecardiac.output.ecg.comparison import read_beat, resampled
from firecardiac.output.ecg.reading import read_ecg
from firecardiac.output.ecg.readings import readings_of
from firecardiac.workflows.fitting.measurements import Measurement
from firecardiac.workflows.fitting.placement import (
    REGISTRATION_ERROR,
    check_near,
    check_spread,
    distances_from,
)

# The eight independent leads.
_USUAL_LEADS = ("I", "II", *CHEST_LEADS)
# The time between the samples that are fitted, and the margin around a QRS complex, in ms.
_SAMPLING = 2.0
_MARGIN = 10.0
# The range of the tallest wave of a QRS complex, in mV.
_PLAUSIBLE_AMPLITUDES = (0.05, 15.0)
# The range of the time that an activation map spans, in ms.
_PLAUSIBLE_SPANS = (1.0, 1000.0)
# The delays in ms, about a first guess, among which the search for an ECG's begins.
_DELAYS = np.arange(-40.0, 41.0, 4.0)


class ElectricalMeasurement(Measurement):
    """A measurement that is a function of the activation map.

    Attributes:
        smoothing: The standard deviation in ms of a Gaussian filter on both the data and the model.
        fits_delay: Whether the measurement's clock is unknown, so that the model is delayed to match it best.
    """

    smoothing = 0.0
    fits_delay = False

    @abstractmethod
    def delay(self, times: np.ndarray) -> float:
        """Return the delay of the activation, in ms, with which the residuals are least."""

    def aligned(self, times: np.ndarray) -> np.ndarray:
        """Return the activation times on the measurement's clock."""
        return times + self.delay(times) if self.fits_delay else times

    def errors(self, times: np.ndarray) -> np.ndarray:
        """Return the residuals for some activation times."""
        return self.residuals(self.modelled(self.aligned(times)))

    def jacobian(self, times: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return the derivatives of `errors`, without the part that a fitted delay undoes."""
        if not self.fits_delay:
            return self.linearised(times, changes)
        both = self.linearised(self.aligned(times), np.column_stack([changes, np.ones(len(times))]))
        own, by_delay = both[:, :-1], both[:, -1]
        return own - np.outer(by_delay, by_delay @ own) / (by_delay @ by_delay or 1.0)

    def smooth(self, smoothing: float) -> None:
        """Set `smoothing`."""

    @abstractmethod
    def linearised(self, times: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return the derivatives of the residuals, given those of the activation times, shaped (nodes, k)."""

    @abstractmethod
    def pull(self, times: np.ndarray) -> np.ndarray:
        """Return the derivative of half the squared residuals with respect to each node's time."""


def _has_a_free_time(model: DifferentiableActivation) -> bool:
    return any(re.search(r"\.(times|start)\b", own.key) for own in model.controls)


class ActivationPoints(ElectricalMeasurement):
    """Activation times at points, as from a mapping catheter."""

    title = "activation times"
    unit = "ms"

    def __init__(
        self, section: MeasurementSection, model: DifferentiableActivation, messages: Messages
    ) -> None:
        self.fits_delay = section.start is None and not _has_a_free_time(model)
        mesh = model.mesh
        keys = section.model_dump(include={"file", "field", "unit", "start"}, exclude_none=True)
        self._end = model.case.time.end
        # With a fitted delay, negative times need neither a shift nor a warning.
        source = validated(TimesSection, keys | ({"start": 1e6} if self.fits_delay else {}), Path.cwd())
        given = build_prescribed_times(source, mesh, model.case.mesh, messages, "activation times")
        known = np.isfinite(given.times)
        points = (mesh.points if given.points is None else given.points)[known]
        times = given.times[known] + (0 if self.fits_delay else given.start)
        with located(section.file):
            if not len(times) or not _PLAUSIBLE_SPANS[0] <= np.ptp(times) <= _PLAUSIBLE_SPANS[1]:
                raise InputError(
                    f"its times span {np.ptp(times) if len(times) else 0:.3g} ms. Give them in ms, "
                    "or head their column 't (s)'."
                )
            distances = distances_from(mesh, points)
            check_near(distances, mesh, "its points miss the mesh")
            check_spread(points, mesh, 0.15)
            if (last := np.ptp(times) if self.fits_delay else times.max()) > self._end:
                raise InputError(f"it covers the run up to {last:g} ms. Raise time.end.")
        is_near = distances <= 2 * REGISTRATION_ERROR * mesh.extent
        if far := np.count_nonzero(~is_near):
            messages.warn(
                f"{section.file}: left out {far} of its {len(points)} points, which miss the tissue."
            )
        self._matrix = model.interpolation(points[is_near])
        self.measured = times[None, is_near]
        self.deviation = section.deviation or 5.0

    def delay(self, times: np.ndarray) -> float:
        """Return the mean difference between the measured and the modelled times, in ms."""
        return float(np.mean(self.measured - self.modelled(times)))

    def modelled(self, results: np.ndarray, points: Number = None) -> np.ndarray:
        """Return the activation times in ms. Tissue that is never reached counts as reached at the end."""
        is_reached = np.isfinite(results)
        end = results[is_reached].max() if self.fits_delay and is_reached.any() else self._end
        return (self._matrix @ np.where(is_reached, results, end))[None]

    def linearised(self, times: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return the derivatives of the residuals."""
        return self._matrix @ changes / self.deviation

    def pull(self, times: np.ndarray) -> np.ndarray:
        """Return the misfit's derivative in each node's time."""
        return self._matrix.T @ self.residuals(self.modelled(times)) / self.deviation


class RecordedLeads(ElectricalMeasurement):
    """The QRS complex of a twelve-lead ECG.

    Unless `fit_gain` is false, the model's leads are multiplied by the one gain that fits best, since their
    size depends on conductivities that are poorly known.
    """

    title = "ECG"
    unit = "mV"

    def __init__(
        self, section: MeasurementSection, model: DifferentiableActivation, messages: Messages
    ) -> None:
        self.fits_delay = section.start is None and not _has_a_free_time(model)
        self._model = model
        self._fits_gain = section.fit_gain is not False
        spellings = {name.casefold(): name for name in LEADS}
        for name in section.leads or ():
            if name.casefold() not in spellings:
                raise InputError(f"leads: there is no lead '{name}'. {suggestion(name, LEADS)}")
        self.labels = [spellings[name.casefold()] for name in section.leads or _USUAL_LEADS]
        rows = [LEADS.index(name) for name in self.labels]
        self._weights = (model.weights[0][rows], model.weights[1][rows])

        recording = read_ecg(str(section.file), section.rate, messages.notes)
        with located(section.file):
            first, last = section.window or (-_MARGIN, 0.0)
            if not section.window:
                beat = read_beat(recording)
                recording = resampled(beat)
                last = readings_of(beat)["qrs"] + _MARGIN
            time = recording["time"]
            if first < time[0] or last > time[-1]:
                raise InputError(
                    f"window: is not within the recording, which runs from {time[0]:g} to {time[-1]:g} ms."
                )
            self._own_times = np.arange(first, last + 1e-9, _SAMPLING)
            self.times = self._own_times + (-first if section.start is None else section.start)
            self._recorded = (time, np.array([recording[name] for name in self.labels]))
            self.smooth(0.0)
            tallest = np.nanmax(np.abs(self.measured), initial=0)
            if not _PLAUSIBLE_AMPLITUDES[0] <= tallest <= _PLAUSIBLE_AMPLITUDES[1]:
                raise InputError(
                    f"its tallest wave is {tallest:.3g} mV. Name its unit in the header, as in 'V1 (uV)'."
                )
        if self.times[-1] > model.case.time.end:
            raise InputError(f"it covers the run up to {self.times[-1]:g} ms. Raise time.end.")
        # The error of the torso's model is far larger than the noise.
        self.deviation = section.deviation or 0.1 * float(tallest)

    def smooth(self, smoothing: float) -> None:
        """Filter the recording, as the model's leads will be."""
        time, leads = self._recorded
        self.smoothing = smoothing
        if smoothing:
            leads = gaussian_filter1d(leads, smoothing / (time[1] - time[0]), mode="nearest")
        self.measured = np.column_stack([np.interp(self._own_times, time, lead) for lead in leads])

    def _ecg(self, times: np.ndarray) -> TemplateECG:
        assert self.times is not None
        return self._model.ecg(times, self.times, self.smoothing, self._weights)

    def delay(self, times: np.ndarray) -> float:
        """Return the best delay in ms, from a search about the beginning of the QRS complex."""

        def misfit(delay: float) -> float:
            return float(np.sum(self.residuals(self.modelled(times + delay)) ** 2))

        assert self.times is not None
        guess = self.times[0] + _MARGIN - min(times.min(), self.times[-1])
        best = min(guess + _DELAYS, key=misfit)
        reach = _DELAYS[1] - _DELAYS[0]
        return float(minimize_scalar(misfit, bounds=(best - reach, best + reach), method="bounded").x)

    def _known(self, leads: np.ndarray) -> np.ndarray:
        return leads.swapaxes(0, 1)[np.isfinite(self.measured)]

    def _gain(self, computed: np.ndarray) -> float:
        if not self._fits_gain:
            return 1.0
        # The ratio of the norms cannot shrink a wrong ECG to nothing, as the least-squares gain would.
        return float(np.sqrt(np.nansum(self.measured**2) / (computed @ computed or 1.0)))

    def gain(self, times: np.ndarray) -> float:
        """Return the factor on the model's leads."""
        return self._gain(self._known(self._ecg(times).leads))

    def modelled(self, results: np.ndarray, points: Number = None) -> np.ndarray:
        """Return the leads in mV, with the gain applied."""
        leads = self._ecg(results).leads
        return self._gain(self._known(leads)) * leads.T

    def _across(self, computed: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Remove the part of some changes that a fitted gain undoes, and scale them as the residuals are."""
        if self._fits_gain:
            changes = changes - np.multiply.outer(computed, computed @ changes) / (computed @ computed or 1.0)
        return self._gain(computed) * changes / self.deviation

    def linearised(self, times: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return the derivatives of the residuals."""
        ecg = self._ecg(times)
        return self._across(self._known(ecg.leads), self._known(ecg.tangent(changes)))

    def pull(self, times: np.ndarray) -> np.ndarray:
        """Return the misfit's derivative in each node's time."""
        ecg = self._ecg(times)
        weighted = self._across(self._known(ecg.leads), self.residuals(self.modelled(times)))
        return ecg.adjoint(np.nan_to_num(self.unflattened(weighted)).T)
