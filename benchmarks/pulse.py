"""Land's problems 2 and 3 against fenicsx-pulse, on one Gmsh mesh of about 2,300 cells."""

import tempfile
from pathlib import Path
from typing import Any

from benchmarks.inflation import TAYLOR_HOOD
from benchmarks.peers import environment, run_peer
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.verification.land import (
    APEX,
    PULSE_SPACING,
    contraction,
    final_z,
    inflated,
    write_unstructured_ventricle,
)

# The tangent is symmetric, and the loads need no tight tolerance.
_CHOLESKY = {"snes_rtol": 1e-3, "snes_divergence_tolerance": 1e30, "snes_max_it": 30, "pc_type": "cholesky"}
# Its factors can also serve several iterations.
_LAGGED = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-2,
    "snes_lag_preconditioner": 5,
    "snes_lag_preconditioner_persists": True,
}
TUNINGS = (_CHOLESKY, _CHOLESKY | _LAGGED)
LOAD_STEPS = (2, 3, 5)


def _their_results(peer: Path, mesh_file: Path, problem: int) -> dict[str, Any]:
    """Return fenicsx-pulse's results: with its own options in three load steps, and with the fastest tuning.

    Every tuning is tried with every number of load steps.
    """

    def trial(steps: int, options: dict[str, Any]) -> dict[str, Any]:
        loads = [(step / steps) ** 2 for step in range(1, steps + 1)]
        posed = {"mesh_file": str(mesh_file), "problem": problem, "quadrature": 4}
        return posed | {"loads": loads, "options": options}

    tuned = [trial(steps, options) for options in TUNINGS for steps in LOAD_STEPS]
    plain, *results = run_peer(peer, "pulse_land", [trial(3, {}), *tuned])
    fastest = min(filter(None, [plain, *results]), key=lambda result: result["seconds"])
    return {"fenicsx-pulse": plain, "fenicsx-pulse, tuned": fastest}


def measure() -> dict[str, Any]:
    peer = environment("fenicsx")
    figures: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ventricle.msh")
        write_unstructured_ventricle(PULSE_SPACING, path)
        mesh = read_mesh(path)
        for problem, solve in ((2, inflated), (3, contraction)):
            results = _their_results(peer, path, problem)
            for name, changes in (("l = 1", {}), ("Taylor-Hood", TAYLOR_HOOD)):
                mechanics = solve(mesh, **changes)
                apex = final_z(mechanics, [APEX["endo"], APEX["epi"]])
                results[name] = {"seconds": mechanics.seconds, "apex": apex}
            best = results["fenicsx-pulse, tuned"]["seconds"]
            for name, result in results.items():
                figures |= {
                    f"problem {problem}, {name}: s": result["seconds"],
                    f"problem {problem}, {name}: endo apex z": result["apex"][0],
                    f"problem {problem}, {name}: epi apex z": result["apex"][1],
                    f"problem {problem}, {name}: speed-up over its best": best / result["seconds"],
                }
    return figures
