"""The `verify` command. A problem's module is imported only when that problem runs."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from firecardiac.cli.common import AsJson, say, say_json, say_table
from firecardiac.errors import InputError, suggestion
from firecardiac.verification.checks import Check

# The module in firecardiac.verification that implements each problem.
PROBLEMS = {
    "cell": "cable",
    "cable": "cable",
    "convergence": "convergence",
    "land1": "land",
    "land2": "land",
    "land3": "land",
    "land_meshes": "land",
    "arostica": "arostica",
    "arostica2": "arostica2",
    "niederer": "niederer",
    "coarse": "velocity_correction",
    "eikonal": "eikonal",
    "pathmanathan": "pathmanathan",
    "bidomain": "bidomain",
    "leads": "lead_fields",
    "tank": "torso_tank",
}

# The problems that need a third-party file, which is not distributed with firecardiac.
NEEDS = {
    "arostica": "--reference CSV: the nine groups' mean and standard deviation, "
    "from results/data in the GitHub repository "
    "Reidmen/cardiac_benchmark_toolkit. Its 13 columns are t (s), then ux, uy, "
    "uz (m) of both points' means, then of their deviations.",
    "niederer": "--cell-model CELLML: the epicardial cell of ten Tusscher and Panfilov (2006), such as "
    "TenTusscher2006Epi.cellml in the GitHub repository Chaste/Chaste.",
}
NEEDS["tank"] = (
    "--tank NPZ: the Utah torso tank's recording, as the arrays cage_points, cage_triangles, "
    "cage_potentials, tank_points, tank_triangles, electrode_nodes and tank_potentials, "
    "in mm, mV and samples of 1 ms."
)
NEEDS["coarse"] = NEEDS["niederer"]
NEEDS["arostica2"] = (
    "--reference CSV, as for arostica but of benchmark 2's three points; and --mesh XDMF, the benchmark's "
    "coarse bi_ventricular.xdmf, with fibers_biv.vtk beside it."
)


def _solve(problem: str, files: list[Path | None]) -> list[Check]:
    """Call the function that has the problem's name, with the files that it needs."""
    module = import_module(f"firecardiac.verification.{PROBLEMS[problem]}")
    function = getattr(module, problem)
    return function(*files)


def _say_checks(problem: str, checks: list[Check]) -> None:
    rows = [[problem, "computed", "reference", "tolerance", ""]]
    for check in checks:
        figures = [f"{check.computed:.6g}", f"{check.reference:.6g}", f"{check.tolerance:.3g}"]
        rows.append([check.name, *figures, "ok" if check.passed else "MISS"])
    blank = ["", "", "", "", ""]
    say_table([*rows, blank])


def verify(
    name: Annotated[str, typer.Argument(help=f"One of {', '.join(PROBLEMS)}, or all.")],
    reference: Annotated[Path | None, typer.Option(metavar="CSV", help="For arostica or arostica2.")] = None,
    cell_model: Annotated[
        Path | None, typer.Option(metavar="CELLML", help="For niederer and coarse.")
    ] = None,
    as_json: AsJson = False,
    mesh: Annotated[Path | None, typer.Option(metavar="XDMF", help="For arostica2.")] = None,
    tank: Annotated[Path | None, typer.Option(metavar="NPZ", help="For tank.")] = None,
) -> None:
    """Solve a problem with a known answer. Exits 1 if a result is outside its tolerance."""
    if name not in (*PROBLEMS, "all"):
        raise InputError(f"there is no verification '{name}'. {suggestion(name, [*PROBLEMS, 'all'])}")
    files = {"arostica": [reference], "niederer": [cell_model], "coarse": [cell_model], "tank": [tank]}
    # The two benchmarks have different references, and `all` takes the first's.
    files["arostica2"] = [mesh, reference] if name == "arostica2" else [None]
    missing = [problem for problem, own in files.items() if not all(file and file.is_file() for file in own)]
    for problem in missing:
        if name == problem or files[problem][0]:
            raise InputError(f"{problem} needs a file that exists, given as {NEEDS[problem]}")
        if name == "all" and not as_json:
            say(f"Leaving out {problem}, which needs {NEEDS[problem]}", "")
    chosen = [problem for problem in PROBLEMS if name in (problem, "all") and problem not in missing]
    checks = []
    for problem in chosen:
        found = _solve(problem, files.get(problem, []))
        checks += found
        if not as_json:
            _say_checks(problem, found)
    passed = all(check.passed for check in checks)
    if as_json:
        listed = [check.to_dict() for check in checks]
        say_json({"format": 1, "name": name, "passed": passed, "checks": listed})
    raise typer.Exit(0 if passed else 1)
