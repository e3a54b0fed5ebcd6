"""The free parameters of a fit: their scaling, their bounds and their Gaussian prior."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from firecardiac.adjoint.controls import Controls, ControlValues
from firecardiac.case.loading import load_case
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.fit import FreeParameterSection
from firecardiac.errors import InputError, located
from firecardiac.mesh.meshdata import MeshData
from firecardiac.workflows.fitting.posterior import prior_variances

# The default standard deviation of a prior, as a fraction of the case's value, or of its logarithm.
_RELATIVE_DEVIATION = 0.5
# The default standard deviation of a prior on a time, in ms.
_TIME_DEVIATION = 20.0
_TIMES = ("activation_time", "start", "times", "onset")
# A value that must be positive stays above this fraction of the case's.
_LEAST_FRACTION = 1e-3


class Prior:
    """The map from an optimiser's variables z to a model's variables x, and the prior on z.

        x = x₀ + σ z,   or   x = x₀ exp(σ z) for a logarithm

    The prior's negative logarithm is |L z|² / 2. L is the identity, except for a field with `smoothing` ℓ.
    Then

        |L z|² = c Σ_i w_i z_i² + c Σ_(i, j) (w_i + w_j) / 2 (ℓ / d_ij)² (z_i − z_j)² / n,

    over neighbours i and j at the distance d_ij. n is the mean number of neighbours over 6, and the weight w
    is the volume over ℓ³, up to 1. That discretises ∫ (z² + ℓ² |∇z|²) dx. The factor c makes the median
    standard deviation of z equal to 1.

    Attributes:
        deviations: σ.
        bounds: The least and the greatest z.
        matrix: L.
    """

    def __init__(self, model: Controls, sections: Sequence[FreeParameterSection], mesh: MeshData) -> None:
        self._initial = model.initial
        parts = []
        for section, control in zip(sections, model.controls):
            with located(f"fit.parameter: {control.key}"):
                parts.append(
                    (
                        _deviations(section, control),
                        *_bounds(section, control, model.case),
                        _matrix(section, control, mesh),
                    )
                )
        deviations, lowest, highest, matrices = zip(*parts)
        self.deviations = np.concatenate(deviations)
        self._is_log = np.repeat([section.log for section in sections], list(map(len, deviations)))
        self.bounds = (self.scaled(np.concatenate(lowest)), self.scaled(np.concatenate(highest)))
        self.matrix = sparse.csr_array(sparse.block_diag(matrices))

    def __len__(self) -> int:
        return len(self._initial)

    def values(self, z: np.ndarray) -> np.ndarray:
        """Return x."""
        change = self.deviations * z
        return np.where(self._is_log, self._initial * np.exp(change * self._is_log), self._initial + change)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Return dx/dz."""
        return self.deviations * np.where(self._is_log, self.values(z), 1)

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Return z."""
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithms = np.log(np.maximum(x / self._initial, 0))
        return np.where(self._is_log, logarithms, x - self._initial) / self.deviations


def _deviations(section: FreeParameterSection, control: ControlValues) -> np.ndarray:
    initial = control.initial
    if section.log and (initial <= 0).any():
        raise InputError("log needs a value above 0 in the case.")
    if section.deviation or section.log:
        return np.full(len(initial), section.deviation or _RELATIVE_DEVIATION)
    if control.key.endswith(_TIMES):
        return np.full(len(initial), _TIME_DEVIATION)
    sizes = np.full(len(initial), np.abs(initial).mean()) if control.by else np.abs(initial)
    if not sizes.all():
        raise InputError("is zero or a formula in the case, so its prior has no scale. Give a deviation.")
    return _RELATIVE_DEVIATION * sizes


def _bounds(
    section: FreeParameterSection, control: ControlValues, case: Case
) -> tuple[np.ndarray, np.ndarray]:
    initial = control.initial
    if section.bounds:
        if initial.min() < section.bounds[0] or initial.max() > section.bounds[1]:
            raise InputError("the case's value is outside the bounds. Change one of the two.")
        return np.full(len(initial), section.bounds[0]), np.full(len(initial), section.bounds[1])

    def is_valid(value: float) -> bool:
        try:
            # A field's values are checked only on the mesh, so one number stands in for it.
            load_case(
                case, {control.key: value if control.by else control.setting(np.full(len(initial), value))}
            )
        except InputError:
            return False
        return True

    lowest = np.full(len(initial), -np.inf)
    if initial.min() >= 0 and not is_valid(-1e-9 * (initial.max() or 1)):
        lowest = _LEAST_FRACTION * initial * (not control.key.endswith(_TIMES))
    return lowest, np.full(len(initial), np.inf)


def _matrix(section: FreeParameterSection, control: ControlValues, mesh: MeshData) -> sparse.sparray:
    count = len(control.initial)
    if not section.smoothing:
        return sparse.eye_array(count)
    if control.groups is None:
        raise InputError('smoothing is for a field. Set by = "segments" or "cells".')
    corners = mesh.dimension + 1
    touches = sparse.csr_array(
        (np.ones(mesh.cells.size), mesh.cells.ravel(), corners * np.arange(len(mesh.cells) + 1))
    )
    if len(control.groups) == len(mesh.cells):
        places, volumes, neighbours = mesh.centroids, mesh.volumes, (touches @ touches.T) >= mesh.dimension
    else:
        places, volumes, neighbours = mesh.points, touches.T @ mesh.volumes / corners, touches.T @ touches
    inside = np.flatnonzero(control.groups >= 0)
    members = sparse.csr_array((np.ones(len(inside)), (control.groups[inside], inside)), (count, len(places)))
    sizes = members @ volumes
    centres = members @ (volumes[:, None] * places) / sizes.clip(1e-300)[:, None]
    first, second = sparse.triu(members @ neighbours @ members.T, 1).nonzero()

    # An empty segment keeps the plain prior.
    weights = np.where(sizes > 0, np.minimum(sizes / section.smoothing**mesh.dimension, 1), 1)
    crowding = max(len(first) / count / mesh.dimension, 1)
    distances = np.linalg.norm(centres[first] - centres[second], axis=1)
    links = section.smoothing / distances * np.sqrt((weights[first] + weights[second]) / (2 * crowding))
    identity = sparse.eye_array(count, format="csr")
    differences = sparse.diags_array(links) @ (identity[first] - identity[second])
    matrix = sparse.vstack([sparse.diags_array(np.sqrt(weights)), differences])
    return np.sqrt(np.median(prior_variances(matrix))) * matrix
