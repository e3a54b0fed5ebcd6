"""The findings of a fit, and the files that keep them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.case.loading import load_case
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.section import Toml
from firecardiac.case.writing import to_toml
from firecardiac.core.files import FORMAT, write_atomically
from firecardiac.workflows.fitting.measurements import Measurement
from firecardiac.workflows.fitting.posterior import Posterior, inflation
from firecardiac.workflows.fitting.priors import Prior

# A variable within this many prior deviations of a bound is at it.
_AT_A_BOUND = 0.01
# A misfit above this many standard deviations gets a warning.
_POOR = 2.0


@dataclass
class Outcome:
    """The result of a fit.

    Attributes:
        settings: The fitted value of each free key.
        findings: The content of fit.json.
        fits: Each measurement, with its weighted residuals at the start and at the end.
        members: The settings of each member of an ensemble, from the best to the worst.
        maps: For an ensemble, `points` of the tissue in mm and each member's `activation_time` there in ms.
    """

    settings: dict[str, Toml]
    findings: dict[str, Any]
    fits: Sequence[tuple[Measurement, np.ndarray, np.ndarray]]
    members: list[dict[str, Toml]] = field(default_factory=list)
    maps: dict[str, np.ndarray] = field(default_factory=dict)


def by_measurement(measurements: Sequence[Measurement], residuals: np.ndarray) -> list[np.ndarray]:
    """Split joined residuals into a table for each measurement."""
    ends = np.cumsum([np.isfinite(own.measured).sum() for own in measurements])[:-1]
    return [own.unflattened(part) for own, part in zip(measurements, np.split(residuals, ends))]


def inflations(measurements: Sequence[Measurement], residuals: np.ndarray) -> np.ndarray:
    """Return each residual's `inflation`."""
    tables = by_measurement(measurements, residuals)
    return np.repeat(list(map(inflation, tables)), [np.isfinite(own).sum() for own in tables])


def findings_of(
    labels: Sequence[str],
    prior: Prior,
    z: np.ndarray,
    posterior: Posterior,
    fits: Sequence[tuple[Measurement, np.ndarray, np.ndarray]],
    has_converged: bool,
) -> dict[str, Any]:
    """Return the content of fit.json, for the optimiser's variables z."""
    columns = {
        "name": labels,
        "initial": prior.values(0 * z),
        "value": prior.values(z),
        "deviation": posterior.deviations * prior.slopes(z),
        "prior_deviation": posterior.prior_deviations * prior.slopes(z),
        "change_in_prior_deviations": z / posterior.prior_deviations,
        "determined": posterior.is_determined,
        "at_bound": np.minimum(z - prior.bounds[0], prior.bounds[1] - z) < _AT_A_BOUND,
    }
    parameters = [
        dict(zip(columns, row)) for row in zip(*(np.asarray(own).tolist() for own in columns.values()))
    ]
    measurements: list[dict[str, Any]] = [
        {
            "name": own.title,
            "unit": own.unit,
            "count": int(np.isfinite(last).sum()),
            "deviation": own.deviation,
            "initial_error": own.deviation * float(np.sqrt(np.nanmean(first**2))),
            "error": own.deviation * float(np.sqrt(np.nanmean(last**2))),
            "inflation": inflation(last),
        }
        for own, first, last in fits
    ]
    warnings = [
        f"the model misses the {own['name']} by {own['error'] / own['deviation']:.1f} times its deviation. "
        "Free more parameters, or check the data. The error bars have been widened."
        for own in measurements
        if own["error"] > _POOR * own["deviation"]
    ]
    if at_bounds := [own["name"] for own in parameters if own["at_bound"]]:
        warnings.append(f"at a bound, so their error bars are one-sided: {listed(at_bounds)}.")
    if not has_converged:
        warnings.append("the fit has not converged. To go on, repeat it with a larger fit.max_iterations.")
    return {
        "format": FORMAT,
        "converged": has_converged,
        "parameters": parameters,
        "undetermined": [own["name"] for own in parameters if not own["determined"]],
        "confounded": posterior.confounded(labels),
        "measurements": measurements,
        "warnings": warnings,
    }


def listed(names: Sequence[str], most: int = 6) -> str:
    """Return the first few names as text."""
    return "; ".join(names[:most]) + (f"; and {len(names) - most:,} more" if len(names) > most else "")


def write_case(path: Path, case: Case, settings: dict[str, Toml], remark: str) -> None:
    """Write a case with fitted values and without [fit]. Its files are named relative to it."""
    fitted = load_case(case, {**settings, "fit": None})
    values = fitted.model_dump(by_alias=True, exclude_none=True, exclude_defaults=True)
    if fitted.mesh.file:
        values["mesh"]["file"] = os.path.relpath(fitted.mesh.file, path.resolve().parent)
    lines = [f"Fitted, not measured. {remark}", *(f"  {key}" for key in settings)]
    write_atomically(path, "".join(f"# {line}\n" for line in lines) + to_toml(values))
