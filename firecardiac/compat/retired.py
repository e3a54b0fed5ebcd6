"""Names of earlier releases that the package itself no longer has a use for."""

from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.case.schema.mechanics import ActiveSection, MaterialSection, ViscositySection
from firecardiac.compat.moved import MOVED
from firecardiac.models.declaration import Key
from firecardiac.models.ionic.cellml.model import CellMLModel

OLD_PATHS = {old: (new,) for old, new in MOVED.items() if ":" not in old}
RENAMED = {old.replace(":", "."): new.partition(":")[2] for old, new in MOVED.items() if ":" in old}


def _regional(keys: list[Key]) -> dict[str, Any]:
    return {key.name: key.default for key in keys if key.regional}


MATERIAL_DEFAULTS = {
    name: _regional(MaterialSection.keys_for(name)) for name in ("holzapfel_ogden", "guccione")
}

REGIONAL: dict[str, Any] = {
    "electrophysiology": dict.fromkeys(("D0", "D1", "D2", "fibre_gain", "cell_type", "cell")),
    "mechanics": {
        "density": None,
        "material": dict.fromkeys(MATERIAL_DEFAULTS["holzapfel_ogden"] | MATERIAL_DEFAULTS["guccione"]),
        "viscosity": dict.fromkeys(_regional(ViscositySection.keys_for("kelvin_voigt"))),
        "active": dict.fromkeys(_regional(ActiveSection.keys_for(None))),
    },
}


def cell_quantities(state: Any, fibre: np.ndarray, cells: Any = slice(None)) -> dict[str, np.ndarray]:
    """The scalars of a CellState in some owned cells."""
    quantities = {
        "pressure": state.pressure,
        "J": state.J,
        "activation": state.level,
        "stress_norm": state.stress_norm(),
        "fibre_stretch": state.fibre_stretch(fibre),
        "fibre_stress": state.fibre_stress(fibre),
    }
    return {name: values[cells] for name, values in quantities.items()}


_REACT = """
void react(long n, double dt, double dt_current, const double *parameters, double *v, double *gates)
{
    repeat(1, n, dt, dt ? dt_current / dt : 1, 0.002, v, gates);
}
"""


def translate(path: Path) -> dict[str, Any]:
    """A CellML model as plain values. The constants are in the source, whose `react` ignores those given."""
    model = CellMLModel(path)
    return {
        "source": model.source + _REACT,
        "potential": model.initial_potential,
        "gates": dict(zip(model.gate_names, model.initial_gates.tolist())),
        "parameters": model.parameters,
        "calcium": model.calcium_name,
    }
