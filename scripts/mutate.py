"""Break the physics in one place at a time, and see that the tests notice. Exits 1 if any change survives.

    python3 scripts/mutate.py [NAME...]

tests/mutations.toml lists the changes. They are made in a copy, so the checkout is never touched.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

ROOT = Path(__file__).resolve().parents[1]
# A change that merely crashes the program says nothing of the tests' physics.
VERDICTS = ("assert", "AssertionError", "firecardiac.errors.SolverError")


@dataclass(frozen=True)
class Mutation:
    """In `file`, under firecardiac/, `old` stands once and becomes `new`. `test` has to fail then."""

    name: str
    file: str
    old: str
    new: str
    test: str

    def applied_to(self, text: str) -> str:
        if text.count(self.old) != 1:
            raise ValueError(
                f"{self.name}: `old` stands {text.count(self.old)} times in {self.file}. Update it."
            )
        return text.replace(self.old, self.new)


def listed() -> list[Mutation]:
    tables = tomllib.loads((ROOT / "tests" / "mutations.toml").read_text(encoding="utf-8"))
    return [Mutation(name, **table) for name, table in tables.items()]


def failures(tests: list[str], mutation: Mutation | None = None) -> list[str]:
    """The messages of the tests that fail in a copy of the checkout, up to the first."""
    with tempfile.TemporaryDirectory() as name:
        copy = Path(name)
        for folder in ("firecardiac", "solver_options", "demos", "tests"):
            shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        if mutation:
            path = copy / "firecardiac" / mutation.file
            path.write_text(mutation.applied_to(path.read_text(encoding="utf-8")), encoding="utf-8")
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-x",
            "--junitxml=report.xml",
            *(f"tests/{t}" for t in tests),
        ]
        done = subprocess.run(command, cwd=copy, env=os.environ | {"PYTHONPATH": name}, capture_output=True)
        if done.returncode not in (0, 1):
            return [f"pytest could not run them: {(done.stdout + done.stderr).decode()[-300:]}"]
        report = ElementTree.parse(copy / "report.xml")
        return [entry.get("message", "") for entry in (*report.iter("failure"), *report.iter("error"))]


def is_caught(mutation: Mutation) -> bool:
    messages = failures([mutation.test], mutation)
    caught = bool(messages) and messages[0].startswith(VERDICTS)
    outcome = "caught" if caught else f"CRASHED ({messages[0][:200]})" if messages else "SURVIVED"
    print(f"{outcome}: {mutation.name}", flush=True)
    return caught


def main(names: list[str]) -> None:
    known = {mutation.name: mutation for mutation in listed()}
    if set(names) - set(known):
        sys.exit(f"Choose from: {', '.join(known)}")
    mutations = [known[name] for name in names or known]
    if broken := failures(sorted({mutation.test for mutation in mutations})):
        sys.exit(f"The tests fail with nothing changed: {broken[0]}")
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        caught = sum(pool.map(is_caught, mutations))
    print(f"The tests caught {caught} of {len(mutations)} changes.")
    sys.exit(caught < len(mutations))


if __name__ == "__main__":
    main(sys.argv[1:])
