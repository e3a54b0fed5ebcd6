"""The quantities of interest of a run, whose discretisation errors are estimated."""

from dataclasses import dataclass

import numpy as np

from firecardiac.output.clinical.normal_ranges import OUR_UNITS, READINGS
from firecardiac.output.results import Results


@dataclass(frozen=True)
class Quantity:
    """A scalar result of a run.

    Attributes:
        value: Its value.
        unit: Its unit.
        size: The scale for its relative error. This is the magnitude of the value, unless the value has an
            arbitrary origin or may be near zero.
    """

    value: float
    unit: str
    size: float


def _plain(value: float | None, unit: str) -> Quantity:
    value = np.nan if value is None else float(value)
    return Quantity(value, unit, abs(value))


def _extreme(values: np.ndarray) -> float:
    return float(values[np.abs(values).argmax()])


def _electrophysiology_quantities(results: Results) -> dict[str, Quantity]:
    found = {}
    times = results.maps["activation_time"]
    reached = times[np.isfinite(times)]
    # Measure errors against the spread of the times, so that a late stimulus does not make them look small.
    spread = max(float(np.ptp(reached)), 1.0) if len(reached) else 1.0

    def moment(time: float | None) -> Quantity:
        return Quantity(np.nan if time is None else float(time), "ms", spread)

    # Until activation is complete, the latest activation time only reflects the end of the run.
    fractions = results.history["activated_fraction"]
    if len(reached) and (fractions[-1] > 1 - 1e-9 or fractions[-1] == fractions[-len(fractions) // 10]):
        found["last_activation"] = moment(reached.max())
    found["activated_fraction"] = _plain(fractions[-1], "1")
    durations = results.maps["apd90"][np.isfinite(times)]
    if len(durations) and np.isfinite(durations).all():
        found["mean_apd90"] = _plain(durations.mean(), "ms")
    beats_again = results.maps["activations"].max() > 1
    if beats_again:
        found["mean_activations"] = _plain(results.maps["activations"].mean(), "1")
    for name, probe in results.summary["probes"].items():
        found[f"activation_time:{name}"] = moment(probe["activation_time"])
        found[f"apd90:{name}"] = _plain(probe["apd90"], "ms")
        if beats_again:
            found[f"last_activation_time:{name}"] = moment(probe["last_activation_time"])
    for name, potentials in results.series("ecg").items():
        found[f"ecg_range:{name}"] = _plain(np.ptp(potentials), "mV")
    if readings := results.summary.get("ecg"):
        found |= {f"ecg.{key}": _plain(readings[key], "ms") for key in ("qrs", "qt")}
        found["ecg.axis"] = Quantity(readings["axis"], "°", 180.0)
    return found


def _mechanics_quantities(results: Results) -> dict[str, Quantity]:
    found: dict[str, Quantity] = {}
    for name, volumes in results.summary["cavity_volume"].items():
        found |= {f"{key}_volume:{name}": _plain(volumes[key], "mm³") for key in ("min", "max", "final")}
    units = {"ejection_fraction": "1", "stroke_volume": "mm³", "peak_pressure": "kPa"}
    for name, beat in results.summary.get("circulation", {}).items():
        found |= {f"{key}:{name}": _plain(beat.get(key), unit) for key, unit in units.items()}
    for ventricle, figures in results.summary.get("heart", {}).items():
        for key in filter(figures.__contains__, READINGS):
            found[f"heart.{ventricle}.{key}"] = _plain(figures[key], OUR_UNITS[READINGS[key].unit])
    for name, columns in results.probes.items():
        components = [key for key in ("ux", "uy", "uz") if key in columns]
        farthest = np.linalg.norm([columns[key] for key in components], axis=0).max()
        found[f"peak_displacement:{name}"] = _plain(farthest, "mm")
        found |= {f"final_{key}:{name}": Quantity(columns[key][-1], "mm", farthest) for key in components}
    found["peak_mean_fibre_stress"] = _plain(_extreme(results.history["mean_fibre_stress"]), "kPa")
    found["peak_mean_fibre_strain"] = _plain(_extreme(results.history["mean_fibre_stretch"] - 1), "1")
    return found


def quantities(results: Results) -> dict[str, Quantity]:
    """Return a run's quantities of interest by name.

    A quantity that the run did not reach, such as an APD90 in a short run, is NaN or omitted.
    """
    found: dict[str, Quantity] = {}
    if "electrophysiology" in results.summary:
        found |= _electrophysiology_quantities(results)
    if "mechanics" in results.summary:
        found |= _mechanics_quantities(results)
    return found
