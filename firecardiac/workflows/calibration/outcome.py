"""The stopping criterion of a calibration, and the report of its errors."""

from typing import Any

from firecardiac.core.files import FORMAT
from firecardiac.workflows.calibration.targets import Targets, klotz_curve

# The volumes and pressures of one 3D beat, by ventricle and then by name.
Figures = dict[str, dict[str, float]]


def _max_relative_error(beat: Figures, targets: Targets) -> float:
    return max(
        abs(value / targets[name][key].value - 1)
        for name, figures in beat.items()
        for key, value in figures.items()
        if not targets[name][key].assumed
    )


def is_finished(beats: list[Figures], targets: Targets, tolerance: float) -> bool:
    """Return whether the last beat is well within tolerance and like the one before, or has stagnated.

    The first beat starts from an empty heart, so it is never used in this test.
    """
    if len(beats) < 3:
        return False
    before, last = beats[-2:]
    change = max(abs(last[name][key] / value - 1) for name in before for key, value in before[name].items())
    is_near = _max_relative_error(last, targets) < 0.8 * tolerance
    return change < (tolerance / 2 if is_near else tolerance / 10)


def best_trial(progress: dict[str, Any], targets: Targets, tolerance: float) -> tuple[int, dict[str, Any]]:
    """Return the index of the beat to keep, and a record with its `changes` and `filling_pressure`.

    It is the last beat if that has converged within the tolerance. Otherwise it is the beat with the smallest
    error, not counting the first.
    """
    beats = progress["beats"]
    last = len(beats) - 1
    trials = {int(index): trial for index, trial in progress.get("trials", {}).items() if int(index) > 0}
    trials[last] = progress
    if is_finished(beats, targets, tolerance) and _max_relative_error(beats[last], targets) <= tolerance:
        return last, progress
    return min(trials.items(), key=lambda item: _max_relative_error(beats[item[0]], targets))


def _figure(name: str, value: float, target: float, role: str) -> dict[str, Any]:
    return {"name": name, "value": value, "target": target, "miss": value / target - 1, "role": role}


def findings_of(progress: dict[str, Any], targets: Targets, tolerance: float) -> dict[str, Any]:
    """Return the content of calibration.json, given a Calibration's `progress`."""
    kept, trial = best_trial(progress, targets, tolerance)
    best: Figures = progress["beats"][kept]
    figures = []
    for name, own in best.items():
        for key, value in own.items():
            target = targets[name][key]
            figures.append(
                _figure(f"{name}.{key}", value, target.value, "assumed" if target.assumed else "measured")
            )
    klotz = klotz_curve(targets)
    figures.append(
        _figure("lv.unloaded_volume", progress["unloaded_volume"], klotz.unloaded_volume, "Klotz's")
    )
    on_the_curve = klotz.pressure_at(best["lv"]["end_diastolic_volume"])
    figures.append(
        _figure("lv.filling_pressure", trial["filling_pressure"], on_the_curve, "Klotz's, not fitted")
    )
    if not (given := targets["lv"]["end_diastolic_pressure"]).assumed:
        role = "measured, used only to unload"
        figures.append(_figure("lv.end_diastolic_pressure", trial["filling_pressure"], given.value, role))
    warnings = list(progress["warnings"])
    for name, own in best.items():
        if own["end_systolic_volume"] <= 0:
            warnings.append(f"the walls of {name} passed through each other.")
    if not is_finished(progress["beats"], targets, tolerance):
        warnings.append("the last two beats still differ, so a run may differ too. Allow more --beats.")
    return {
        "format": FORMAT,
        "met": _max_relative_error(best, targets) <= tolerance,
        "tolerance": tolerance,
        "beats": len(progress["beats"]),
        "kept_beat": kept + 1,
        "fitted": {key: value for key, value in trial["changes"].items() if ".start_" not in key},
        "figures": figures,
        "warnings": warnings,
    }


def in_words(beat: Figures) -> str:
    """Summarise a beat in one line, in mL and kPa."""
    return "; ".join(
        f"{name} {own['end_diastolic_volume'] / 1000:.1f} to {own['end_systolic_volume'] / 1000:.1f} mL, "
        f"peak {own['peak_pressure']:.3g} kPa"
        for name, own in beat.items()
    )
