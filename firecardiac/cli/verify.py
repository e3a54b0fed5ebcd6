from importlib import import_module
from typing import Annotated

import typer

from firecardiac.cli.shared import AsJson, say_json, say_table
from firecardiac.errors import InputError, suggestion

# From each problem to its module in firecardiac.verification.
PROBLEMS = {"cell": "waves", "cable": "waves", "convergence": "convergence", "land1": "land", "land2": "land", "land3": "land"}


def verify(
    name: Annotated[str, typer.Argument(help=f"One of {', '.join(PROBLEMS)}, or all.")],
    as_json: AsJson = False,
) -> None:
    """Solve a problem with a known answer. Exits 1 on a miss."""
    if name not in (*PROBLEMS, "all"):
        raise InputError(f"there is no verification '{name}'. {suggestion(name, [*PROBLEMS, 'all'])}")
    checks = []
    for problem in PROBLEMS if name == "all" else [name]:
        found = getattr(import_module(f"firecardiac.verification.{PROBLEMS[problem]}"), problem)()
        checks += found
        if not as_json:
            rows = [[c.name, f"{c.computed:.6g}", f"{c.reference:.6g}", f"{c.tolerance:.3g}", "ok" if c.passed else "MISS"] for c in found]
            say_table([[problem, "computed", "reference", "tolerance", ""], *rows, [""] * 5])
    passed = all(check.passed for check in checks)
    if as_json:
        say_json({"format": 1, "name": name, "passed": passed, "checks": [check.to_dict() for check in checks]})
    raise typer.Exit(0 if passed else 1)
