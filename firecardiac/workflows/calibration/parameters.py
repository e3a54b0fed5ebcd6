"""The keys of a case that a calibration changes."""

from collections.abc import Mapping
from typing import Any

from firecardiac.case.loading import load_case
from firecardiac.case.schema.case import Case
from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.models.circulation.law import Vessels
from firecardiac.workflows.calibration.active import AFTERLOADS
from firecardiac.workflows.calibration.targets import MODULI, Targets

# A run starts with empty ventricles, so its circulation needs this many beats to settle before the last.
_SETTLING_BEATS = 2
_STARTS = {"la": "volume", "ra": "volume", "sa": "pressure", "pa": "pressure", "pv": "pressure"}


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")


def ready_to_fit(case: Case, targets: Targets) -> Case:
    """Return the case set up for fitting.

    Its mesh is unloaded from the end-diastolic pressures, and the right ventricle gets a region with its own
    tension.
    """
    assert case.mechanics
    surfaces = map(str, case.circulation[0].surfaces)
    filling = [_rounded(figures["end_diastolic_pressure"].value) for figures in targets.values()]
    changes: dict[str, Any] = {
        "mechanics.unloading.pressure": dict(zip(surfaces, filling)),
        "circulation.0.settling_beats": 0,
    }
    if not case.mechanics.unloading:
        changes["mechanics.unloading.method"] = "inverse"
    has_its_own = any(
        own.ventricle == "rv" and "Tref" in own.mechanics.get("active", {}) for own in case.region
    )
    if "rv" in targets and not has_its_own:
        right = {"ventricle": "rv", "mechanics": {"active": {"Tref": case.mechanics.active.settings["Tref"]}}}
        # First, so that the user's regions still override it.
        changes["region"] = [right, *case.to_dict()["region"]]
    return load_case(case, changes)


def ready_to_run(case: Case) -> Case:
    """Return the case with enough beats for its circulation to reach a periodic steady state."""
    end = (_SETTLING_BEATS + 1) * case.circulation[0].law().period
    return load_case(case, {"circulation.0.settling_beats": _SETTLING_BEATS, "time.end": end})


def _scaled(case: Case, table: str, keys: tuple[str, ...], factors: Mapping[str, float]) -> dict[str, float]:
    """Return overrides that scale keys of a [mechanics] table, and of regions, by a ventricle's factor."""
    tables = [(f"mechanics.{table}", getattr(case.mechanics, table).settings, factors["lv"])]
    for index, region in enumerate(case.region):
        factor = factors.get(region.ventricle or "lv", 1.0)
        tables.append((f"region.{index}.mechanics.{table}", region.mechanics.get(table, {}), factor))
    return {
        f"{name}.{key}": _rounded(factor * values[key])
        for name, values, factor in tables
        for key in keys
        if values.get(key)
    }


def stiffened(case: Case, factor: float) -> dict[str, float]:
    """Return the overrides that multiply the passive material's moduli by `factor`."""
    assert case.mechanics
    return _scaled(case, "material", MODULI[case.mechanics.material.model], {"lv": factor, "rv": factor})


def pumping_overrides(
    case: Case, strengths: Mapping[str, float], loop: ClosedLoop, start: Vessels
) -> dict[str, float]:
    """Return overrides that scale each ventricle's tension and set the circulation's constants and state."""
    changes = _scaled(case, "active", ("Tref",), strengths)
    for key in ("blood_volume", *(AFTERLOADS[name] for name in strengths)):
        changes[f"circulation.0.{key}"] = _rounded(getattr(loop, key))
    for name, quantity in _STARTS.items():
        changes[f"circulation.0.start_{name}"] = _rounded(max(start.state[f"{name}_{quantity}"], 1e-6))
    return changes
