from firecardiac.cli.shared import CaseFile, Settings, Solver, say


def check(case: CaseFile, settings: Settings = None, solver: Solver = None) -> None:
    """Check a case against its mesh and compile its forms, without running it."""
    from firecardiac import api

    about = api.check(case, settings or (), solver=solver)
    from firecardiac.output.summary import opening_lines

    say(*opening_lines(about), f"{case} is ready to run.")
