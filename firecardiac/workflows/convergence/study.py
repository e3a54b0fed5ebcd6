"""Estimates of the discretisation error in a run's outputs, by Richardson extrapolation.

There is one finer run for each setting. If a setting is made r times finer and the order of convergence is p,
the error that the setting causes in a quantity q is

    e = (q − q_finer) / (1 − r⁻ᵖ)

The signed errors of the settings are added.
"""

import hashlib
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.case.build.fibres import build_fibres
from firecardiac.case.build.mesh import build_mesh
from firecardiac.case.identity import fingerprint
from firecardiac.case.loading import load_case
from firecardiac.case.schema.case import Case
from firecardiac.core.files import FORMAT
from firecardiac.core.parallel import on_root, world
from firecardiac.errors import FirecardiacError, InputError, Stopped
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import RuleFibres
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.refinement import InheritedFibres
from firecardiac.mesh.subdivision import refined
from firecardiac.output.results import Results
from firecardiac.workflows import api
from firecardiac.workflows.convergence.quantities import Quantity, quantities
from firecardiac.workflows.convergence.refinements import Refinement, refinements

_NO_PICTURES = {"output.plots": False, "output.animation": False}
# No greater refinement than this is advised, since the extrapolation would be a guess.
_MAX_ADVISED_RATIO = 16.0


@dataclass(frozen=True)
class _Finer:
    refinement: Refinement
    results: Results
    values: dict[str, Quantity]


def _frames_bound_the_steps(case: Case) -> bool:
    return case.mechanics.adaptive if case.mechanics else case.output.every < 1


def _checksum(case: Case, mesh: MeshData) -> str:
    """Return a checksum of the case, its files and its mesh, which can vary with Gmsh's version."""
    checksum = hashlib.sha256(fingerprint(case).encode())
    for array in (mesh.points, mesh.cells):
        checksum.update(array.tobytes())
    return checksum.hexdigest()[:8]


def _is_completed(path: Path) -> bool:
    with suppress(InputError):
        return Results(path).summary["status"] == "completed"
    return False


def _run(case: Case, refinement: Refinement | None, folder: Path, say: Callable[[str], None]) -> Results:
    """Run into a folder named by the case's checksum, so that a run is reused or resumed."""
    comm = world()
    case = load_case(case, _NO_PICTURES | (refinement.changes if refinement else {}))
    if not _frames_bound_the_steps(case):
        case = load_case(case, {"output.every": 0})
    mesh = on_root(comm, lambda: build_mesh(case.mesh))
    checksum = on_root(comm, lambda: _checksum(case, mesh))
    name = f"{refinement.name if refinement else 'as_given'}_{checksum}"
    fibres = None
    if refinement and refinement.halves_the_mesh:
        coarse = build_fibres(case, Domain(mesh, comm), [])
        fibres = None if isinstance(coarse, RuleFibres) else InheritedFibres(coarse, 2**mesh.dimension)
        mesh = refined(mesh, 2)
    path = folder / name
    if on_root(comm, lambda: _is_completed(path)):
        return Results(path)
    try:
        return api.run(
            case,
            path,
            resume=True,
            quiet=True,
            mesh=mesh,
            fibres=fibres,
            progress=lambda line: say(f"  {line}"),
        )
    except Stopped as stop:
        raise Stopped(str(stop).replace("Add --resume to the command", "Repeat the command")) from None


def _ratio(base: Results, finer: Results, physics: str) -> float:
    """Return the refinement ratio between two runs' meshes for one physics."""
    return (finer.summary[physics]["cells"] / base.summary[physics]["cells"]) ** (1 / base.mesh.dimension)


def _errors(name: str, value: float, base: Results, runs: list[_Finer]) -> dict[str, float]:
    """Return the signed error that each refinement's setting causes in one quantity."""
    errors: dict[str, float] = {}
    for run in runs:
        refinement = run.refinement
        change = value - run.values[name].value if name in run.values else math.nan
        ratio = _ratio(base, run.results, refinement.physics) if refinement.is_in_space else 2.0
        if refinement.name == "mechanics_space" and "wave_space" in errors:
            # Remove the effect of the change in the electrophysiology mesh, which is cut from this one.
            order = next(other.refinement.order for other in runs if other.refinement.name == "wave_space")
            change -= errors["wave_space"] * (1 - _ratio(base, run.results, "electrophysiology") ** -order)
        # A mesher may answer a smaller spacing with hardly more cells.
        errors[refinement.name] = change / (1 - max(ratio, 1.2) ** -refinement.order)
    return errors


