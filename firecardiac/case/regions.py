"""The [[region]] sections, which give parts of the tissue constants of their own."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

from pydantic import model_validator

from firecardiac.case.geometry import Place
from firecardiac.case.section import Tags, check_keys

# The keys that may differ from place to place. None leaves a table's keys to its own section.
REGIONAL: dict[str, Any] = {
    "electrophysiology": dict.fromkeys(("D0", "D1", "D2", "fibre_gain", "cell_type", "cell")),
    "mechanics": {
        "density": None,
        "material": dict.fromkeys(("a", "b", "af", "bf", "as", "bs", "afs", "bfs", "C", "bt")),
        "viscosity": dict.fromkeys(("delta", "beta")),
        "active": dict.fromkeys(("K0", "K1", "K2", "alpha1", "alpha2", "alpha3", "kappa_sn", "kappa_nn")),
    },
}


def _check(values: Any, allowed: Mapping[str, Any] | None, path: str) -> None:
    if allowed is not None:
        if not isinstance(values, dict):
            raise ValueError(f"{path} should be a table")
        check_keys(values, list(allowed))
        for key, value in values.items():
            _check(value, allowed[key], f"{path}.{key}")


def overlaid(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    both = {
        k: overlaid(base[k], v)
        for k, v in changes.items()
        if isinstance(v, dict) and isinstance(base.get(k), dict)
    }
    return {**base, **changes, **both}


class RegionSection(Place):
    tag: Tags = None
    electrophysiology: dict[str, Any] = {}
    mechanics: dict[str, Any] = {}

    def changes(self) -> Iterator[tuple[str, dict[str, Any]]]:
        return ((physics, getattr(self, physics)) for physics in REGIONAL if getattr(self, physics))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.given("tag", "box", "sphere", "where"):
            raise ValueError("say where it is, with tag, box, sphere or where")
        for physics, values in self.changes():
            _check(values, REGIONAL[physics], physics)
        return self