def _recommendation(refinement: Refinement, excess: float, base: Results) -> dict[str, Any]:
    """Return the setting that would make its error `excess` times smaller, and its relative run time."""
    ratio = excess ** (1 / refinement.order)
    if ratio > _MAX_ADVISED_RATIO:
        return {"mend": f"over {_MAX_ADVISED_RATIO:g} times finer" if math.isfinite(ratio) else None}
    if refinement.halves_the_mesh:
        ratio = 2.0 ** math.ceil(math.log2(ratio))
    seconds: dict[str, float] = {
        key: base.summary[key]["seconds"] for key in ("electrophysiology", "mechanics") if key in base.summary
    }
    share = seconds[refinement.physics] / sum(seconds.values())
    if refinement.name == "mechanics_space":
        # The electrophysiology mesh is a subdivision of the mechanics mesh, so it grows too.
        share = 1.0
    growth = ratio ** (base.mesh.dimension if refinement.is_in_space else 1)
    return {"mend": refinement.advice(ratio), "cost": 1 - share + share * growth}


def _row(
    name: str, quantity: Quantity, base: Results, runs: list[_Finer], tolerance: float
) -> dict[str, Any]:
    errors = _errors(name, quantity.value, base, runs)
    sizes = np.nan_to_num(np.abs(list(errors.values())), nan=np.inf)
    worst = runs[int(sizes.argmax())].refinement
    # Two estimates may cancel better than the errors do.
    error = max(abs(sum(errors.values())), sizes.max() / 2) if np.isfinite(sizes).all() else math.inf
    allowed = tolerance * quantity.size
    row = {
        "name": name,
        "unit": quantity.unit,
        "value": quantity.value,
        "error": error,
        "relative_error": error / quantity.size if quantity.size else (math.inf if error else 0.0),
        "errors": {run.refinement.setting: errors[run.refinement.name] for run in runs},
        "limited_by": worst.setting,
        "mend": None,
        "cost": None,
    }
    if error > allowed:
        row |= _recommendation(worst, max(sizes.max(), error) / allowed if allowed else math.inf, base)
    return row


def converge(
    case: Case, folder: Path, tolerance: float = 0.01, say: Callable[[str], None] = lambda line: None
) -> dict[str, Any]:
    """Estimate the discretisation error of each output of a case. Call it on every rank.

    Args:
        case: The case.
        folder: The folder for the runs.
        tolerance: The acceptable relative error.
        say: A function that is called with each line of progress.

    Returns:
        The content of converge.json. Each of its "quantities" has a "value", an estimated absolute "error",
        and the setting that it is "limited_by". Where the error exceeds the tolerance, "mend" is the setting
        that would meet it, and "cost" is the resulting multiple of the run time.
    """
    say("Running the case as it is")
    base = _run(case, None, folder, say)
    runs = []
    for refinement in refinements(case):
        say(f"Running it with a finer {refinement.setting}")
        try:
            results = _run(case, refinement, folder, say)
        except Stopped:
            raise
        except FirecardiacError as error:
            raise type(error)(f"with a finer {refinement.setting}: {error}") from None
        runs.append(_Finer(refinement, results, quantities(results)))
    reached = {name: found for name, found in quantities(base).items() if math.isfinite(found.value)}
    return {
        "format": FORMAT,
        "tolerance": tolerance,
        "quantities": [_row(name, found, base, runs, tolerance) for name, found in reached.items()],
        # The finer runs reach these quantities, but the original case does not.
        "not_reached": sorted(
            {name for run in runs for name, found in run.values.items() if math.isfinite(found.value)}
            - set(reached)
        ),
        "warnings": base.summary["warnings"],
        "runs": {"as given": str(base.path)}
        | {run.refinement.setting: str(run.results.path) for run in runs},
    }
